"""The same galaxies more than once in a catalogue, which make its error bar too small.

Rows at one place are not enough to show that: two images can have the same pixel coordinates, and
galaxies can be close pairs. The evidence is that such rows also have the same shape. The variance
of a sum of residuals u is the sum of u_i . u_j over all pairs, and the error bar counts only those
of a row with itself or within its blend. The other close pairs give what it misses.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from shearscore.catalog.reader import Usable
from shearscore.catalog.strays import fingerprints
from shearscore.infer.sums import BLEND_BINS

MAX_ROWS = 2**15
"""Past this, only the rows in a random share of the cells are kept. Copies stay together."""
CELL = 16
"""The side of those cells, in matching radii."""
TOLERATED = 1.05
"""An error bar that is too small by less than this factor raises no doubt."""
SIGNIFICANT = 5.0
"""In sigma, for close pairs whose shapes are unrelated."""
ALIKE = 0.1
"""The least correlation of a repeat's shapes. A shear pattern that images share gives far less."""
IDENTICAL, SIGNIFICANT_IF_IDENTICAL = 0.98, 2.5
"""A few pairs are enough if their shapes are all but the same."""
RING = 24
"""Without positions, no more than this many different rows are taken as the turns of a ring test,
which repeats them on purpose."""
ROUNDED = 1e4
"""Shapes with no more than 4 decimals are often equal by chance."""


class _Sample(NamedTuple):
    """The last axis is the row."""

    ranks: NDArray  # of its cell, from 0 to 1
    points: NDArray  # (3, n), in matching radii
    blends: NDArray
    shapes: NDArray  # (2, n): w e
    responses: NDArray  # half the trace of the response of w e

    def take(self, which: NDArray) -> "_Sample":
        return _Sample(*(each[..., which] for each in self))


class RepeatCheck:
    """Gathers a catalogue's rows, chunk by chunk, in memory that does not grow."""

    def __init__(self) -> None:
        self._sample: _Sample | None = None
        self._share, self._has_places = 1.0, False

    def add(self, usable: Usable, points: NDArray | None) -> None:
        """``points`` are the rows' places, (3, n), in units of the distance within which two may be
        one galaxy. Without them, only rows with the very same values are matched."""
        shapes, response = usable.rows.weighted()
        self._has_places |= points is not None
        if points is None:
            points = _points_of_values(usable)
        ranks = fingerprints(np.floor(points / CELL)) / 2.0**64
        blends = usable.numbers if usable.blends is None else usable.blends % BLEND_BINS
        new = _Sample(ranks, points, blends, shapes.T, response.trace(0, 1, 2) / 2)
        new = new.take((ranks < self._share) & np.isfinite(points).all(0) & shapes.any(1))
        if self._sample is not None:
            pairs = zip(self._sample, new, strict=True)
            new = _Sample(*(np.concatenate(pair, -1) for pair in pairs))
        while len(new.ranks) > MAX_ROWS:
            self._share /= 2
            new = new.take(new.ranks < self._share)
        self._sample = new

    def error_factor(self) -> float | None:
        """The true error over the stated one, if repeats plainly make that too small."""
        sample = self._sample
        if sample is None or len(sample.ranks) < 2 or not sample.responses.sum() > 0:
            return None
        if not self._has_places and len(np.unique(sample.ranks)) <= RING * self._share:
            return None
        close = KDTree(sample.points.T)
        if close.count_neighbors(close, 1) == len(sample.ranks):
            return None
        # Along a fourth axis, rows of different blends lie out of each other's reach.
        in_blend = KDTree(np.vstack([sample.points, 2.0 * sample.blends]).T)

        def over_pairs(tree: KDTree, values: NDArray) -> float:
            """The sum of v_i . v_j over close pairs, with each row and itself among them."""
            return sum(tree.count_neighbors(tree, 1, weights=row) for row in np.atleast_2d(values))

        def uncounted(values: NDArray) -> float:
            return over_pairs(close, values) - over_pairs(in_blend, values)

        shear = sample.shapes.sum(1) / sample.responses.sum()
        residuals = sample.shapes - np.outer(shear, sample.responses)
        counted = over_pairs(in_blend, residuals)
        if not counted > 0 or (missed := uncounted(residuals) / counted) < TOLERATED**2 - 1:
            return None
        # The evidence is weighed by the residuals' roots, so that a few large ones do not hide it.
        sizes = np.hypot(*residuals)
        agreement = uncounted(residuals / np.sqrt(np.where(sizes > 0, sizes, 1)))
        correlation = agreement / uncounted(np.sqrt(sizes))
        needed = SIGNIFICANT_IF_IDENTICAL if correlation > IDENTICAL else SIGNIFICANT
        if correlation < ALIKE or agreement < needed * math.sqrt(uncounted(sizes)):
            return None
        return math.sqrt(1 + missed)


def _points_of_values(usable: Usable) -> NDArray:
    """Points that coincide for rows with the same shape and response, and otherwise lie far apart.
    NaN where the values are too coarse to tell one galaxy from another."""
    rows = usable.rows
    shapes, responses = rows.shape.mean(0).T, rows.shape_response.mean(0).reshape(-1, 4).T
    prints = fingerprints(np.vstack([shapes, responses]))
    points = 2.0 * CELL * np.ascontiguousarray(prints).view(np.uint16).reshape(-1, 4).T[1:]
    is_rounded = np.allclose(shapes * ROUNDED, np.round(shapes * ROUNDED), rtol=0, atol=1e-2)
    if is_rounded and (responses == responses[:, :1]).all():
        points[:] = np.nan
    return points
