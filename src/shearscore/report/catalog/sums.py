"""Shapes and responses, summed in bins and, for their errors, in independent units."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.reader import Usable

NO_BIN = -1


class WeightedShapes(NamedTuple):
    """Weighted shapes e and their responses R, of rows or of sums. On average e = R g."""

    shape: NDArray  # (..., 2)
    response: NDArray  # (..., 2, 2)

    @classmethod
    def of(cls, usable: Usable) -> "WeightedShapes":
        return cls(*usable.rows.weighted())

    @property
    def mean_response(self) -> NDArray:
        """Of the two components."""
        return np.trace(self.response, axis1=-2, axis2=-1) / 2

    def residual(self, g: NDArray) -> NDArray:
        """e - R g, for one shear or for one in each place."""
        return self.shape - (self.response @ g[..., None])[..., 0]

    def less(self, g: NDArray) -> "WeightedShapes":
        """As they would be without that shear."""
        return WeightedShapes(self.residual(g), self.response)

    def total(self, axis: int | tuple[int, ...]) -> "WeightedShapes":
        return WeightedShapes(self.shape.sum(axis), self.response.sum(axis))


class BinnedSums:
    def __init__(self, bins: int, units: int) -> None:
        self.terms = WeightedShapes(np.zeros((bins, units, 2)), np.zeros((bins, units, 2, 2)))

    def add(self, rows: WeightedShapes, bins: NDArray | int, units: NDArray) -> None:
        """Rows whose bin is ``NO_BIN`` are left out."""
        n_bins, n_units, _ = self.terms.shape.shape
        inside = np.broadcast_to(bins != NO_BIN, units.shape)
        cells = (bins * n_units + units)[inside]
        for total, values in zip(self.terms, rows, strict=True):
            flat = total.reshape(n_bins * n_units, -1)
            columns = values[inside].reshape(-1, flat.shape[1]).T
            flat += np.transpose([np.bincount(cells, each, len(flat)) for each in columns])


def bin_of(values: NDArray, edges: NDArray) -> NDArray:
    """Bin i holds edges[i] <= value < edges[i + 1]."""
    inside = (values >= edges[0]) & (values < edges[-1])
    return np.where(inside, np.searchsorted(edges, values, "right") - 1, NO_BIN)
