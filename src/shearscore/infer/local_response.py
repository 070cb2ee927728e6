"""The mean response from place to place, for weights that follow depth, seeing and crowding.

Rows are summed on a grid. The grid is cut in two again and again, each time where the two parts
differ most, and only the cuts that stand out of the noise are kept. So an even survey stays one
region, and the edge between a deep and a shallow part is found where it lies.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MAX_SIDE = 512
MIN_ROWS, MAX_DEPTH = 100, 12
"""The fewest rows in a region, and the most cuts on the way to it."""
PENALTY = 20.0
"""The chi-squared that each cut must gain. The best of all places in pure noise gains about 7."""
MIN_SIGNIFICANCE = 4.0
"""A region's response must be this many errors above 0, since shapes are divided by it."""
MIN_SCATTER = 1e-3
"""Of a row's response, over the mean. Without it, rounding errors would be significant."""

Box = tuple[slice, slice]


class Sums(NamedTuple):
    """Over rows with the weight w and the weighted response r."""

    n: NDArray  # the number that have a weight
    w: NDArray
    r: NDArray
    ww: NDArray
    rw: NDArray
    rr: NDArray
    weightless: NDArray  # the part of r from rows with no weight, which a shear would select


class Grid:
    """Its rows and columns each hold about as many of the ``places``, (2, n)."""

    def __init__(self, places: NDArray, side: int = MAX_SIDE) -> None:
        shares = np.arange(1, side) / side
        self._edges = [np.unique(np.quantile(each, shares, method="lower")) for each in places]
        self.shape = (len(self._edges[0]) + 1, len(self._edges[1]) + 1)

    def cells(self, places: NDArray) -> NDArray:
        first, second = (self._edges[axis].searchsorted(places[axis, :]) for axis in (0, 1))
        return first * self.shape[1] + second


class LocalResponse:
    """Give it every row with ``add``, and then call ``regions``."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._sums = np.zeros((len(Sums._fields), *grid.shape))

    def add(self, places: NDArray, w: NDArray, r: NDArray) -> None:
        cells = self._grid.cells(places)
        terms = Sums(w > 0, w, r, w * w, r * w, r * r, r * (w == 0))
        for total, term in zip(self._sums, terms, strict=True):
            total += np.bincount(cells, term, total.size).reshape(total.shape)

    def regions(self) -> NDArray:
        """For each cell, its region's sum of r over its sum of w, and the part of that from
        weightless rows. Both are relative to the whole survey's r over w: (2, cells)."""

        def means(box: Box) -> NDArray:
            total = Sums(*self._sums[:, *box].sum((1, 2)))
            return np.array([total.r, total.weightless]) / total.w

        found, (rows, columns) = np.empty((2, *self._grid.shape)), self._grid.shape
        whole = (slice(0, rows), slice(0, columns))
        for box in self._divide(whole, 0)[1]:
            found[:, *box] = means(box)[:, None, None]
        return found.reshape(2, -1) / means(whole)[0]

    def _divide(self, box: Box, depth: int) -> tuple[float, list[Box]]:
        """The best regions of ``box``, and the chi-squared that they gain, less the penalties."""
        cuts = [self._best_cut(box, axis) for axis in (0, 1)] if depth < MAX_DEPTH else []
        if not (possible := [each for each in cuts if each]):
            return 0, [box]
        gain, halves = max(possible, key=lambda each: each[0])
        if gain < PENALTY:  # a chequerboard shows only after several cuts, so go on by turns
            gain, halves = possible[depth % len(possible)]
        gains, boxes = zip(*(self._divide(half, depth + 1) for half in halves), strict=True)
        net = gain - PENALTY + sum(gains)
        return (net, boxes[0] + boxes[1]) if net > 0 else (0, [box])

    def _best_cut(self, box: Box, axis: int) -> tuple[float, list[Box]] | None:
        """Along one axis: where the gain is largest if that is significant, or else midway."""
        running = self._sums[:, *box].sum(2 - axis).cumsum(1)
        whole = Sums(*running[:, -1])
        parts = Sums(*np.stack([running[:, :-1], running[:, -1:] - running[:, :-1]], 1))
        mean = whole.r / whole.w
        variance = (whole.rr - 2 * mean * whole.rw + mean**2 * whole.ww) / whole.ww
        with np.errstate(divide="ignore", invalid="ignore"):  # in parts with no rows
            means = parts.r / parts.w
            errors = np.sqrt(max(variance, MIN_SCATTER**2) * parts.ww) / parts.w
            allowed = ((parts.n >= MIN_ROWS) & (means > MIN_SIGNIFICANCE * errors)).all(0)
            gains = np.where(allowed, (means[0] - means[1]) ** 2 / (errors**2).sum(0), -1)
        if not allowed.any():
            return None
        best = gains.argmax()
        if gains[best] < PENALTY:
            best = np.where(allowed, np.abs(parts.n[0] - parts.n[1]), np.inf).argmin()
        along, at = box[axis], box[axis].start + int(best) + 1
        halves = (slice(along.start, at), slice(at, along.stop))
        return gains[best], [(box[0], half) if axis else (half, box[1]) for half in halves]
