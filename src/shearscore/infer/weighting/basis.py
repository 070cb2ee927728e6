"""The score projected on a basis of splines, in closed form.

For any f, E[f . s] = E[trace df/dg], which a catalogue's responses give. So the combination of the
functions phi_k e that lies closest to the score solves C a = b, with C their second moments and b
their mean responses.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import reduce
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.interpolate import BSpline

from shearscore.catalog.rows import Rows
from shearscore.conventions import REQUIREMENT
from shearscore.infer.weighting.nonlinearity import forecast, shifted
from shearscore.infer.weighting.weight import Axis, Weight, invariants

RADIAL_INTERVALS, SPIN0_INTERVALS = 7, 4
SMOOTHINGS = np.logspace(-6, 3, 19)
"""The strengths of the penalty that cross-validation chooses among."""
TOLERANCE = 2e-3
"""The share of the information that is given up for a smoother weight."""
MAX_BIAS = 1.5e-3
"""The default limit on the added |m|, which leaves the shapes a part of the requirement."""
FREE_INFORMATION = 0.01
"""The share that is given up for a lower bias, when the user has lifted the limit."""
BIAS_ROWS = 60_000
STIFFNESSES = np.logspace(-3, 7, 101)
PARTS = 10
BLOCK = 4096
"""Rows whose design matrix is built at a time, so that it stays in the cache."""


@dataclass(frozen=True)
class Splines:
    """The cubic B-splines of one invariant."""

    axis: Axis
    knots: NDArray

    @classmethod
    def fit(cls, values: NDArray, intervals: int) -> "Splines":
        axis = Axis.fit(values)
        return cls(axis, np.pad(axis.breaks(values, intervals), 3, mode="edge"))

    @property
    def size(self) -> int:
        return len(self.knots) - 4

    def __call__(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """Each spline and its derivative: both (..., size)."""
        t, slope = self.axis(values)
        splines = BSpline(self.knots, np.eye(self.size), 3)
        return splines(t), splines(t, 1) * slope[..., None]


@dataclass(frozen=True)
class BasisWeight(Weight):
    """A sum of tensor-product splines, one for each pair of invariants."""

    kind = "basis"
    splines: list[Splines]
    coefficients: NDArray

    def __call__(self, invariants: NDArray) -> tuple[NDArray, NDArray]:
        values, slopes = zip(
            *(s(x) for s, x in zip(self.splines, invariants.T, strict=True)), strict=True
        )
        if len(values) == 1:
            return values[0] @ self.coefficients, slopes[0] @ self.coefficients[:, None]
        weight, gradient, start = np.zeros(len(invariants)), np.zeros(invariants.shape), 0
        for i, j in _terms(len(values)):
            shape = self.splines[i].size, self.splines[j].size
            block = self.coefficients[start : (start := start + shape[0] * shape[1])].reshape(shape)
            across = values[i] @ block
            weight += np.einsum("nk,nk->n", across, values[j])
            gradient[:, i] += np.einsum("nk,nk->n", slopes[i] @ block, values[j])
            gradient[:, j] += np.einsum("nk,nk->n", across, slopes[j])
        return weight, gradient

    def state(self) -> dict[str, Any]:
        splines = [{"axis": asdict(s.axis), "knots": s.knots.tolist()} for s in self.splines]
        return {"splines": splines, "coefficients": self.coefficients.tolist()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        splines = [
            Splines(Axis(**s["axis"]), np.array(s["knots"], float)) for s in state["splines"]
        ]
        return cls(splines, np.array(state["coefficients"], float))


def fit(rows: Rows, max_bias: float) -> BasisWeight:
    """The projection, stiffened until its forecast |m| is within ``max_bias``."""
    value = invariants(rows)[0].mean(0)
    intervals = [RADIAL_INTERVALS] + [SPIN0_INTERVALS] * (value.shape[1] - 1)
    splines = [Splines.fit(x, n) for x, n in zip(value.T, intervals, strict=True)]
    ends = np.linspace(0, rows.size, PARTS + 1, dtype=int)
    parts = [_moments(splines, rows.take(slice(*each))) for each in itertools.pairwise(ends)]
    gram, response = (np.sum(each, 0) for each in zip(*parts, strict=True))

    # The penalty leaves a constant weight free, so little data gives back the catalogue as it was.
    scale = np.trace(gram) / len(gram)
    roughness, ridge = scale * _roughness(splines), 1e-10 * scale * np.eye(len(gram))

    def solve(matrix: NDArray, right: NDArray) -> NDArray:
        return linalg.cho_solve(linalg.cho_factor(matrix + ridge), right)

    def held_out_loss(smoothing: float) -> float:
        fits = [(solve(gram - c + smoothing * roughness, response - b), c, b) for c, b in parts]
        return sum(a @ c @ a - 2 * a @ b for a, c, b in fits)

    # Wiggles that gain next to nothing still add to the non-linear bias, so the smoothest wins.
    losses = np.array([held_out_loss(each) for each in SMOOTHINGS])
    smoothing = SMOOTHINGS[losses <= losses.min() + TOLERANCE * abs(losses.min())].max()
    matrix = gram + smoothing * roughness
    coefficients = solve(matrix, response)

    def information(a: NDArray) -> float:
        return (a @ response) ** 2 / (a @ gram @ a)

    # Penalising each galaxy's own bias, and not just their mean, keeps it small in subsamples.
    lifted = max_bias == math.inf
    floor = (1 - FREE_INFORMATION) * information(coefficients) if lifted else 0
    some = rows.take(slice(None, None, 1 + rows.size // BIAS_ROWS))
    squared, bias = _bias_moments(splines, some)
    allowed = (REQUIREMENT / 2 if lifted else max_bias) * some.size / rows.size
    for stiffness in STIFFNESSES:
        if abs(bias @ coefficients) <= allowed * abs(response @ coefficients):
            break
        stiffer = solve(matrix + stiffness * scale / np.trace(squared) * squared, response)
        if information(stiffer) < floor:
            break
        coefficients = stiffer
    return BasisWeight(splines, coefficients)


def _terms(count: int) -> list[tuple[int, ...]]:
    return list(itertools.combinations(range(count), min(count, 2)))


def _blocks(rows: Rows) -> Iterator[Rows]:
    return (rows.take(slice(start, start + BLOCK)) for start in range(0, rows.size, BLOCK))


def _design(splines: list[Splines], rows: Rows) -> tuple[NDArray, NDArray]:
    """Each phi on each side, (sides, n, K), and the trace of d(phi w e)/dg, (n, K)."""
    value, response = invariants(rows)
    # trace d(phi w e)/dg = phi trace d(w e)/dg + sum over invariants x of dphi/dx (w e . dx/dg)
    trace = rows.weight * np.einsum("snii->sn", rows.shape_response)
    trace = (trace + np.einsum("sni,sni->sn", rows.shape, rows.weight_response))[..., None]
    along = np.einsum("sni,snki->ksn", rows.weight[..., None] * rows.shape, response)[..., None]
    values, slopes = zip(*(each(value[..., i]) for i, each in enumerate(splines)), strict=True)
    changes = [slope * each for slope, each in zip(slopes, along, strict=True)]
    if len(splines) == 1:
        return values[0], (trace * values[0] + changes[0]).mean(0)

    def outer(first: NDArray, second: NDArray) -> NDArray:
        return np.einsum("sni,snj->snij", first, second).reshape(*first.shape[:2], -1)

    terms = _terms(len(splines))
    traces = [
        outer(trace * values[i] + changes[i], values[j]) + outer(values[i], changes[j])
        for i, j in terms
    ]
    return np.dstack([outer(values[i], values[j]) for i, j in terms]), np.dstack(traces).mean(0)


def _moments(splines: list[Splines], rows: Rows) -> tuple[NDArray, NDArray]:
    """C and b, as sums over the rows."""
    grams, responses = [], []
    for block in _blocks(rows):
        phi, trace = _design(splines, block)
        shape = block.weight[..., None] * block.shape / len(phi)
        design = np.einsum("sni,snk->nik", shape, phi).reshape(2 * block.size, -1)
        grams.append(design.T @ design)
        responses.append(trace.sum(0))
    return np.sum(grams, 0), np.sum(responses, 0)


def _bias_moments(splines: list[Splines], rows: Rows) -> tuple[NDArray, NDArray]:
    """The sums of the square of each galaxy's forecast, and of that forecast."""
    squares, totals = [], []
    for block in _blocks(rows):
        moved = np.mean([_design(splines, each)[1] for each in shifted(block)], 0)
        bias = forecast(_design(splines, block)[1], moved)
        squares.append(bias.T @ bias)
        totals.append(bias.sum(0))
    return np.sum(squares, 0), np.sum(totals, 0)


def _roughness(splines: list[Splines]) -> NDArray:
    """The sum of squared first and second differences between neighbouring coefficients."""

    def along(size: int) -> NDArray:
        first, second = (np.diff(np.eye(size), order, axis=0) for order in (1, 2))
        return 0.1 * first.T @ first + second.T @ second

    def of_term(sizes: list[int]) -> NDArray:
        return sum(  # type: ignore[return-value]
            reduce(np.kron, [along(n) if i == axis else np.eye(n) for i, n in enumerate(sizes)])
            for axis in range(len(sizes))
        )

    return linalg.block_diag(
        *(of_term([splines[i].size for i in term]) for term in _terms(len(splines)))
    )
