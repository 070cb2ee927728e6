"""The error of a PSF's picture whose pixels are too coarse for it.

On pixels of side 1, the picture of a PSF centred on x has the true transform plus its aliases,

    P(k) + sum over n != 0 of P(k + 2 pi n) exp(-2 pi i n . x)

In the image each source has its own x, so there the aliases average to 0. The picture keeps those
of one x, and so has the wrong size. No smoothing mends that. At x = 1/4 they are out of phase
with P, and only their squares are left.

The picture cannot show P beyond its own band. So it is matched to a library, of the ground's
Moffats and of space telescopes, which pass nothing past D / lambda. Of those that fit, the one
with the least aliases counts.
"""

import itertools
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

from shearscore.calibrate.deconvolve import psf_centre

WAVENUMBERS = np.pi * np.linspace(0.1, 0.7, 9)
ANGLES = np.pi * (np.arange(12) + 0.5) / 12
MOFFAT_INDICES, MOFFAT_FWHMS = (2.0, 2.5, 3.0, 3.5, 4.5, 7.0, 30.0), np.geomspace(0.4, 4, 200)
LAMBDA_OVER_D, BLURS = np.geomspace(0.3, 3, 70), np.sqrt(np.linspace(0, 0.6, 41))
"""In pixels. A blur is the width of a Gaussian, for jitter and the diffusion of charge."""
OBSCURATIONS = (0.0, 0.15, 0.3, 0.4)
TOLERANCE = 1e-3
"""On the rms by which a PSF of the library may fit worse than twice the best."""
ON_GALAXIES, SQUARES, POWER = 0.65, 0.043, 5
"""A fit to the bias of small discs under Moffat, Gaussian and Airy PSFs. It is that of the first
times t, and of the second times this power of the transfer at the last wavenumber."""
WELL_SAMPLED = 0.07
"""A PSF that passes less than this at the last wavenumber has no aliases that matter."""
RADII = np.linspace(0, 3 * np.pi, 190)


def aliased_size(picture: NDArray, smoothing: float) -> float:
    """The size of the error t of ``residuals``, in square pixels, at a smoothing in pixels."""
    kx, ky = _wavevectors()
    in_x, in_y = (
        np.exp(-1j * k[..., None] * np.arange(n))
        for k, n in zip((kx, ky), picture.shape[::-1], strict=True)
    )
    transfer = np.abs(np.einsum("kay,yx,kax->ka", in_y, picture, in_x, optimize=True))
    profile = (transfer / _pixel(kx, ky)).mean(1) / picture.sum()
    if profile[-1] < WELL_SAMPLED:
        return 0.0
    own, aliases = _library()
    phase = np.cos(2 * np.pi * psf_centre(picture)).mean()
    misfit, weight = np.log((own + phase * aliases).clip(1e-9) / profile), 1 / WAVENUMBERS**2
    # A picture that is cut off has another flux.
    misfit -= (misfit @ weight / weight.sum())[:, None]
    rms = np.sqrt(misfit**2 @ weight / weight.sum())
    alike = (aliases / own)[rms < 2 * rms.min() + TOLERANCE]
    # t is the slope of the aliases' share against k^2 / 2, under the weight of a shape.
    weight = WAVENUMBERS * np.exp(-((smoothing * WAVENUMBERS) ** 2) / 2)
    sizes = 2 * (alike @ weight) / (WAVENUMBERS**2 @ weight)
    squares = SQUARES * own[rms.argmin(), -1] ** POWER
    return float(max(ON_GALAXIES * np.abs(phase * sizes).min(), squares))


@cache
def _library() -> tuple[NDArray, NDArray]:
    """For each PSF and each wavenumber: its transfer, and its nearest aliases for x = 0, both over
    the pixel's transfer."""
    optics = [_moffat(*each) for each in itertools.product(MOFFAT_INDICES, MOFFAT_FWHMS)]
    blurs = np.exp(-(np.outer(BLURS, RADII) ** 2) / 2)
    for each in itertools.product(LAMBDA_OVER_D, OBSCURATIONS):
        optics += list(_airy(*each) * blurs)
    kx, ky = _wavevectors()
    steps = 2 * np.pi * np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
    far_x, far_y = kx[..., None] + steps[:, 0], ky[..., None] + steps[:, 1]
    radius, share = np.hypot(far_x, far_y), _pixel(far_x, far_y) / _pixel(kx, ky)[..., None]
    # Interpolating is linear, so it is done once for each of the radii and not for each PSF.
    units = np.eye(len(RADII))
    to_own = [np.interp(WAVENUMBERS, RADII, each) for each in units]
    to_aliases = [(np.interp(radius, RADII, each) * share).sum(2).mean(1) for each in units]
    return np.array(optics) @ to_own + 1e-9, np.array(optics) @ to_aliases


def _wavevectors() -> tuple[NDArray, NDArray]:
    return np.outer(WAVENUMBERS, np.cos(ANGLES)), np.outer(WAVENUMBERS, np.sin(ANGLES))


def _pixel(kx: NDArray, ky: NDArray) -> NDArray:
    return np.sinc(kx / (2 * np.pi)) * np.sinc(ky / (2 * np.pi))


def _moffat(index: float, fwhm: float) -> NDArray:
    x = RADII.clip(1e-4) * fwhm / (2 * np.sqrt(2 ** (1 / index) - 1))
    return 2 * (x / 2) ** (index - 1) * special.kv(index - 1, x) / special.gamma(index - 1)


def _airy(lambda_over_d: float, inner: float) -> NDArray:
    """The overlap of the pupil, a ring from ``inner`` to 1, with itself at k lambda / (pi D)."""
    distance, inner = (RADII * lambda_over_d / np.pi).clip(1e-9), max(inner, 1e-6)

    def overlap(one: float, other: float) -> NDArray:
        area = np.zeros_like(distance)
        for r, s in ((one, other), (other, one)):
            angle = np.arccos(((distance**2 + r**2 - s**2) / (2 * distance * r)).clip(-1, 1))
            area += r**2 * (angle - np.sin(2 * angle) / 2)
        return area

    shared = overlap(1, 1) + overlap(inner, inner) - 2 * overlap(1, inner)
    return shared.clip(0) / (np.pi * (1 - inner**2))
