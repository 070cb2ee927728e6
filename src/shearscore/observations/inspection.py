"""What is done to an image before it is measured: its sky, noise, defects, stars and PSF."""

import copy
from dataclasses import dataclass

import numpy as np

from shearscore.clean import sky
from shearscore.clean.bright_stars import LOWEST_STATED, saturation_level
from shearscore.clean.defects import DefectMap
from shearscore.clean.search import Search
from shearscore.clean.sharp import leaks
from shearscore.errors import InputError, doubt, note
from shearscore.images.overview import Overview
from shearscore.noise import pattern
from shearscore.observations import star_choice
from shearscore.observations.bands import as_bands
from shearscore.observations.observation import Observation
from shearscore.psf.check import PsfCheck, own_error_doubts
from shearscore.psf.compact_sources import CompactSources, find_compact_sources
from shearscore.psf.fit import fit_stars
from shearscore.psf.fitted import FittedPsf
from shearscore.psf.forms import UnknownPsf
from shearscore.psf.pictures import sample_pictures
from shearscore.psf.profile import sharp_picture
from shearscore.psf.residuals import Residuals
from shearscore.psf.stars import Stars

MAX_IMAGE_SIDE = 100_000
LISTED_PSFS = 64
"""Of a list with one for each position, this many are looked at."""
MANY_DEFECTS = 0.25
"""A larger share of the pixels is more likely a fault of the search than of the image."""


@dataclass(frozen=True)
class Inspection:
    observation: Observation  # less its diffuse light, with its defects masked, and with a PSF
    defects: DefectMap
    check: PsfCheck | None  # None if there are no stars
    sources: CompactSources | None = None  # the unsaturated ones, unless stars are switched off


def fit_psf(observation: Observation) -> FittedPsf:
    """Fit the PSF to an image's stars, whether or not the observation has one.

    Returns:
        A function of (x, y), counted from 0, which gives the PSF's picture there. It can be the
        PSF of an ``Observation``. Its ``stars`` is a table of the stars and their residuals, and
        its ``size_error`` and ``shape_error`` say how well it is known.

    Raises:
        ValueError: If the image has too few stars.

    Example:
        ```python
        psf = shearscore.fit_psf(shearscore.Observation(image, None, pixel_scale=0.2))
        picture = psf(1200.0, 340.5)
        ```
    """
    first, *others = as_bands(observation)
    if others:
        raise InputError(f"{1 + len(others)} images are given; fit the PSF of each by itself")
    return fitted_inspection(first)[1]


def fitted_inspection(observation: Observation) -> tuple[Inspection, FittedPsf]:
    without_psf = copy.copy(observation)
    without_psf.psf = UnknownPsf()
    found = inspect(without_psf, adopt_noise=False)
    assert found.check and isinstance(found.observation.psf, FittedPsf)
    doubt(*own_error_doubts(found.check))
    return found, found.observation.psf


def inspect(
    observation: Observation, noise_from_sky: bool = False, adopt_noise: bool = True
) -> Inspection:
    """The user's ``observation`` is left as it is. What is found is told in notes and doubts.

    Without ``adopt_noise``, noise that is not stated stays so.
    """
    image, must_fit = copy.copy(observation), isinstance(observation.psf, UnknownPsf)
    if max(image.shape) > MAX_IMAGE_SIDE:
        raise InputError(
            f"{image.name} has shape {image.shape}, and the limit is {MAX_IMAGE_SIDE} pixels on a "
            "side; cut it into tiles that overlap"
        )
    if must_fit and not image.checks_psf:
        raise InputError(f"{image.name} has no PSF, and its stars are switched off; give either")
    image.checks_psf &= not image.psf.listed  # which has no PSF at a star's place
    level = None if image.sky_subtracted else image.statistics.sky()
    if level is not None and not image.is_searched:
        doubt(sky.sky_left_in(image.name, level / image.to_counts))
    if not (image.is_searched or image.checks_psf or image.saturation or image.discs):
        return Inspection(image, DefectMap(image.shape), None)
    overview = Overview.of(image)
    if not overview.usable.any():
        if must_fit:
            raise InputError(f"{image.name} has no usable pixels to fit a PSF to; check its mask")
        return Inspection(image, DefectMap(image.shape), None)
    if image.is_searched:
        image, overview = _without_diffuse_light(image, overview, level is not None)

    sources, noise = find_compact_sources(image, overview), float(np.median(overview.sigma))
    plateau = saturation_level(sources, noise) if image.is_searched else None
    saturation = _stated_saturation(image, overview)
    stars = linear = None
    if image.checks_psf:
        linear = star_choice.unsaturated(sources, min(plateau or np.inf, saturation or np.inf))
        stars = star_choice.choose(image, linear)
    leak = leaks(_sharpest(image, stars)) if image.is_searched else None
    defects = DefectMap(image.shape)
    if leak is not None or saturation or image.discs:
        defects = Search(leak, saturation, plateau, image.discs)(image, overview)
    if defects.counts:
        _tell_of(defects, image)
        image = image.with_defects(defects.masks)
        stars = stars and star_choice.clear_of(defects, stars)
    check = _with_psf(image, overview, stars) if image.checks_psf else None
    stated = not noise_from_sky and (image.noise_sigma is not None or image.has_variance)
    if image.is_searched and stated:
        _check_noise_pattern(image, overview)
    elif image.is_searched and adopt_noise:
        image = _with_noise_pattern(image, overview)
    return Inspection(image, defects, check, linear)


def _without_diffuse_light(
    image: Observation, overview: Overview, has_sky: bool
) -> tuple[Observation, Overview]:
    if (has_sky or sky.diffuse_share(overview)) and image.sky_box is None:
        found = sky.finest_needed(image, overview)
        image = image.less_sky(found.under)
        overview = Overview.of(image)
        ends = (f"{each / image.to_counts:.4g}" for each in (found.mesh.min(), found.mesh.max()))
        span = " to ".join(dict.fromkeys(ends))
        note(
            f"{image.name} has a sky or other diffuse light of {span} per pixel, "
            f'which is estimated in boxes of {found.side:g}" and subtracted; --sky-box (sky_box=) '
            "sets their size"
        )
    if (share := sky.diffuse_share(overview)) > sky.HARMFUL_SHARE:
        doubt(
            f"over {share:.0%} of {image.name} the sky is still off by over a quarter of the "
            "noise, which joins the sources into blends and biases their shapes; mask that part, "
            "or give a smaller --sky-box (sky_box=)"
        )
    return image, overview


def _stated_saturation(image: Observation, overview: Overview) -> float | None:
    """In counts."""
    if image.saturation is None:
        return None
    level = image.saturation * image.to_counts
    if level < image.statistics.quartiles[1] + LOWEST_STATED * np.median(overview.sigma):
        note(
            f"the saturation level of {image.name}, {image.saturation:.4g}, is hardly above its "
            "sky, and is not used; give it in the pixels' units, with --saturation (saturation=)"
        )
        return None
    return level


def _sharpest(image: Observation, stars: Stars | None) -> list[np.ndarray]:
    """Pictures of the sharpest things on the sky. The stars count too, in case the PSF is wrong."""
    pictures = []
    if image.psf.listed:
        pictures = list(image.psf.stack(np.zeros(1), np.zeros(1))[:LISTED_PSFS])
    elif not isinstance(image.psf, UnknownPsf):
        pictures = sample_pictures(image.psf, image.shape)
    return pictures + ([sharp_picture(stars.least_sigma)] if stars else [])


def _tell_of(defects: DefectMap, image: Observation) -> None:
    note(f"in {image.name}, these pixels are masked as well: {defects.describe()}")
    if (share := defects.found / np.prod(image.shape)) > MANY_DEFECTS:
        doubt(
            f"{share:.0%} of the pixels of {image.name} look like defects, and their repair may "
            "bias the shear; look at the mask that --write-mask writes, and if they are sound, "
            "give --no-find-defects (find_defects=False)"
        )


def _with_psf(image: Observation, overview: Overview, stars: Stars | None) -> PsfCheck | None:
    """Fits the PSF of ``image`` if it has none, and checks it."""
    residuals: Residuals | None = None
    if isinstance(image.psf, UnknownPsf):
        if stars is None:
            raise star_choice.too_few(image)
        image.psf, residuals = fit_stars(image, overview, stars)
        note(f"the PSF of {image.name} is {image.psf.describe(image.pixel_scale)}")
    elif stars is not None:
        residuals = Residuals.against(image.psf, image, overview, stars)
    if residuals is None:
        note(f"the PSF of {image.name} is unchecked, since too few stars are found in it")
        return None
    return PsfCheck.of(image.name, residuals, image.psf)


def _with_noise_pattern(image: Observation, overview: Overview) -> Observation:
    if (span := pattern.unexplained(overview, pattern.VARIES)) is None:
        return image
    note(
        f"the noise of {image.name} varies over it, from {span[0]:.2f} to {span[1]:.2f} times its "
        "median, and is taken to vary so"
    )
    return image.with_pattern(pattern.NoisePattern(image.shape, overview.sigma))


def _check_noise_pattern(image: Observation, overview: Overview) -> None:
    if not image.has_noise_image and (span := pattern.unexplained(overview, pattern.CONTRADICTED)):
        doubt(
            f"the noise on the sky of {image.name} varies from {span[0]:.2f} to {span[1]:.2f} "
            "times the pattern that is stated, so the shear is biased where they differ; give a "
            "variance map, or --noise-from-sky (noise_from_sky=True)"
        )
