"""Which of an observation's sources serve as its stars: those listed, or those found."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from shearscore.clean.defects import DefectMap
from shearscore.errors import InputError, note
from shearscore.observations.observation import Observation
from shearscore.psf.compact_sources import (
    FLAT_TOP,
    G1,
    G2,
    LOG_SIZE,
    CompactSources,
    moments_of_pictures,
)
from shearscore.psf.forms import UnknownPsf
from shearscore.psf.locus import MIN_STARS
from shearscore.psf.stars import MIN_SNR, MIN_SNR_LISTED, Stars, find_stars

LINEAR = 0.8
"""A star's peak must be under this share of the saturation level."""
SAME_STAR = 1.0
"""In arcsec: how far a listed star may lie from its source."""
CORE = 3.0
"""In sigma: a star has no defect within this distance."""
AGAINST_MODEL = 600
"""A PSF model is drawn at no more sources than this, the brightest."""
RING_SCATTER = 0.04
"""In each component of the ellipticity."""
LARGER, FAR_LARGER, FLUX_RANGE, ALL_ALIKE = 0.02, 0.15, 3.0, 0.7
"""A simulation's identical galaxies look like stars. So a locus that is larger than the given PSF
by the first share must span this range of flux. If by the second, it must also leave out some
sources."""


def unsaturated(sources: CompactSources, saturation: float) -> CompactSources:
    """``saturation`` is in counts."""
    return sources.take((sources.peak < LINEAR * saturation) & (sources.flatness <= FLAT_TOP))


def choose(image: Observation, sources: CompactSources) -> Stars | None:
    """Among the unsaturated ``sources``. Without a PSF, there must be stars."""
    if listed := image.listed_stars is not None:
        sources = _listed(image, sources)
    elif not isinstance(image.psf, UnknownPsf) and not _may_hold_stars(image, sources):
        return None
    stars = find_stars(sources, image.shape, listed)
    if isinstance(image.psf, UnknownPsf):
        if stars is None or (not listed and _turned_copies(stars)):
            raise too_few(image)
        return stars
    if not image.psf.constant and (stars is None or len(stars.stranded.x) or stars.terms.steps):
        # The model may know of a variation that is too fine for the stars to show.
        usable = np.flatnonzero(sources.round_and_resolved & (sources.snr > MIN_SNR_LISTED))
        usable = usable[np.argsort(-sources.snr[usable])[:AGAINST_MODEL]]
        if np.count_nonzero(sources.snr[usable] > (0 if listed else MIN_SNR)) >= MIN_STARS:
            some = sources.take(np.sort(usable))
            again = find_stars(some, image.shape, listed, _model_at(image, some))
            stars = again if again and (not stars or again.count >= 0.8 * stars.count) else stars
    return stars if stars is None or listed or _are_stars(image, stars, sources) else None


def clear_of(defects: DefectMap, stars: Stars) -> Stars | None:
    reach, clear = round(CORE * stars.sigma), []
    for place in np.column_stack([stars.sources.y, stars.sources.x]).round().astype(int).tolist():
        rows, columns = (slice(max(each - reach, 0), each + reach + 1) for each in place)
        clear.append(not defects.within((rows, columns)).any())
    stars = stars.take(np.array(clear, bool))
    return stars if stars.count >= MIN_STARS else None


def too_few(image: Observation) -> InputError:
    if image.listed_stars is not None:
        return InputError(
            f"of the {image.listed_stars.shape[1]} listed stars, fewer than {MIN_STARS} are in "
            f"{image.name}, unsaturated and with an S/N over {MIN_SNR_LISTED:g}, so no PSF can be "
            "fitted; check their positions, or give --psf"
        )
    return InputError(
        f"{image.name} has no PSF, and too few stars to fit one: it takes {MIN_STARS + 2} or so "
        f"that are unsaturated, have an S/N over {MIN_SNR:g} and stand apart from the galaxies in "
        "size; give --psf, or list the stars with --stars (stars=), or use a larger image"
    )


def _listed(image: Observation, sources: CompactSources) -> CompactSources:
    assert image.listed_stars is not None
    places = image.listed_stars.T[np.isfinite(image.listed_stars).all(0)]
    places = places[((places > 0) & (places < image.shape[::-1])).all(1)]
    reach = max(SAME_STAR / image.pixel_scale, 2)
    distance, row = KDTree(np.column_stack([sources.x, sources.y])).query(places)
    rows = np.unique(row[distance < reach])
    note(
        f"of the {image.listed_stars.shape[1]} listed stars, {len(places)} lie on {image.name}, "
        f"and {len(rows)} are bright, unsaturated and unmasked there"
    )
    return sources.take(rows)


def _model_at(image: Observation, sources: CompactSources) -> NDArray:
    places = list(zip(sources.x, sources.y, strict=True))[: 1 if image.psf.constant else None]
    return moments_of_pictures([image.psf.at(*place) for place in places])


def _may_hold_stars(image: Observation, sources: CompactSources) -> bool:
    """A quick form of ``_are_stars``, for the smallest sources."""
    bright = sources.take(sources.round_and_resolved & (sources.snr > MIN_SNR))
    if len(bright.x) < MIN_STARS:
        return False
    if bright.flux.max() > FLUX_RANGE * bright.flux.min():
        return True
    return _larger(image, bright.take(np.argsort(bright.moments[:, LOG_SIZE])[:MIN_STARS])) < LARGER


def _larger(image: Observation, sources: CompactSources) -> float:
    """The share by which they are typically larger than the PSF."""
    few = sources.take(np.arange(len(sources.x))[:: 1 + len(sources.x) // 16])
    excess = (few.moments - _model_at(image, few))[:, LOG_SIZE]
    return float(np.nanmedian(excess)) if np.isfinite(excess).any() else 0.0


def _turned_copies(stars: Stars) -> bool:
    """Whether they are one galaxy at several angles, as in a ring test."""
    sound = stars.sources.take(stars.chance > 0.5)
    one_flux = sound.flux.max() < FLUX_RANGE * sound.flux.min()
    return bool(one_flux and sound.moments[:, [G1, G2]].std(0).min() > RING_SCATTER)


def _are_stars(image: Observation, stars: Stars, sources: CompactSources) -> bool:
    sound = stars.sources.take(stars.chance > 0.5)
    if (larger := _larger(image, sound)) < LARGER:
        return True
    share = len(stars.chance) / np.count_nonzero(sources.snr > MIN_SNR)
    return sound.flux.max() > FLUX_RANGE * sound.flux.min() and (
        larger < FAR_LARGER or share < ALL_ALIKE
    )
