"""Bring a PSF that is sampled on other pixels onto the image's."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from shearscore.calibrate.deconvolve import psf_centre
from shearscore.calibrate.taper import SMOOTHING_PIXELS
from shearscore.conventions import SIDE_RANGE
from shearscore.psf.aliasing import aliased_size

PIXELS = ("image", "own", "none")
"""Whose pixel response a PSF's samples may already hold."""
STEP_RANGE = (0.02, 3)
"""Of the distance between a PSF's samples, in the image's pixels."""
FINE, ALIASED = 0.7, 2e-4
"""Samples that lie no further apart than the first hold the aliases. The second is the error of
``aliased_size`` over which those are avoided."""
LANCZOS_ORDER = 3
"""Of the interpolant through which PSFEx fits its samples to the stars."""


def resampled(pictures: NDArray, step: float, pixel: str, lanczos: bool = False) -> NDArray:
    """``pictures`` are (..., ny, nx), with samples that lie ``step`` image pixels apart.

    With ``lanczos`` they are no values of the PSF, but the coefficients of Lanczos-3 kernels.
    """
    if step == 1 and pixel != "none" and not lanczos:
        return pictures
    on_pixels = _drawn(pictures, step, pixel, lanczos, np.zeros(2))
    first = on_pixels.reshape(-1, *on_pixels.shape[-2:])[0]
    if step > FINE or not first.sum() > 0 or aliased_size(first, SMOOTHING_PIXELS) < ALIASED:
        return on_pixels
    # An undersampled picture has the right size only if it lies a quarter of a pixel off.
    fine = pictures.reshape(-1, *pictures.shape[-2:])[0]
    from_middle = step * (psf_centre(fine) - (np.array(fine.shape) - 1) / 2)
    shift = 0.25 - (from_middle + (np.array(first.shape) - 1) / 2) % 0.5
    return _drawn(pictures, step, pixel, lanczos, shift.round(2))


def _drawn(pictures: NDArray, step: float, pixel: str, lanczos: bool, shift: NDArray) -> NDArray:
    """Moved by ``shift``, which is (y, x) in pixels."""
    along_y, along_x = (
        _matrix(count, step, pixel, lanczos, by)
        for count, by in zip(pictures.shape[-2:], shift.tolist(), strict=True)
    )
    return along_y @ pictures @ along_x.T


@lru_cache(8)
def _matrix(count: int, step: float, pixel: str, lanczos: bool, shift: float) -> NDArray:
    """From samples at u to pixels at x, by the interpolant that changes no wave the samples hold:

        M(x, u) = integral from 0 to 1 / (2 step) of 2 T(f) cos(2 pi f (x - u)) df

    T is the response of the image's pixel, sinc(f), over the response that the samples have. A
    short interpolant changes the PSF's size, and with it m. So T includes that of Lanczos-3 only
    where the samples were fitted through it.
    """
    size = max(SIDE_RANGE[0], math.floor((count - 1) * step) + 1)
    x, u = np.arange(size) - (size - 1) / 2, (np.arange(count) - (count - 1) / 2) * step + shift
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
