"""The closed-form weights of Lin, Li and Liu, for one spin-0 column x.

Their model has e Gaussian at each x, with variance V(x) and mean response R(x). x has the density
P(x), and shear moves it by K(x) e . g. With primes for d/dx, the score is w e, where

    w = R / V - K [(|e|^2 / 2V - 1) (ln V)' + (ln P)'] - K'

``iv`` keeps the first term. ``flux`` is the best weight that depends on x alone, and ``jacobian``
is the paper's heuristic. K' is the Jacobian of the shear map, which the paper's weights lack.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from scipy import optimize
from scipy.interpolate import BSpline, CubicSpline, make_lsq_spline

from shearscore.catalog.rows import Rows
from shearscore.infer.weighting.weight import Axis, Weight

Variance = Literal["spline", "power"]
VARIANCE_TERM = {"jacobian": -0.5, "flux": 1.0, "full": -1.0}
"""The factor on (ln V)' that does not go with |e|^2."""
PRINTED_VARIANCE_TERM = VARIANCE_TERM | {"flux": 0.0}
"""The paper averages ``full`` over galaxies, where the best weight averages it with |e|^2."""
BINS, TABLE_SIZE = 40, 64


@dataclass(frozen=True)
class TabulatedWeight(Weight):
    """w = a(x) + b(x) |e|^2. The response is that of this table, whatever the fit behind it."""

    kind = "tabulated"
    axis: Axis
    table: NDArray  # (TABLE_SIZE, 2): a and b, evenly spaced along the axis

    def __call__(self, invariants: NDArray) -> tuple[NDArray, NDArray]:
        squared, (t, slope) = invariants[:, 0], self.axis(invariants[:, 1])
        spline = CubicSpline(_grid(self.axis), self.table)
        (a, b), (da, db) = spline(t).T, spline(t, 1).T
        return a + b * squared, np.stack([b, (da + db * squared) * slope], 1)

    def state(self) -> dict[str, Any]:
        return {"axis": asdict(self.axis), "table": self.table.tolist()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(Axis(**state["axis"]), np.array(state["table"], float))


def fit(rows: Rows, method: str, variance: Variance, as_printed: bool) -> TabulatedWeight:
    shape, weight = rows.shape.mean(0), rows.weight.mean(0)
    x, x_response = rows.spin0.mean(0)[:, 0], rows.spin0_response.mean(0)[:, 0]
    # R is the response of the mean shape at each x, so it includes the thinning of detections.
    response = np.einsum("nii->n", rows.stored_response().mean(0)) / 2
    axis = Axis.fit(x)
    t, slope = axis(x)
    grid = _grid(axis)

    # Everything is fitted in t. The derived weights are the same in any coordinate.
    edges = axis.breaks(x, int(np.clip(np.sqrt(rows.size) / 4, 4, BINS)))
    bins = np.digitize(t, edges[1:-1])
    counts = np.bincount(bins, weight, len(edges) - 1)
    squares = np.bincount(bins, weight * (shape**2).sum(1), len(counts))
    filled = squares > 0
    if not filled.any():
        return TabulatedWeight(axis, np.tile([1.0, 0.0], (TABLE_SIZE, 1)))

    def mean(values: NDArray) -> NDArray:
        return np.bincount(bins, weight * values, len(counts))[filled] / counts[filled]

    centres, errors = mean(t), 1 / np.sqrt(counts[filled])
    binned_variance = mean((shape**2).sum(1) / 2)
    fit_variance = _smooth if variance == "spline" else _power_law(axis)
    log_variance = fit_variance(centres, np.log(binned_variance), errors)
    # R and K change by orders of magnitude with flux, and their ratios to sqrt(V) do not.
    scale = np.sqrt(binned_variance)
    ratio = _smooth(centres, mean(response) / scale, errors)
    v = np.exp(log_variance(grid))
    a, b = ratio(grid) / np.sqrt(v), np.zeros(TABLE_SIZE)
    if method != "iv":
        drift = mean(slope * (x_response * shape).sum(1) / 2) / binned_variance
        drift_spline = _smooth(centres, drift, errors)
        density = counts[filled] / np.diff(edges)[filled]
        log_density = _smooth((edges[1:] + edges[:-1])[filled] / 2, np.log(density), errors)
        k, variance_slope = drift_spline(grid), log_variance(grid, 1)
        term = (PRINTED_VARIANCE_TERM if as_printed else VARIANCE_TERM)[method]
        a -= k * (term * variance_slope + log_density(grid, 1))
        # Without K' the weight does depend on the coordinate. This brings it back from t to x.
        a -= -k * np.tanh(grid) if as_printed else drift_spline(grid, 1)
        if method == "full":
            b = -k * variance_slope / (2 * v)
    return TabulatedWeight(axis, np.stack([a, b], 1))


def _grid(axis: Axis) -> NDArray:
    return np.linspace(*axis.ends, TABLE_SIZE)


def _smooth(t: NDArray, values: NDArray, errors: NDArray) -> Callable[..., NDArray]:
    """A least-squares spline, as f(t, derivative). It goes on straight beyond the bins."""
    if len(t) == 1:
        return BSpline(np.array([t[0], t[0] + 1]), values, 0)
    degree = min(3, len(t) // 2)
    knots = np.quantile(t, np.linspace(0, 1, 2 + len(t) // 10))
    spline = make_lsq_spline(t, values, np.pad(knots, degree, mode="edge"), degree, 1 / errors)

    def evaluate(at: NDArray, derivative: int = 0) -> NDArray:
        inside = at.clip(t[0], t[-1])
        return (
            spline(inside, 1) if derivative else spline(inside) + spline(inside, 1) * (at - inside)
        )

    return evaluate


def _power_law(axis: Axis) -> Callable[..., Callable[..., NDArray]]:
    """Fits ln V = ln A + alpha ln(x + C). C is fitted too, above what keeps x + C positive."""

    def log_x(t: NDArray, log_offset: float) -> NDArray:
        return np.log(np.sinh(t) - (axis.low - axis.centre) / axis.scale + np.exp(log_offset))

    def fit_law(t: NDArray, values: NDArray, errors: NDArray) -> Callable[..., NDArray]:
        def line(log_offset: float) -> NDArray:
            design = np.vander(log_x(t, log_offset), 2) / errors[:, None]
            return np.linalg.lstsq(design, values / errors, rcond=None)[0]

        def misfit(log_offset: float) -> float:
            return (
                ((np.polyval(line(log_offset), log_x(t, log_offset)) - values) / errors) ** 2
            ).sum()

        best = optimize.minimize_scalar(misfit, bounds=(-4, 6), method="bounded").x
        return CubicSpline(_grid(axis), np.polyval(line(best), log_x(_grid(axis), best)))

    return fit_law
