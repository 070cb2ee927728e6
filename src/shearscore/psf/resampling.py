"""Bring a PSF that is sampled on other pixels onto the image's."""

import math

import numpy as np
from numpy.typing import NDArray

from shearscore.conventions import SIDE_RANGE

PIXELS = ("image", "own", "none")
"""Whose pixel response a PSF's samples may already hold."""
STEP_RANGE = (0.02, 3)
"""Of the distance between a PSF's samples, in the image's pixels."""


def resampled(pictures: NDArray, step: float, pixel: str) -> NDArray:
    """``pictures`` are (..., ny, nx), with samples that lie ``step`` image pixels apart."""
    if step == 1 and pixel != "none":
        return pictures
    along_y, along_x = (_matrix(n, step, pixel) for n in pictures.shape[-2:])
    return along_y @ pictures @ along_x.T


def _matrix(count: int, step: float, pixel: str) -> NDArray:
    """From samples at u to pixels at x, by the interpolant that changes no wave the samples hold:

        M(x, u) = integral from 0 to 1 / (2 step) of 2 T(f) cos(2 pi f (x - u)) df

    T is the response of the image's pixel, sinc(f), over the response that the samples have. A
    short interpolant such as Lanczos-3 would change the PSF's size, and with it m.
    """
    size = max(SIDE_RANGE[0], math.floor((count - 1) * step) + 1)
    x, u = np.arange(size) - (size - 1) / 2, (np.arange(count) - (count - 1) / 2) * step
    nodes = 4 * count
    f = (np.arange(nodes) + 0.5) / nodes / (2 * step)
    transfer = {"image": 1.0, "own": np.sinc(f) / np.sinc(f * step), "none": np.sinc(f)}[pixel]
    to_x, from_u = np.exp(2j * np.pi * np.outer(x, f)), np.exp(-2j * np.pi * np.outer(f, u))
    return (to_x * transfer @ from_u).real / (nodes * step)
