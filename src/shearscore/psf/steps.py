"""Straight edges across which the PSF jumps, as between the pointings of a mosaic."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from shearscore.psf.compact_sources import SIZE_AND_SHAPE
from shearscore.psf.surface import Samples, Step, Surface

ANGLES = np.arange(36) * math.pi / 36
SLANT_COST = 14.0
"""In the evidence's logarithm. Most edges lie along an axis, and among the many that do not, one
can be found to cut off any few odd stars."""
LEAST_STARS = 4
"""On each side."""
LEAST_CHI2, LEAST_EVIDENCE = 14.0, 9.0
"""The gain at which a step is tried, and the gain in the evidence's logarithm at which it stays."""
MAX_STEPS, STARS_PER_STEP = 12, 12
"""With more steps than that, any few kinds of galaxy could pass for stars."""
STRIPE_EDGES = 120
"""A stripe is tried between any two of at most this many places."""


def with_another_step(
    surface: Surface, stars: Samples, unsorted: bool, slanted: bool
) -> Surface | None:
    """The surface with its best further step, if the stars plainly call for one.

    While the stars are ``unsorted``, galaxies among them can mimic a step, so it takes more.
    Without ``slanted``, it must lie along an axis.
    """
    terms = surface.terms
    if len(terms.steps) >= min(MAX_STEPS, stars.chance.sum() // STARS_PER_STEP):
        return None
    angles = ANGLES.tolist() if slanted else [0, math.pi / 2]
    least, best, most = LEAST_EVIDENCE * (1 + unsorted), None, 0.0
    for chi2, steps in _proposals(surface, stars.take(stars.chance > 0.05), angles):
        cost = len(steps) * LEAST_CHI2 + SLANT_COST * steps[0].slanted
        if chi2 > cost:
            trial = Surface.fit(terms.with_steps(*terms.steps, *steps), stars)
            if (gain := _gain(trial, surface, -1) - len(steps) * least) > most:
                best, most = trial, gain
    return best


def without_idle_steps(surface: Surface, stars: Samples) -> Surface:
    """Later steps, or a better choice of stars, may have left an earlier one with nothing to do."""
    for number in reversed(range(len(surface.terms.steps))):
        terms, sound = surface.terms, stars.take(stars.chance > 0.5)
        sides = [terms.region(number, each, sound.x, sound.y).sum() for each in (True, False)]
        simpler = Surface.fit(terms.without_step(number), stars)
        if min(sides) < LEAST_STARS or _gain(surface, simpler, number) < LEAST_EVIDENCE:
            surface = simpler
    return surface


def _gain(stepped: Surface, plain: Surface, number: int) -> float:
    # A step in the size alone should not pay in full for the freedom of the ellipticity.
    gains = (stepped.evidence - plain.evidence)[SIZE_AND_SHAPE].clip(-1)
    return float(gains.sum()) - SLANT_COST * stepped.terms.steps[number].slanted


def placed_steps(
    surface: Surface, stars: Samples, log_likelihood: Callable[[NDArray], NDArray]
) -> tuple[Step, ...]:
    """Each step, moved to where the sources on either side of it are best explained.

    A star on the wrong side of a step looks like no star at all, and so has no say in the fit.
    Here it has: ``log_likelihood`` takes the values that are predicted for all the sources.
    """
    steps = list(surface.terms.steps)
    for number, step in enumerate(steps):
        terms = surface.terms.with_steps(*steps)

        def explained(offset: float, number: int = number, step: Step = step) -> NDArray:
            moved = (*steps[:number], step._replace(offset=offset), *steps[number + 1 :])
            design = replace(surface.terms, steps=moved)(stars.x, stars.y, stars.flux)
            return log_likelihood(design @ surface.coefficients.T)

        inside = terms.region(step.within, step.beyond, stars.x, stars.y)
        gain = (explained(-math.inf) - explained(math.inf))[inside]
        across = step.across(stars.x, stars.y)[inside]
        order = np.argsort(across)
        across, total = across[order], np.cumsum(gain[order][::-1])[::-1][1:]
        if len(total):
            # The mean of the offset's posterior, which is even within each gap between sources.
            chance = np.exp(total - total.max()) * np.diff(across).clip(1e-6)
            offset = np.average((across[1:] + across[:-1]) / 2, weights=chance)
            steps[number] = step._replace(offset=float(offset))
    return tuple(steps)


def _proposals(
    surface: Surface, stars: Samples, angles: list[float]
) -> list[tuple[float, tuple[Step, ...]]]:
    """The best step along an axis, the best slanted one, and the best two that bound a stripe, as
    a gap between chips leaves it. Each comes with its gain in chi-squared.

    For a new term h, that is (h W r)^2 / (h W h - h W A C A^T W h), with the residuals r, the
    weights W, the old terms A and their covariance C. The sums accumulate as the edge moves.
    """
    terms = surface.terms
    design = terms(stars.x, stars.y, stars.flux)
    weight = stars.chance / (stars.variance + surface.floor[SIZE_AND_SHAPE, None] ** 2)
    pulls = weight * (stars.values.T - surface.coefficients @ design.T)[SIZE_AND_SHAPE]
    sizes, axes = np.linalg.eigh(surface.covariance[SIZE_AND_SHAPE])
    absorbed = weight[..., None] * (design @ (axes * np.sqrt(sizes.clip(0))[:, None]))
    best: dict[str, tuple[float, tuple[Step, ...]]] = {}

    def offer(kind: str, chi2: float, *steps: Step) -> None:
        best[kind] = max(best.get(kind, (0.0, steps)), (float(chi2), steps))

    regions = [(-1, True), *itertools.product(range(len(terms.steps)), (True, False))]
    for within, beyond in regions:
        inside = np.flatnonzero(terms.region(within, beyond, stars.x, stars.y))
        for angle in angles if len(inside) >= 2 * LEAST_STARS else ():
            across = Step(angle, 0).across(stars.x, stars.y)
            order = inside[np.argsort(-across[inside])]
            cuts = np.arange(LEAST_STARS - 1, len(order) - LEAST_STARS)
            offsets = (across[order[cuts]] + across[order[cuts + 1]]) / 2
            step = Step(angle, 0, within, beyond)
            pull, total, taken = (
                each[:, order].cumsum(1)[:, cuts] for each in (pulls, weight, absorbed)
            )
            squares = (taken**2).sum(2)
            chi2 = (pull**2 / (total - squares).clip(1e-6 * total)).sum(0)
            kind = "slanted" if step.slanted else "straight"
            offer(kind, chi2.max(), step._replace(offset=float(offsets[chi2.argmax()])))
            if step.slanted:
                continue
            few = slice(None, None, 1 + len(cuts) // STRIPE_EDGES)
            pull, total, taken, squares = (each[:, few] for each in (pull, total, taken, squares))
            pull, total = (each[:, None] - each[..., None] for each in (pull, total))
            squares = squares[:, None] + squares[..., None] - 2 * taken @ taken.swapaxes(1, 2)
            wide = cuts[few] - cuts[few, None] >= LEAST_STARS
            chi2 = wide * (pull**2 / (total - squares).clip(1e-6 * np.abs(total) + 1e-30)).sum(0)
            ends = offsets[few][list(np.unravel_index(chi2.argmax(), chi2.shape))].tolist()
            offer("stripe", chi2.max(), *(step._replace(offset=each) for each in ends))
    return list(best.values())
