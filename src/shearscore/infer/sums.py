"""The sums from which a mean shear and its covariance follow, in memory that does not grow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.doubts import ResponseCheck
from shearscore.catalog.reader import Usable
from shearscore.catalog.rows import Rows
from shearscore.errors import InputError

COUNT, WEIGHT, SHAPE, RESPONSE, TERMS = 0, 1, slice(2, 4), slice(4, 8), 8
"""Each row adds 1, w, w e and the response of w e."""
BLEND_BINS = 65_521
"""Blends are summed in bins, by their number modulo this prime. Two that share a bin are
independent, so their product adds nothing on average, and rows may come in any order."""
RUN = 8
"""Neighbouring rows share a group, so the rotated copies of a simulated galaxy stay together."""
GOLDEN_RATIO = (1 + 5**0.5) / 2


def terms(rows: Rows) -> NDArray:
    """(TERMS, n)."""
    shape, response = rows.weighted()
    return np.vstack([np.ones(rows.size), rows.weight.mean(0), shape.T, response.reshape(-1, 4).T])


def cofactors(response: NDArray) -> NDArray:
    """[[R22, -R21], [-R12, R11]] of (..., 2, 2), which is R on axes turned by 90 degrees.
    That swaps the responses along any direction and across it."""
    return response[..., ::-1, ::-1] * [[1, -1], [-1, 1]]


def spin4(response: NDArray) -> NDArray:
    """(q1, q2) of (..., 2, 2), where de = k dg + q conj(dg) with e, g and q complex."""
    (r11, r12), (r21, r22) = np.moveaxis(response, (-2, -1), (0, 1))
    return np.stack([r11 - r22, r12 + r21], -1) / 2


def group_of(usable: Usable, groups: int) -> NDArray:
    """Share rows out among independent groups. The rows of a blend go together."""
    if usable.blends is None:
        return usable.numbers // RUN % groups
    return _group_of_bin(usable.blends % BLEND_BINS, groups)


def _group_of_bin(bins: NDArray, groups: int) -> NDArray:
    """Multiples of an irrational number spread evenly, whatever steps the blends' numbers take."""
    return (bins * GOLDEN_RATIO % 1 * groups).astype(int)


@dataclass(frozen=True)
class Moments:
    """Of the terms of independent units: rows, or the sums of blends."""

    total: NDArray  # (TERMS,)
    products: NDArray  # (TERMS, TERMS)

    @classmethod
    def of(cls, units: NDArray) -> "Moments":
        return cls(units.sum(1), units @ units.T)

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.total + other.total, self.products + other.products)

    def __sub__(self, other: "Moments") -> "Moments":
        return Moments(self.total - other.total, self.products - other.products)

    @property
    def n(self) -> int:
        return round(self.total[COUNT])

    @property
    def n_independent(self) -> float:
        """The number of units, or fewer if they differ in size."""
        return float(self.total[COUNT] ** 2 / self.products[COUNT, COUNT])

    @property
    def mean_response(self) -> NDArray:
        if self.total[WEIGHT] == 0:
            raise InputError("every usable row has a weight of 0; check the weight column")
        return self.total[RESPONSE].reshape(2, 2) / self.total[WEIGHT]

    def solve(self) -> tuple[NDArray, NDArray]:
        """g = (sum of R)^-1 (sum of e), and its covariance."""
        if np.linalg.matrix_rank(self.mean_response) < 2:
            raise InputError(
                f"the mean response {self.mean_response.tolist()} is singular; check the "
                "response columns"
            )
        inverse = np.linalg.inv(self.total[RESPONSE].reshape(2, 2))
        g = inverse @ self.total[SHAPE]
        # A unit's residual is e - R g with its own R, which counts the error of <R> too.
        residual = np.zeros((2, TERMS))
        residual[:, SHAPE], residual[:, RESPONSE] = np.eye(2), -np.kron(np.eye(2), g)
        scatter = inverse @ residual @ self.products @ residual.T @ inverse.T
        return g, scatter * self._few_units

    def across(self) -> "Moments":
        """With each response replaced by its cofactors."""
        change = np.eye(TERMS)
        change[RESPONSE, RESPONSE] = cofactors(np.eye(4).reshape(4, 2, 2)).reshape(4, 4).T
        return Moments(change @ self.total, change @ self.products @ change.T)

    def with_error(self, ratio: Callable[[NDArray], float]) -> tuple[float, float]:
        """A function of the total that does not change with its scale, and its standard error."""
        step = 1e-7 * np.abs(self.total[RESPONSE]).max()
        moves = step * np.eye(TERMS)
        slope = np.array([ratio(self.total + each) - ratio(self.total - each) for each in moves])
        variance = slope @ self.products @ slope / (2 * step) ** 2
        return float(ratio(self.total)), float(np.sqrt(abs(variance) * self._few_units))

    @property
    def _few_units(self) -> float:
        """Bessel's correction to a variance."""
        units = self.n_independent
        return units / (units - 1) if units > 1 else np.nan


NO_MOMENTS = Moments.of(np.zeros((TERMS, 0)))


def shape_noise(cov: NDArray, n: int) -> float:
    """The scatter of one of ``n`` galaxies, as the rms over both components."""
    return float(np.sqrt(np.maximum(n * np.trace(cov) / 2, 0)))


class ShearSums:
    """Gathers the moments of a catalogue, chunk by chunk, in groups for a jackknife."""

    def __init__(self, groups: int = 1) -> None:
        self._groups = [NO_MOMENTS] * groups
        self._bins: NDArray | None = None
        self.n_passed, self.response = 0, ResponseCheck()

    def add(self, usable: Usable) -> None:
        values = terms(usable.rows)
        self.n_passed += usable.n_passed
        self.response.add(values[RESPONSE].reshape(2, 2, -1).trace() / 2)
        if usable.blends is not None:
            bins = usable.blends % BLEND_BINS
            sums = np.stack([np.bincount(bins, term, BLEND_BINS) for term in values])
            self._bins = sums if self._bins is None else self._bins + sums
        else:
            self._groups = self._with(values, group_of(usable, len(self._groups)))

    def groups(self) -> list[Moments]:
        if self._bins is None:
            return self._groups
        return self._with(self._bins, _group_of_bin(np.arange(BLEND_BINS), len(self._groups)))

    def total(self) -> Moments:
        return sum(self.groups(), NO_MOMENTS)

    def _with(self, units: NDArray, groups: NDArray) -> list[Moments]:
        parts = [units]
        if len(self._groups) > 1:
            order = np.argsort(groups.astype(np.uint16), kind="stable")
            ends = np.searchsorted(groups[order], np.arange(1, len(self._groups)))
            parts = np.split(units[:, order], ends, 1)
        return [old + Moments.of(part) for old, part in zip(self._groups, parts, strict=True)]
