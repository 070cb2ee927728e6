"""Which of an image's compact sources are single stars.

Stars are the smallest of them, and agree with each other in size, ellipticity and lopsidedness. The
brightest give the locus, since faint galaxies are hardly larger than a star.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from shearscore.psf.compact_sources import G1, G2, LOG_SIZE, CompactSources
from shearscore.psf.locus import FEW_STARS, MIN_STARS, Locus
from shearscore.psf.surface import Samples, SurfaceTerms

MIN_SNR, MIN_SNR_LISTED = 60.0, 20.0
"""Of a star that is found, and of one that the user lists."""
WIDTHS = (0.15, 0.05)
"""In ln(size): how far over the smallest sources the stars are taken to lie at first. The second is
for a PSF so wide that most galaxies lie within the first."""
WIDEST = 0.45
"""No source that is larger by more than this can turn out to be a star."""
MAX_CANDIDATES = 2500
NOISE_FACTOR = 1.25
"""On 1 / snr, for a PSF with wings and for neighbours too faint to see."""
MAX_DIFFERENCE = 0.035
"""Nor are those whose ellipticities mostly differ by this much from their nearest neighbour's."""
FAINTER = 5.0
"""Once the locus is known, stars are taken down to this many times fainter than those that gave
it."""
CONTRAST = 12.0
"""The least logarithm of the odds that the locus is one of stars, and not the edge of galaxies."""


@dataclass(frozen=True)
class Stars:
    sources: CompactSources  # those within a few percent of the PSF's size
    chance: NDArray  # that each is a single, sound one
    terms: SurfaceTerms  # with the steps that they show
    stranded: CompactSources  # those that agree with each other, and not with the other stars

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.chance > 0.5))

    @property
    def sigma(self) -> float:
        """Their typical width, in pixels."""
        return float(np.exp(np.median(self.sources.moments[self.chance > 0.5, LOG_SIZE])))

    @property
    def least_sigma(self) -> float:
        return float(np.exp(self.sources.moments[self.chance > 0.5, LOG_SIZE].min()))

    def take(self, which: NDArray) -> "Stars":
        return replace(self, sources=self.sources.take(which), chance=self.chance[which])

    def samples(self, values: NDArray, variance: NDArray) -> Samples:
        flux = self.sources.flux / self.sources.flux[self.chance > 0.5].max()
        return Samples(
            self.sources.x,
            self.sources.y,
            flux,
            values,
            variance,
            self.chance,
            np.zeros(len(flux), bool),
        )


def find_stars(
    sources: CompactSources,
    shape: tuple[int, ...],
    listed: bool = False,
    expected: NDArray | None = None,
) -> Stars | None:
    """None if there is no clear locus of stars.

    Args:
        listed: The sources are the user's own stars, so that only outliers are left out.
        expected: The moments of a PSF model at each source, to take out a variation that no surface
            could follow.
    """
    values = sources.moments if expected is None else sources.moments - expected
    usable = sources.round_and_resolved & (sources.snr > (MIN_SNR_LISTED if listed else MIN_SNR))
    usable &= np.isfinite(values).all(1)
    sources, values = sources.take(usable), values[usable]
    if len(values) < MIN_STARS:
        return None
    rows = np.sort(np.argsort(-sources.snr, kind="stable")[:MAX_CANDIDATES])
    sources, values = sources.take(rows), values[rows]
    everything = [(np.ones(len(values), bool), np.ones(len(values)))]
    for bright, chance in (
        everything if listed else _first_guesses(sources.snr, values[:, LOG_SIZE])
    ):
        if chance.sum() < MIN_STARS:
            continue
        flux = sources.flux / sources.flux[chance > 0].max()
        variance = (NOISE_FACTOR / sources.snr) ** 2
        every = Samples(
            sources.x, sources.y, flux, values, variance, chance, np.zeros(len(flux), bool)
        )
        if not (listed or _alike(every.take(chance > 0))):
            continue
        locus = Locus.find(every.take(bright), SurfaceTerms(shape, 1))
        if locus and (listed or locus.contrast() > CONTRAST):
            stranded = sources.take(bright).take(locus.stranded())
            every.chance[bright], every.certain[bright] = (
                locus.samples.chance,
                locus.samples.certain,
            )
            wanted = sources.snr > sources.snr[bright].min() / FAINTER
            locus = _with_fainter(locus, every, wanted)
            stars = Stars(sources, locus.samples.chance * wanted, locus.surface.terms, stranded)
            return stars.take(locus.point_like)
    return None


def _with_fainter(of_bright: Locus, every: Samples, wanted: NDArray) -> Locus:
    """For all the sources. Where bright stars are few, the fainter help to tell which are sound."""
    locus = Locus(every, of_bright.surface.for_all(every))
    if np.count_nonzero(of_bright.samples.chance > 0.5) < FEW_STARS:
        wanted = wanted & (locus.point_like | (every.chance > 0))
        again = Locus.find(locus.samples.take(wanted), locus.surface.terms)
        # Faint galaxies would show by a wider scatter.
        if again and again.surface.floor[LOG_SIZE] < 1.5 * of_bright.surface.floor[LOG_SIZE]:
            every = every._replace(chance=np.zeros(len(wanted)))
            every.chance[wanted], every.certain[wanted] = (
                again.samples.chance,
                again.samples.certain,
            )
            return Locus(every, again.surface.for_all(every))
    return locus


def _alike(first: Samples) -> bool:
    """A quick test, which spares an image without stars the whole search."""
    places, shapes = np.column_stack([first.x, first.y]), first.values[:, [G1, G2]]
    nearest = KDTree(places).query(places, 2)[1][:, 1]
    return bool(np.quantile(np.hypot(*(shapes - shapes[nearest]).T), 0.4) < MAX_DIFFERENCE)


def _first_guesses(snr: NDArray, size: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """Which sources may be stars, and 1 for those that are taken to be at first. The likeliest
    guess comes first.

    Faint galaxies crowd in on the stars. So the sources are taken from the brightest down, for as
    long as those near the smallest size outnumber those a little larger.
    """
    order = np.argsort(-snr, kind="stable")
    # A few sources may be smaller than the stars, such as defects.
    smallest = np.quantile(size[order[: max(30, len(snr) // 5)]], [0, 0.03, 0.1], method="lower")
    for width in WIDTHS:
        guesses = []
        for excess in size - np.unique(smallest)[:, None]:
            below = excess < -0.2 * width
            low = ~below & (excess < width)
            score = np.cumsum((low - 0.6 * (~low & (excess < 2.3 * width)) - below)[order])
            bright = snr >= snr[order[score.argmax()]]
            guesses.append((score.max(), bright & (np.abs(excess) < WIDEST), 1.0 * (bright & low)))
        for _, possible, chance in sorted(guesses, key=lambda each: -each[0]):
            yield possible, chance
