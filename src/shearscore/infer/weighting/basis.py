"""The score projected on a basis of splines, in closed form.

For any f, E[f . s] = E[trace df/dg], which a catalogue's responses give. So the combination of the
functions phi_k e that lies closest to the score solves C a = b, with C their second moments and b
their mean responses.
"""

import itertools
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import reduce
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.interpolate import BSpline

from shearscore.infer.rows import Rows
from shearscore.infer.weighting.nonlinearity import forecast, shifted
from shearscore.infer.weighting.weight import Axis, Weight, invariants

RADIAL_INTERVALS, SPIN0_INTERVALS = 7, 4
SMOOTHINGS = np.logspace(-6, 3, 19)
"""The strengths of the penalty that cross-validation chooses among."""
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
        """Each spline and its derivative: both (n, size)."""
        t, slope = self.axis(values)
        splines = BSpline(self.knots, np.eye(self.size), 3)
        return splines(t), splines(t, 1) * slope[:, None]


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


def fit(rows: Rows, max_bias: float | None) -> BasisWeight:
    """The projection. With ``max_bias``, the best weight whose forecast |m| is no larger."""
    value = invariants(rows)[0].mean(0)
    intervals = [RADIAL_INTERVALS] + [SPIN0_INTERVALS] * (value.shape[1] - 1)
    splines = [Splines.fit(x, n) for x, n in zip(value.T, intervals, strict=True)]
    parts = [
        rows.take(slice(*ends))
        for ends in itertools.pairwise(np.linspace(0, rows.size, PARTS + 1, dtype=int))
    ]
    grams, responses = map(np.array, zip(*(_moments(splines, part) for part in parts), strict=True))
    gram, response = grams.sum(0), responses.sum(0)

    # The penalty leaves a constant weight free, so little data gives back the catalogue as it was.
    penalty = _roughness(splines) * np.trace(gram) / len(gram)
    ridge = 1e-10 * np.trace(gram) / len(gram) * np.eye(len(gram))

    def solve(gram: NDArray, smoothing: float, right: NDArray) -> NDArray:
        return linalg.cho_solve(linalg.cho_factor(gram + smoothing * penalty + ridge), right)

    def held_out_loss(smoothing: float) -> float:
        fits = (
            solve(gram - c, smoothing, response - b) for c, b in zip(grams, responses, strict=True)
        )
        return sum(a @ c @ a - 2 * a @ b for a, c, b in zip(fits, grams, responses, strict=True))

    smoothing = min(SMOOTHINGS, key=held_out_loss)
    coefficients = solve(gram, smoothing, response)
    if max_bias is not None:
        moved = [_response(splines, each) for each in shifted(rows)]
        bias = forecast(response, np.mean(moved, 0))
        # Both the bias times the response and the response are linear in the coefficients.
        excess = np.sign(bias @ coefficients) * bias - max_bias * response
        if excess @ coefficients > 0:
            step = solve(gram, smoothing, excess)
            coefficients -= step * (excess @ coefficients) / (excess @ step)
    return BasisWeight(splines, coefficients)


def _terms(count: int) -> list[tuple[int, ...]]:
    return list(itertools.combinations(range(count), min(count, 2)))


def _design(splines: list[Splines], rows: Rows) -> Iterator[tuple[Rows, list[NDArray], NDArray]]:
    """For each block: its rows, each invariant's splines (sides * n, size), and b."""
    for start in range(0, rows.size, BLOCK):
        block = rows.take(slice(start, start + BLOCK))
        value, response = invariants(block)
        shape, weight = block.value[..., :2], block.weight
        # trace d(phi w e)/dg = phi trace d(w e)/dg + w e . dphi/dg
        trace = weight[..., 0] * (block.response[..., 0, 0] + block.response[..., 1, 1])
        trace = (trace + np.einsum("sni,sni->sn", shape, weight[..., 1:])).reshape(-1, 1)
        along = np.einsum("sni,snki->ksn", weight[..., :1] * shape, response).reshape(
            len(splines), -1, 1
        )
        flat = value.reshape(-1, len(splines)).T
        values, slopes = zip(*(s(x) for s, x in zip(splines, flat, strict=True)), strict=True)
        changes = [slope * each for slope, each in zip(slopes, along, strict=True)]
        sums = [
            (trace * values[i] + changes[i]).T @ values[j[0]] + values[i].T @ changes[j[0]]
            if j
            else (trace * values[i] + changes[i]).sum(0)
            for i, *j in _terms(len(splines))
        ]
        yield block, list(values), np.concatenate(sums, None) / len(shape)


def _response(splines: list[Splines], rows: Rows) -> NDArray:
    return np.sum([response for _, _, response in _design(splines, rows)], 0)


def _moments(splines: list[Splines], rows: Rows) -> tuple[NDArray, NDArray]:
    """C and b, as sums over the rows."""
    gram, total = 0.0, 0.0
    for block, values, response in _design(splines, rows):
        products = [
            reduce(
                lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1),
                (values[i] for i in term),
            )
            for term in _terms(len(values))
        ]
        phi = np.hstack(products).reshape(len(block.value), block.size, -1)
        shape = block.weight[..., :1] * block.value[..., :2] / len(phi)
        if len(phi) == 1:
            design = phi[0] * np.hypot(*shape[0].T)[:, None]
        else:
            design = (shape.transpose(1, 2, 0) @ phi.transpose(1, 0, 2)).reshape(2 * block.size, -1)
        gram, total = gram + design.T @ design, total + response
    return np.asarray(gram), np.asarray(total)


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
