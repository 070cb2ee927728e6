"""A catalogue's usable rows as arrays: each value, beside its derivative with shear."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Rows(NamedTuple):
    """The first axis is the side of the noise correction, and the last axis of a response is
    (g1, g2). Every response here is a true derivative, so the chain rule holds for it.

    Where shear thins the detections at a rate t, a row counts for 1 - t . g of itself. That is a
    response of its weight, and so it enters any weighted sum once, whatever is done to the shape.
    """

    shape: NDArray  # (sides, n, 2)
    shape_response: NDArray  # (sides, n, 2, 2)
    spin0: NDArray  # (sides, n, k)
    spin0_response: NDArray  # (sides, n, k, 2); 0 where the catalogue has none
    weight: NDArray  # (sides, n)
    weight_response: NDArray  # (sides, n, 2): dw/dg - w t
    thinning: NDArray  # (sides, n, 2): t

    @property
    def size(self) -> int:
        return self.weight.shape[1]

    def take(self, which: NDArray | slice) -> "Rows":
        return Rows(*(part[:, which] for part in self))

    def weighted(self) -> tuple[NDArray, NDArray]:
        """w e, (n, 2), and its response, (n, 2, 2). The product rule holds on each side alone."""
        weight = self.weight[..., None]
        response = weight[..., None] * self.shape_response + outer(self.shape, self.weight_response)
        return (weight * self.shape).mean(0), response.mean(0)

    def stored_response(self) -> NDArray:
        """The shape's response as a catalogue holds it, de/dg - e t: (sides, n, 2, 2)."""
        return self.shape_response - outer(self.shape, self.thinning)

    def moved(self, g: NDArray) -> "Rows":
        """The shapes and spin-0 columns under a shear, to first order.

        The step is the mean of the two sides', in which their added noise cancels.
        """
        return self._replace(
            shape=self.shape + self.shape_response.mean(0) @ g,
            spin0=self.spin0 + self.spin0_response.mean(0) @ g,
        )

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(*(np.concatenate(each, 1) for each in zip(*parts, strict=True)))


def outer(first: NDArray, second: NDArray) -> NDArray:
    """(..., i) and (..., j) -> (..., i, j)."""
    return first[..., :, None] * second[..., None, :]
