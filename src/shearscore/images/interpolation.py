"""Fill small defects with the smoothest image that fits the pixels around them.

The missing pixels minimise I . L^p I, with L the discrete Laplacian. Across one bad column that is
the polynomial through its 2p neighbours. It is linear in the pixels, so the noise correction's draw
can be given the very same treatment.
"""

from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.signal import convolve2d
from scipy.sparse.linalg import splu

POWER = 3


def interpolate(images: NDArray, missing: NDArray) -> None:
    """Fill ``missing`` (ny, nx) in each of ``images`` (n, ny, nx), in place."""
    y, x = np.nonzero(missing)
    if not len(y):
        return
    (ny, nx), (dy, dx, weights) = missing.shape, _stencil()
    neighbours = (y[:, None] + dy) % ny * nx + (x[:, None] + dx) % nx
    images[:, y, x] = 0
    known = images.reshape(len(images), -1)[:, neighbours] @ weights
    number = np.full(missing.size, -1)
    number[y * nx + x] = np.arange(len(y))
    row, term = np.nonzero(number[neighbours] >= 0)
    entries = (weights[term], (row, number[neighbours[row, term]]))
    solver = splu(sparse.csc_array(entries, shape=(len(y),) * 2), "MMD_AT_PLUS_A", 0)
    images[:, y, x] = solver.solve(-known.T).T


@cache
def _stencil() -> tuple[NDArray, NDArray, NDArray]:
    """The offsets in y and x, and the weights, of (-L)^p."""
    stencil = reduce(convolve2d, [np.array([[0, -1.0, 0], [-1, 4, -1], [0, -1, 0]])] * POWER)
    dy, dx = np.nonzero(stencil)
    return dy - POWER, dx - POWER, stencil[dy, dx]
