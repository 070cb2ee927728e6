"""Noise of unit variance: white, following a shear, or correlated."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import convolve1d

from shearscore.simulate.fields.lensing import unsheared
from shearscore.simulate.fields.streams import FieldStream, generator

BLOCK_ROWS = 64
"""Rows that share a generator."""
MAX_CORRELATION = 0.6


def white_noise(rows: range, width: int, seed: int, part: FieldStream, *more: int) -> NDArray:
    """Consecutive rows of a white field. They are the same whichever others are drawn."""
    first, last = rows.start // BLOCK_ROWS, (rows.stop - 1) // BLOCK_ROWS
    noise = np.empty((last + 1 - first, BLOCK_ROWS, width), np.float32)
    for number, block in enumerate(noise, first):
        generator(seed, part, *more, number).standard_normal(dtype=np.float32, out=block)
    return noise.reshape(-1, width)[rows.start % BLOCK_ROWS :][: len(rows)]


def follow_shear(white: NDArray, g1: float, g2: float, rng: np.random.Generator) -> NDArray:
    """Move a unit white field (ny, nx) as a field's sources move under a shear.

    Each pixel takes the draw of the nearest unsheared pixel. If a nearer pixel has taken that one,
    or it is off the image, it takes a fresh draw from ``rng``. No draw is used twice, so the result
    is exactly white.
    """
    origin, fresh = _origins(white.shape, g1, g2)
    moved = white.ravel()[origin]
    moved[fresh] = rng.standard_normal(len(fresh))
    return moved.reshape(white.shape)


@lru_cache(maxsize=8)
def _origins(shape: tuple[int, int], g1: float, g2: float) -> tuple[NDArray, NDArray]:
    """The unsheared pixel of each pixel, and the pixels that get none, as flat indices."""
    exact = unsheared(np.indices(shape).reshape(2, -1)[::-1].T, shape, g1, g2)
    x, y = np.rint(exact).astype(int).T
    on_image = (x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0])
    origin = np.where(on_image, y * shape[1] + x, 0)
    miss = np.where(on_image, (exact[:, 0] - x) ** 2 + (exact[:, 1] - y) ** 2, np.inf)
    least = np.full(len(origin), np.inf)
    np.minimum.at(least, origin, miss)
    nearest = np.flatnonzero(on_image & (miss == least[origin]))
    owner = np.full(len(origin), -1)
    owner[origin[nearest]] = nearest  # of two that are equally near, one wins
    return origin, np.flatnonzero(owner[origin] != np.arange(len(origin)))


def correlate(white: NDArray, correlation: float) -> NDArray:
    """Give pixels that share a side this correlation, and keep their variance.

    The kernel is (a, 1, a) along each axis, whose correlation is 2a / (1 + 2a^2).
    """
    if not correlation:
        return white
    a = (1 - np.sqrt(1 - 2 * correlation**2)) / (2 * correlation)
    kernel, noise = np.array([a, 1, a]), white
    for axis, side in enumerate(white.shape):
        variance = convolve1d(np.ones(side), kernel**2, mode="constant")
        noise = convolve1d(noise, kernel, axis, mode="constant")
        noise /= np.expand_dims(np.sqrt(variance), 1 - axis)
    return noise


def coloured(white: NDArray, correlation: NDArray) -> NDArray:
    """Give a field any correlation: (ly, lx), with odd sides and 1 at its centre.

    The field wraps around, and its power is the Fourier transform of the correlation.
    """
    lags = np.zeros(white.shape)
    y, x = np.indices(correlation.shape) - np.array(correlation.shape)[:, None, None] // 2
    np.add.at(lags, (y % white.shape[0], x % white.shape[1]), correlation)
    amplitude = np.sqrt(fft.rfft2(lags).real.clip(0))
    return fft.irfft2(fft.rfft2(white) * amplitude, white.shape).astype(np.float32)
