"""Which peaks are one source, across the noise correction's sides and across the seams of cells,
and which sources are one blend. Positions are (n, 2)."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

ABSENT = -1
FEW_PAIRS = 50_000
"""Below this, trying them all is faster than building trees."""


def partners(first: NDArray, second: NDArray, radius: float) -> NDArray:
    """For each of ``first``, the one of ``second`` within ``radius`` that is mutually nearest, or
    ``ABSENT``."""
    if not len(first) or not len(second):
        return np.full(len(first), ABSENT)
    if len(first) * len(second) < FEW_PAIRS:
        distances = cdist(first, second, "sqeuclidean")
        nearest, back = distances.argmin(1), distances.argmin(0)
    else:
        nearest, back = KDTree(second).query(first)[1], KDTree(first).query(second)[1]
    mutual = back[nearest] == np.arange(len(first))
    return np.where(mutual & (np.hypot(*(first - second[nearest]).T) < radius), nearest, ABSENT)


def pair_sides(side: NDArray, position: NDArray, sides: int, radius: float) -> NDArray:
    """Each source's peak on each side, or ``ABSENT``: (sides, sources). Every peak is in one."""
    if sides == 1:
        return np.arange(len(side))[None]
    plus, minus = np.flatnonzero(side == 0), np.flatnonzero(side == 1)
    found = partners(position[plus], position[minus], radius)
    paired = np.append(minus, ABSENT)[found]
    alone = np.delete(minus, found[found != ABSENT])
    return np.stack([np.append(plus, np.full(len(alone), ABSENT)), np.append(paired, alone)])


class Seams:
    """Cells with different PSFs see a source at slightly different places, so at a seam both could
    own it, or neither. The place where it was first seen therefore decides for all cells."""

    def __init__(self, radius: float) -> None:
        self._radius, self._seen = radius, np.empty((0, 2))

    def first_seen(self, position: NDArray) -> NDArray:
        """For one cell's sources, those in its margin included. Cells come in rows, by rising y."""
        if not len(position):
            return position
        low, high = position.min(0) - self._radius, position.max(0) + self._radius
        near = self._seen[((self._seen >= low) & (self._seen <= high)).all(1)]
        found = partners(position, near, self._radius)
        known, first = found != ABSENT, position.copy()
        first[known] = near[found[known]]
        self._seen = np.concatenate([self._seen, position[~known]])
        return first

    def forget_below(self, y: float) -> None:
        self._seen = self._seen[self._seen[:, 1] >= y]


class Blends:
    """Numbers the groups of sources that chains of steps shorter than ``link`` join."""

    def __init__(self, link: float) -> None:
        self._link, self._count = link, 0
        self._earlier, self._numbers = np.empty((0, 2)), np.empty(0, np.int64)

    def __call__(self, position: NDArray) -> NDArray:
        """For one row of cells. A group that reaches into the row before keeps its number."""
        old, every = len(self._earlier), np.concatenate([self._earlier, position])
        pairs = KDTree(every).query_pairs(self._link, output_type="ndarray")
        links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(every),) * 2)
        count, group = connected_components(links, directed=False)
        numbers = np.full(count, ABSENT, np.int64)
        numbers[group[:old]] = self._numbers
        new = numbers == ABSENT
        numbers[new] = self._count + np.arange(new.sum())
        self._count += int(new.sum())
        self._earlier, self._numbers = position, numbers[group[old:]]
        return self._numbers
