"""Bring a PSF that is sampled on other pixels onto the image's."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from shearscore.conventions import SIDE_RANGE

PIXELS = ("image", "own", "none")
"""Whose pixel response a PSF's samples may already hold."""
STEP_RANGE = (0.02, 3)
"""Of the distance between a PSF's samples, in the image's pixels."""
LANCZOS_ORDER = 3
"""Of the interpolant through which PSFEx fits its samples to the stars."""


def resampled(pictures: NDArray, step: float, pixel: str, lanczos: bool = False) -> NDArray:
    """``pictures`` are (..., ny, nx), with samples that lie ``step`` image pixels apart.

    With ``lanczos`` they are no values of the PSF, but the coefficients of Lanczos-3 kernels.
    """
    if step == 1 and pixel != "none" and not lanczos:
        return pictures
    along_y, along_x = (_matrix(n, step, pixel, lanczos) for n in pictures.shape[-2:])
    return along_y @ pictures @ along_x.T


@lru_cache(8)
def _matrix(count: int, step: float, pixel: str, lanczos: bool) -> NDArray:
    """From samples at u to pixels at x, by the interpolant that changes no wave the samples hold:

        M(x, u) = integral from 0 to 1 / (2 step) of 2 T(f) cos(2 pi f (x - u)) df

    T is the response of the image's pixel, sinc(f), over the response that the samples have. A
    short interpolant changes the PSF's size, and with it m. So T includes that of Lanczos-3 only
    where the samples were fitted through it.
    """
    size = max(SIDE_RANGE[0], math.floor((count - 1) * step) + 1)
    x, u = np.arange(size) - (size - 1) / 2, (np.arange(count) - (count - 1) / 2) * step
    nodes = 4 * count
    f = (np.arange(nodes) + 0.5) / nodes / (2 * step)
    transfer = {"image": 1.0, "own": np.sinc(f) / np.sinc(f * step), "none": np.sinc(f)}[pixel]
    if lanczos:
        transfer = transfer * _lanczos_transfer(f * step)
    to_x, from_u = np.exp(2j * np.pi * np.outer(x, f)), np.exp(-2j * np.pi * np.outer(f, u))
    return (to_x * transfer @ from_u).real / (nodes * step)


def _lanczos_transfer(frequency: NDArray) -> NDArray:
    """The kernel's Fourier transform, at cycles per sample.

    PSFEx scales the weights at each place to a sum of 1. The transform is the mean over all places
    between two samples, as the stars of the fit had them; the kernel at one place would not be.
    """
    phases = (np.arange(64) + 0.5) / 64
    x = np.add.outer(np.arange(-LANCZOS_ORDER, LANCZOS_ORDER), phases)
    weights = np.sinc(x) * np.sinc(x / LANCZOS_ORDER)
    weights /= weights.sum(0) * len(phases)
    return np.cos(2 * np.pi * np.outer(frequency, x)) @ weights.ravel()
