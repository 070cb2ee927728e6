"""What every fitted weight offers, and the chain rule that applies one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from shearscore.catalog.rows import Rows, outer


class Weight(ABC):
    """A continuous function of the invariants: |e|^2, then each spin-0 column."""

    kind: ClassVar[str]

    @abstractmethod
    def __call__(self, invariants: NDArray) -> tuple[NDArray, NDArray]:
        """(n, 1 + k) -> the weight (n,) and its gradient (n, 1 + k)."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """Plain values, for JSON."""

    @classmethod
    @abstractmethod
    def from_state(cls, state: dict[str, Any]) -> Self: ...

    def apply(self, rows: Rows) -> Rows:
        """New shapes f e, with the responses f de/dg + e df/dg. Each side has its own f."""
        value, response = invariants(rows)
        factor, gradient = self(value.reshape(-1, value.shape[-1]))
        factor, gradient = factor.reshape(*rows.weight.shape, 1), gradient.reshape(value.shape)
        factor_response = np.einsum("snk,snkj->snj", gradient, response)
        return rows._replace(
            shape=factor * rows.shape,
            shape_response=factor[..., None] * rows.shape_response
            + outer(rows.shape, factor_response),
        )


def invariants(rows: Rows) -> tuple[NDArray, NDArray]:
    """Their values, (sides, n, 1 + k), and their responses, (sides, n, 1 + k, 2)."""
    squared = np.einsum("sni,sni->sn", rows.shape, rows.shape)
    squared_response = 2 * np.einsum("sni,snij->snj", rows.shape, rows.shape_response)
    return (
        np.concatenate([squared[:, :, None], rows.spin0], 2),
        np.concatenate([squared_response[:, :, None], rows.spin0_response], 2),
    )


def with_off_diagonals(rows: Rows) -> Rows:
    """Stand in for off-diagonal responses that a catalogue lacks.

    They average to zero, but they are correlated with e1 e2, so the chain rule cannot drop them. In
    an isotropic population the response's spin-4 part has the mean B (cos 4 phi, sin 4 phi) at a
    position angle phi, and the diagonal shows its first component. The stand-in adds to the mean
    of the new diagonal just what the true values would.
    """
    e1, e2 = np.moveaxis(rows.shape, -1, 0)
    response = rows.shape_response.copy()
    spin4 = (response[..., 0, 0] - response[..., 1, 1]) / 2
    response[..., 0, 1] = response[..., 1, 0] = 2 * spin4 * np.sin(4 * np.arctan2(e2, e1))
    return rows._replace(shape_response=response)


@dataclass(frozen=True)
class Axis:
    """Maps a column onto t = asinh((x - centre) / scale), which tames a long tail of bright
    galaxies. Outside the range that was fitted, t stays at its end."""

    centre: float
    scale: float
    low: float
    high: float

    @classmethod
    def fit(cls, values: NDArray) -> "Axis":
        low, lower, centre, upper, high = np.quantile(values, [5e-4, 0.25, 0.5, 0.75, 1 - 5e-4])
        if low == high:
            low, high = values.min() - 1, values.max() + 1
        return cls(*map(float, (centre, (upper - lower) / 2 or (high - low) / 2, low, high)))

    def __call__(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """t, and dt/dx."""
        inside = values.clip(self.low, self.high)
        scaled = (inside - self.centre) / self.scale
        return np.arcsinh(scaled), (inside == values) / (self.scale * np.sqrt(1 + scaled**2))

    @property
    def ends(self) -> tuple[float, float]:
        low, high = self(np.array([self.low, self.high]))[0]
        return low, high

    def breaks(self, values: NDArray, intervals: int) -> NDArray:
        """Values of t from end to end, at most ``intervals`` + 1, closer where the data are."""
        t = self(values)[0]
        low, high = self.ends
        inner = np.quantile(t, ndtr(np.linspace(-2.5, 2.5, intervals + 1)[1:-1]))
        kept = [low]
        gap = 0.1 * (high - low) / intervals
        for each in inner:
            if kept[-1] + gap < each < high - gap:
                kept.append(each)
        return np.array([*kept, high])
