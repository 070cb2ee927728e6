"""The locus of the stars: a surface through their moments, and each source's chance to lie on it.

Each source gets the chance that it is a star given what the *other* stars predict at its place, the
surface is fitted again under those chances, and so on. A binary, a blend or a small galaxy is
larger than a star by some share d, and differs in the other moments by about as much. That rule
prefers no direction, and so the choice of stars does not respond to shear.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from shearscore.psf.compact_sources import LOG_SIZE, SIZE_AND_SHAPE
from shearscore.psf.steps import LEAST_EVIDENCE, placed_steps, with_another_step, without_idle_steps
from shearscore.psf.surface import Samples, Surface, SurfaceTerms

EXCESS = np.repeat([0.002, 0.005, 0.012, 0.025, 0.06, 0.15, 0.4], 3)
ODDS = np.repeat([0.05, 0.06, 0.08, 0.12, 0.4, 2.0, 4.0], 3) / 3
"""Each kind of source that is no star: its d, and how many of them there are for one star."""
SPREAD = np.tile([[0.4, 0.08, 0.08, *[0.01] * 4], [0.4, 0.5, 0.5, *[0.03] * 4], [0.4] * 7], (7, 1))
"""The scatter of each moment, in units of d: for a round galaxy, for an elongated one or a close
binary, and for a blend."""
ANYTHING, ANYTHING_ODDS = 0.05, 0.05
"""The scatter and the number of those that may also be smaller than a star, such as defects."""
MISFIT, MISFIT_ODDS = np.array([1.5, 4, 4, 4, 4, 4, 4]), 0.15
"""Some stars lie where the surface is poor: their scatter over the usual, and their number."""
POINT_LIKE = 0.03
"""The largest d of a source that is marked as a star."""
MIN_STARS = 3
MAX_SCATTER = np.array([0.08, 0.015, 0.015])
"""Sources that disagree by more than this, in size, g1 and g2, are no stars."""
ROUNDS, RESTARTS = 7, 3
NEIGHBOURS, FAR_OFF, CLOSE = 8, 0.03, 0.015
"""A source is *stranded* if it is far off the surface, but close to two of its neighbours that are
off it too. Those are stars under a PSF that the surface has missed."""
SURELY_STARS, BEYOND_LARGEST = 4, 0.15
"""If there are this many, the surface is made to follow them. None is much larger than every
star."""
TRIMMED, TRIMS, FEW_STARS = 0.1, 5, 60
"""A new start leaves out this share of the stars, and where they are few it does so several
times."""


class Locus:
    def __init__(self, samples: Samples, surface: Surface) -> None:
        self.surface, self._values = surface, samples.values
        self._variance = samples.variance[:, None] + surface.floor**2 + surface.held_out_variance
        self._by_kind = self._each_kind(surface.held_out)
        self._total = np.logaddexp.reduce(self._by_kind, 1)
        share = np.exp(self._by_kind - self._total[:, None])
        excess = np.concatenate([[0, 0], EXCESS, [np.inf]])
        # A kind that differs from a star by less than the noise cannot be told from one.
        noise = np.sqrt(self._variance[:, LOG_SIZE]).clip(max=POINT_LIKE)
        self._is_star = excess < noise[:, None]
        chance = np.maximum((share * self._is_star).sum(1), samples.certain)
        self.samples = samples._replace(chance=chance)
        self.point_like = (share[:, excess < POINT_LIKE].sum(1) > 0.3) | samples.certain

    @classmethod
    def find(cls, first: Samples, terms: SurfaceTerms) -> "Locus | None":
        """From a first guess at the chances. It starts again wherever that may have misled it, and
        keeps whichever explains the sources best."""
        best = _converged(first, terms)
        for _ in range(RESTARTS):
            if best is None:
                return None
            if np.count_nonzero(stranded := best.stranded()) >= SURELY_STARS:
                best = best._taking_in(stranded) or best
                continue
            trials = (_converged(*each) for each in best._other_starts())
            better = next((each for each in trials if each and each._explains(best)), None)
            if better is None:
                break
            best = better
        assert best is not None
        return best if (best.surface.floor[SIZE_AND_SHAPE] < MAX_SCATTER).all() else None

    def log_likelihood(self, predicted: NDArray) -> NDArray:
        """Of each source, whatever its kind, if a star there would have these moments."""
        return np.logaddexp.reduce(self._each_kind(predicted), 1)

    def contrast(self) -> float:
        """The logarithm of the odds of the sources as they are, against having no star among them.

        Any few sources would fit a surface of their own, so the two that fit best do not count.
        """
        others = np.logaddexp.reduce(np.where(self._is_star, -np.inf, self._by_kind), 1)
        return float(np.sort((self._total - others)[self.samples.chance > 0.5])[:-2].sum())

    def stranded(self) -> NDArray:
        samples = self.samples
        values = samples.values[:, SIZE_AND_SHAPE]
        misfit = np.linalg.norm(values - self.surface.held_out[:, SIZE_AND_SHAPE], axis=1)
        off = (misfit > FAR_OFF) & (samples.chance < 0.5)
        places = np.column_stack([samples.x, samples.y])
        around = KDTree(places).query(places, min(1 + NEIGHBOURS, len(places)))[1][:, 1:]
        scale = np.hypot(CLOSE, 2 * self.surface.floor[SIZE_AND_SHAPE])
        close = np.linalg.norm((values[around] - values[:, None]) / scale, axis=2) < 1.5
        largest = values[samples.chance > 0.5, LOG_SIZE].max(initial=-np.inf)
        plausible = values[:, LOG_SIZE] < largest + BEYOND_LARGEST
        return off & plausible & ((close & off[around]).sum(1) >= 2)

    def _taking_in(self, stars: NDArray) -> "Locus | None":
        samples = self.samples
        chance, certain = np.maximum(samples.chance, stars), samples.certain | stars
        return _converged(
            samples._replace(chance=chance, certain=certain), self.surface.terms, False
        )

    def _other_starts(self) -> Iterator[tuple[Samples, SurfaceTerms, bool]]:
        """With the stranded stars, without those that fit worst, and with new steps."""
        samples, stars, terms = self.samples, self.samples.chance > 0.5, self.surface.terms
        if (stranded := self.stranded()).any():
            yield samples._replace(chance=np.maximum(samples.chance, stranded)), terms, True
        # Among few stars, one that is none bends the surface, and so hides the next.
        trimmed, surface = samples, self.surface
        for depth in range(1, TRIMS + 1 if stars.sum() < FEW_STARS else 2):
            variance = samples.variance[:, None] + surface.floor**2 + surface.held_out_variance
            pull = (samples.values - surface.held_out) / np.sqrt(variance)
            misfit = pull[:, LOG_SIZE] + np.linalg.norm(pull[:, 1:], axis=1) / 2
            if np.count_nonzero(trimmed.chance > 0.5) <= MIN_STARS:
                break
            kept = misfit < np.quantile(misfit[trimmed.chance > 0.5], 1 - TRIMMED)
            trimmed = trimmed._replace(chance=trimmed.chance * kept)
            if depth % 2:
                yield trimmed, terms, True
            surface = Surface.fit(terms, trimmed)
        if len(terms.steps) > 1:
            # Edges that cross are easily taken for a slanted one.
            yield samples, terms.with_steps(), not any(step.slanted for step in terms.steps)

    def _explains(self, other: "Locus") -> bool:
        """Whether it does plainly better."""
        more_steps = len(self.surface.terms.steps) - len(other.surface.terms.steps)
        return bool(self._total.sum() > other._total.sum() + 2 + LEAST_EVIDENCE * more_steps)

    def _each_kind(self, predicted: NDArray) -> NDArray:
        """(n, kinds): a star, a poorly fitted star, each of ``EXCESS``, and anything."""
        poorly = MISFIT * self.surface.floor
        spread = np.vstack([0 * poorly, poorly, EXCESS[:, None] * SPREAD, 0 * poorly + ANYTHING])
        mean = np.zeros_like(spread)
        mean[2:-1, LOG_SIZE] = EXCESS
        variance = self._variance[:, None] + spread**2
        misfit = ((self._values - predicted)[:, None] - mean) ** 2 / variance
        odds = np.concatenate([[1, MISFIT_ODDS], ODDS, [ANYTHING_ODDS]])
        return np.log(odds) - 0.5 * (misfit + np.log(variance)).sum(2)


def _converged(samples: Samples, terms: SurfaceTerms, slanted: bool = True) -> Locus | None:
    steps, rounds = terms.steps, 0
    while rounds < ROUNDS:
        if np.count_nonzero(samples.chance > 0.5) < MIN_STARS - 1:
            return None
        terms = SurfaceTerms.for_stars(terms.shape, samples.chance.sum()).with_steps(*steps)
        surface = Surface.fit(terms, samples)
        while rounds in (0, 4) and (
            stepped := with_another_step(surface, samples, rounds == 0, slanted)
        ):
            surface = stepped
        if rounds == 5:
            surface = without_idle_steps(surface, samples)
        locus = Locus(samples, surface)
        steps = placed_steps(surface, samples, locus.log_likelihood)
        settled = np.abs(locus.samples.chance - samples.chance).max() < 0.02
        samples, rounds = locus.samples, max(rounds + 1, 4 * settled)
        if settled and rounds > 5:
            break
    return locus if np.count_nonzero(samples.chance > 0.5) >= MIN_STARS else None
