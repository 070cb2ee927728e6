"""An even sample of a stream of rows, in memory that does not grow."""

import numpy as np
from numpy.typing import NDArray

from shearscore.infer.sums import GOLDEN_RATIO

MAX_ROWS = 2**18


class EvenSample:
    """Which rows are kept depends on their numbers alone, and follows no period of theirs."""

    def __init__(self, width: int) -> None:
        self.values, self._ranks, self._share = np.empty((width, 0)), np.empty(0), 1.0

    def add(self, values: NDArray, numbers: NDArray) -> None:
        """``values`` is (width, n), of the rows whose places in the catalogue are ``numbers``."""
        ranks = numbers * GOLDEN_RATIO % 1
        taken = ranks < self._share
        self.values = np.hstack([self.values, values[:, taken]])
        self._ranks = np.append(self._ranks, ranks[taken])
        while len(self._ranks) > MAX_ROWS:
            self._share /= 2
            kept = self._ranks < self._share
            self.values, self._ranks = self.values[:, kept], self._ranks[kept]
