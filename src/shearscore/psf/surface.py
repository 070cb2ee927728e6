"""A quantity that is known at the stars, as a function of the place and of a star's flux.

    value = sum over terms of coefficient x term(x, y) + slope x flux + noise

The terms are Legendre polynomials, and a plane for the far side of each step. A coefficient of
degree d has a normal prior of width amplitude x decay^(d - 1) x cutoff^((d - 1)(d - 2) / 2), and a
star scatters by its own noise and by a *floor* that all share. These settings, the floor and the
slope's prior are averaged under the evidence, which is the product of each star's chance given
those before it. So the surface bends only as far as that helps to predict stars which it has not
seen.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

DEGREES, STARS_PER_TERM = (4, 9), 3.0
# Values are in units in which 0.01 is a change of 1% in a PSF's size.
FLOORS = np.geomspace(1e-4, 1e-1, 10)
_FINER = CubicSpline(range(len(FLOORS)), np.eye(len(FLOORS)))(np.linspace(0, len(FLOORS) - 1, 64))
AMPLITUDES = np.geomspace(3e-6, 1e-1, 6)
DECAYS = ((0.08, 1.0), (0.6, 0.08), (0.5, 1.0))
"""Each with its cutoff: nearly a plane, nearly a quadric, and a rough surface."""
SLOPES = (1e-5, 1e-2)
"""The priors on the change from no flux to that of the brightest star."""
FREE, STEP_HEIGHT = 2.0, 0.1
"""The priors on the constant, and on the height of a step."""
NEGLIGIBLE = 1e-3
"""A source with a smaller chance of being a star is left out."""
GRID = 24
"""Means over the image are taken at this many places along each axis."""


class Step(NamedTuple):
    """The far side of a straight edge: x cos(angle) + y sin(angle) > offset, in pixels.

    It may hold only on one side of an earlier step, as where three pointings meet.
    """

    angle: float
    offset: float
    within: int = -1  # the number of that step, or -1
    beyond: bool = True  # whether on its far side

    @property
    def slanted(self) -> bool:
        return abs(math.sin(2 * self.angle)) > 1e-9

    def across(self, x: NDArray, y: NDArray) -> NDArray:
        return x * math.cos(self.angle) + y * math.sin(self.angle)


@dataclass(frozen=True)
class SurfaceTerms:
    shape: tuple[int, ...]  # of the image
    degree: int
    steps: tuple[Step, ...] = ()

    @classmethod
    def for_stars(cls, shape: tuple[int, ...], count: float) -> Self:
        """With a few stars for each term. The priors keep a few stars from bending it."""
        degree = int((math.sqrt(8 * count / STARS_PER_TERM + 1) - 3) / 2)
        return cls(shape, int(np.clip(degree, *DEGREES)))

    def with_steps(self, *steps: Step) -> Self:
        return replace(self, steps=steps)

    def without_step(self, number: int) -> Self:
        """A step that held on one side of it then holds on both."""
        gone = self.steps[number]
        steps = []
        for step in (*self.steps[:number], *self.steps[number + 1 :]):
            if step.within == number:
                step = step._replace(within=gone.within, beyond=gone.beyond)
            steps.append(step._replace(within=step.within - (step.within > number)))
        return self.with_steps(*steps)

    def region(self, within: int, beyond: bool, x: NDArray, y: NDArray) -> NDArray:
        """Whether each place is on that side of the step with this number. -1 is the image."""
        if within < 0:
            return np.ones(len(x), bool)
        step = self.steps[within]
        inside = self.region(step.within, step.beyond, x, y)
        return inside & ((step.across(x, y) > step.offset) == beyond)

    def __call__(self, x: NDArray, y: NDArray, flux: NDArray | float = 0.0) -> NDArray:
        """(n, terms). The last is the flux, as a share of the brightest star's."""
        ny, nx = self.shape
        u, v = (((2 * each + 1) / n - 1).clip(-1, 1) for each, n in ((x, nx), (y, ny)))
        i, j = _powers(self.degree)
        columns = [legvander(u, self.degree)[:, i] * legvander(v, self.degree)[:, j]]
        for number in range(len(self.steps)):
            columns.append(columns[0][:, :3] * self.region(number, True, x, y)[:, None])
        return np.column_stack([*columns, np.broadcast_to(flux, len(x))])

    def priors(
        self, amplitude: NDArray, decay: NDArray, cutoff: NDArray, slope: NDArray
    ) -> NDArray:
        """The standard deviation of each coefficient, for m sets of these: (m, terms)."""
        degrees = np.concatenate([sum(_powers(self.degree)), *[[0, 1, 1]] * len(self.steps)])
        priors = amplitude[:, None] * decay[:, None] ** (degrees - 1.0)
        priors *= cutoff[:, None] ** ((degrees - 1) * (degrees - 2) / 2)
        priors[:, degrees == 0], priors[:, 0] = STEP_HEIGHT, FREE
        return np.column_stack([priors, slope])

    def on_grid(self) -> NDArray:
        """The terms at places that cover the image evenly, for a source with no flux."""
        y, x = ((np.arange(GRID) + 0.5) * n / GRID - 0.5 for n in self.shape)
        return self(np.tile(x, GRID), y.repeat(GRID))


class Samples(NamedTuple):
    """What n stars give of c quantities, which have the same noise."""

    x: NDArray
    y: NDArray
    flux: NDArray  # as a share of the brightest star's
    values: NDArray  # (n, c)
    variance: NDArray  # (n,)
    chance: NDArray  # (n,), that it is a star and is sound
    certain: NDArray  # (n,), whether it is taken for one however poorly it fits

    def take(self, which: NDArray) -> "Samples":
        return Samples(*(each[which] for each in self))


@dataclass(frozen=True)
class Surface:
    terms: SurfaceTerms
    coefficients: NDArray  # (c, terms)
    covariance: NDArray  # (c, terms, terms)
    settings: NDArray  # (5, c): the floor, and then the arguments of ``priors``
    held_out: NDArray  # (n, c): each star's value as the others predict it
    held_out_variance: NDArray  # (n, c), of that prediction
    evidence: NDArray  # (c,), as a logarithm
    variation: NDArray  # (c,): the logarithm of the evidence over that for no smooth variation

    @classmethod
    def fit(cls, terms: SurfaceTerms, stars: Samples) -> Self:
        """The first quantity is the size, which always gets a slope with the flux."""
        some = stars.take(stars.chance > NEGLIGIBLE)
        settings, evidence, variation = _settings(terms, some)
        return cls._solved(terms, stars, settings, evidence, variation)

    def for_all(self, stars: Samples) -> Self:
        """With the same settings, for other sources."""
        return self._solved(self.terms, stars, self.settings, self.evidence, self.variation)

    @property
    def floor(self) -> NDArray:
        return self.settings[0]

    @classmethod
    def _solved(
        cls,
        terms: SurfaceTerms,
        stars: Samples,
        settings: NDArray,
        evidence: NDArray,
        variation: NDArray,
    ) -> Self:
        design, used = terms(stars.x, stars.y, stars.flux), stars.chance > NEGLIGIBLE
        floor, *prior = settings
        weight = stars.chance * used / (stars.variance + floor[:, None] ** 2)
        weighted = design[used].T * weight[:, None, used]
        covariance = _posterior_covariance(weighted @ design[used], terms.priors(*prior))
        coefficients = (covariance @ (weighted @ stars.values[used].T[..., None]))[..., 0]
        # Leaving a star out multiplies its residual by 1 / (1 - leverage).
        variance = ((design @ covariance) * design).sum(2)
        rest = (1 - weight * variance).clip(1e-9).T
        held_out = stars.values - (stars.values - design @ coefficients.T) / rest
        return cls(
            terms,
            coefficients,
            covariance,
            settings,
            held_out,
            variance.T / rest,
            evidence,
            variation,
        )

    def mean(self) -> tuple[NDArray, NDArray]:
        """Over the image, for a source with no flux, and its error: each (c,)."""
        terms = self.terms.on_grid().mean(0)
        return self.coefficients @ terms, np.sqrt(self.covariance @ terms @ terms)

    def local_error(self) -> NDArray:
        """The rms over the image of the error at one place: (c,)."""
        terms = self.terms.on_grid()
        return np.sqrt((self.covariance * (terms.T @ terms)).sum((1, 2)) / len(terms))


def _settings(terms: SurfaceTerms, stars: Samples) -> tuple[NDArray, NDArray, NDArray]:
    """``Surface.settings``, ``evidence`` and ``variation``."""
    design = terms(stars.x, stars.y, stars.flux)
    trials = np.array([(a, *d, s) for a, d, s in itertools.product(AMPLITUDES, DECAYS, SLOPES)])
    variance = stars.variance + FLOORS[:, None] ** 2
    weight = stars.chance / variance
    values = stars.values - np.average(stars.values, 0, weight[0])
    weighted = design.T * weight[:, None]
    # With A = 1 + prior^T information prior = L L^T, the evidence needs det A and |L^-1 pull|^2.
    priors, information = map(torch.from_numpy, (terms.priors(*trials.T), weighted @ design))
    scaled = information[:, None] * (priors[:, :, None] * priors[:, None])
    scaled.diagonal(0, -2, -1).add_(1)
    root = torch.linalg.cholesky_ex(scaled).L
    pull = torch.from_numpy(weighted @ values)[:, None] * priors[..., None]
    explained = torch.linalg.solve_triangular(root, pull, upper=False).square().sum(2).numpy()
    chi2 = (weight @ values**2)[:, None] - explained
    occam = 2 * root.diagonal(0, -2, -1).log().sum(2).numpy()
    occam += (np.log(variance) @ stars.chance)[:, None]
    # Many stars fix the floor more closely than those that were tried, and both terms are smooth.
    log_chi2 = np.log(np.nan_to_num(chi2, nan=1e300).clip(1e-6))
    chi2, occam = np.exp(np.tensordot(_FINER, log_chi2, 1)), _FINER @ np.nan_to_num(occam)
    log_p = -0.5 * (chi2 + occam[..., None])
    log_p[:, trials[:, -1] < max(SLOPES), 0] = -np.inf
    evidence = np.logaddexp.reduce(log_p.reshape(-1, values.shape[1]))
    share = np.exp(log_p - evidence)
    floor = _FINER @ np.log(FLOORS) @ share.sum(1)
    flat = log_p[:, trials[:, 0] == AMPLITUDES[0]].reshape(-1, values.shape[1])
    variation = evidence - math.log(len(AMPLITUDES)) - np.logaddexp.reduce(flat)
    return np.exp(np.vstack([floor, np.log(trials).T @ share.sum(0)])), evidence, variation


def _posterior_covariance(information: NDArray, priors: NDArray) -> NDArray:
    outer = priors[..., :, None] * priors[..., None, :]
    return np.linalg.inv(information * outer + np.eye(priors.shape[-1])) * outer


@cache
def _powers(degree: int) -> tuple[NDArray, NDArray]:
    """Along x and along y, by rising degree."""
    i, j = np.array([(d - j, j) for d in range(degree + 1) for j in range(d + 1)]).T
    return i, j
