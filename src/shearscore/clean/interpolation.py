"""Fill small defects with the smoothest image that fits the pixels around them.

The missing pixels minimise I . (-L)^p I, with L the discrete Laplacian. Across one bad column that
is the polynomial through its 2p neighbours. Thin defects take p = 3, which follows a galaxy's core
closely. In a thick one that would blow up the noise, so it takes p = 1, which follows no core.

Both are linear in the pixels, so the noise correction's draw can be given the very same treatment.
"""

from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.signal import convolve2d
from scipy.sparse.linalg import splu

THIN_POWER, THICK_POWER = 3, 1
THICK = 3
"""A defect is thick where it holds a square of this many pixels."""


def thick_part(missing: NDArray) -> NDArray:
    if np.count_nonzero(missing) < THICK**2:
        return np.zeros_like(missing)
    return ndimage.maximum_filter(ndimage.minimum_filter(missing, THICK), THICK)


def interpolate(images: NDArray, missing: NDArray, thick: NDArray) -> None:
    """Fill ``missing`` (ny, nx) in each of ``images`` (n, ny, nx), in place."""
    if thick.any():
        _fill(images, missing, THICK_POWER)
    _fill(images, missing & ~thick, THIN_POWER)


def _fill(images: NDArray, missing: NDArray, power: int) -> None:
    y, x = np.nonzero(missing)
    if not len(y):
        return
    (ny, nx), (dy, dx, weights) = missing.shape, _stencil(power)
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
def _stencil(power: int) -> tuple[NDArray, NDArray, NDArray]:
    """The offsets in y and x, and the weights, of (-L)^p."""
    stencil = reduce(convolve2d, [np.array([[0, -1.0, 0], [-1, 4, -1], [0, -1, 0]])] * power)
    dy, dx = np.nonzero(stencil)
    return dy - power, dx - power, stencil[dy, dx]
