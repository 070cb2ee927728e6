"""Null tests: the mean shear must not depend on the PSF, on a source's brightness, or on place."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import kmeans2, vq

from shearscore.report.catalog.sums import WeightedShapes
from shearscore.report.catalog.verdicts import FEW, MIN_UNITS, NullTest, fit, least_of

BINS, MAX_UNITS, ROWS_IN_UNIT = 5, 256, 3
FLOOR = 1e-5
"""A bin's shear is never taken to be known better than this, so that rounding fails no test."""
CONSTANT = 2e-4
"""A quantity does not vary if its range is less than this, or than this share of its size."""
XI_AT_ARCMIN, XI_SLOPE = 1.5e-4, -0.8
"""Cosmic shear is allowed a correlation of xi+ = 1.5e-4 (theta / arcmin)^-0.8. That is its rough
size for sources at a redshift of 1."""


class JackknifePatches:
    """Compact parts of the plane that hold about as many rows each. They are the independent units,
    so the errors hold all that is correlated on smaller scales."""

    def __init__(self, points: NDArray, count: int) -> None:
        flat = _flat(np.unique(points[:: 1 + len(points) // 20_000]))
        first = np.random.default_rng(0).permutation(flat)[:count]
        with warnings.catch_warnings(action="ignore"):  # of a patch that ends up empty
            self._centres = kmeans2(flat, first, iter=4, minit="matrix")[0]

    def of(self, points: NDArray, otherwise: NDArray) -> NDArray:
        units, placed = otherwise.copy(), np.isfinite(points)
        if placed.any():
            units[placed] = vq(_flat(points[placed]), self._centres)[0]
        return units

    def cosmic_shear(self, units: int) -> NDArray | None:
        """The covariance of one component of it between patches, on a plane in arcmin."""
        if len(self._centres) < 2:
            return None
        apart = np.linalg.norm(self._centres[:, None] - self._centres, axis=2)
        radius = max(1.0, np.median(np.sort(apart)[:, 1]) / 2)
        xi = XI_AT_ARCMIN * np.hypot(apart, radius) ** XI_SLOPE
        return np.pad(xi / 2, (0, units - len(xi)))


class Binning(NamedTuple):
    edges: NDArray  # (bins + 1,), from -inf to inf
    centres: NDArray  # (bins,), the median in each

    @classmethod
    def of(cls, values: NDArray, response: NDArray) -> "Binning | None":
        """Bins with about the same response in each. None if the values do not vary."""
        order = np.argsort(values)[: np.isfinite(values).sum()]
        values, weight = values[order], response[order].clip(0)
        if not weight.any() or np.ptp(values) <= CONSTANT * max(1, np.abs(values).max()):
            return None
        shares = np.arange(1, BINS) / BINS * weight.sum()
        at = np.unique(values[np.searchsorted(weight.cumsum(), shares)])
        # An edge lies midway between two values, so that rounding moves no row across it.
        distinct = np.unique(values)
        above = np.unique(np.searchsorted(distinct, at, "right").clip(1, len(distinct) - 1))
        inner = (distinct[above - 1] + distinct[above]) / 2
        parts = np.split(values, np.searchsorted(values, inner))
        return cls(np.r_[-np.inf, inner, np.inf], np.array([np.median(each) for each in parts]))


@dataclass(frozen=True)
class Trend:
    """The shear in bins of one quantity."""

    key: str
    label: str
    outcome: NullTest
    centres: NDArray  # (bins,)
    g: NDArray  # (bins, 2), NaN for a bin with no response
    errors: NDArray
    mean: NDArray  # (2,)
    slope: NDArray  # (2,), against ``abscissa``
    slope_errors: NDArray


class Scatter(NamedTuple):
    """Of the sums of e - R g in each bin and component: (2 bins,) and (2 bins, 2 bins)."""

    residual: NDArray
    noise: NDArray
    lensing: NDArray
    response: NDArray  # (bins,)
    units: int

    @classmethod
    def about(cls, g: NDArray, sums: WeightedShapes, cosmic: NDArray | None) -> "Scatter":
        """``sums`` is (bins, units, ...), and ``cosmic`` the covariance between units."""
        by_unit = sums.residual(g).swapaxes(0, 1).reshape(sums.shape.shape[1], -1)
        response = sums.mean_response
        floor = np.diag(np.repeat(FLOOR * response.sum(1), 2) ** 2)
        noise = by_unit.T @ by_unit + floor
        lensing = (
            0 * noise if cosmic is None else np.kron(response @ cosmic @ response.T, np.eye(2))
        )
        return cls(by_unit.sum(0), noise, lensing, response.sum(1), int(response.any(0).sum()))

    def template(self, in_each_bin: NDArray | float) -> NDArray:
        """What a shear of that size in g1, and in g2, adds to the sums: (2 bins, 2)."""
        return np.kron((self.response * in_each_bin)[:, None], np.eye(2))


def find_trend(
    key: str,
    label: str,
    sums: WeightedShapes,
    centres: NDArray,
    abscissa: NDArray,
    cosmic: NDArray | None,
    any_pattern_is_lensing: bool,
) -> Trend | NullTest:
    """Two tests share the verdict: of a slope against ``abscissa``, and of any other departure.

    The mean shear is free in both. With ``any_pattern_is_lensing``, only a slope can fail.
    """
    title, whole = f"Shear against {label}", sums.total((0, 1))
    mean = np.linalg.pinv(whole.response) @ whole.shape
    scatter = Scatter.about(mean, sums, cosmic)
    if scatter.units < MIN_UNITS:
        return NullTest(title, remark=FEW)
    constant = scatter.template(1.0)
    line = np.hstack([constant, scatter.template(abscissa - abscissa.mean())])
    (flat, sloped), (lensed_flat, lensed_sloped) = (
        [fit(scatter.residual, covariance, each) for each in (constant, line)]
        for covariance in (scatter.noise, scatter.noise + scatter.lensing)
    )
    p = least_of(flat.p, flat.p_against(sloped))
    of_pattern = 1.0 if any_pattern_is_lensing else lensed_flat.p
    outcome = NullTest(title, p, least_of(of_pattern, lensed_flat.p_against(lensed_sloped)))
    response = np.where(scatter.response > 0, scatter.response, np.nan)[:, None]
    g = mean + scatter.residual.reshape(-1, 2) / response
    errors = np.sqrt(scatter.noise.diagonal()).reshape(-1, 2) / response
    slope = sloped.parameters[2:], sloped.errors[2:]
    return Trend(key, label, outcome, centres, g, errors, mean, *slope)


def mean_outcome(expected: NDArray, sums: WeightedShapes, cosmic: NDArray | None) -> NullTest:
    """Whether the shear of one bin is ``expected``."""
    title = f"Mean shear against ({expected[0]:g}, {expected[1]:g})"
    scatter = Scatter.about(expected, sums, cosmic)
    if scatter.units < MIN_UNITS:
        return NullTest(title, remark=FEW)
    covariances = (scatter.noise, scatter.noise + scatter.lensing)
    p, with_lensing = (fit(scatter.residual, each, np.zeros((2, 1))).p for each in covariances)
    return NullTest(title, p, with_lensing, "check the PSF model, the noise and the shapes' frame")


def _flat(points: NDArray) -> NDArray:
    return np.stack([points.real, points.imag], 1)
