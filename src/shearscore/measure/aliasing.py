"""The bias that comes of a PSF whose pixels are too coarse for it."""

import math

import torch
from torch import Tensor

PROBE = 0.8 * math.pi
"""The wavenumber, per pixel, at which a PSF's sampling is judged. At pi, phase would matter."""
MAX_ALIASING = 0.008
"""Aliasing gives FPFS an m of about 18 a^2, where a is the PSF's transfer at ``PROBE`` times the
cube of the pixel over the smoothing width. That is a fit to Moffat PSFs, and 1e-3 at this limit.
An estimator with a trained range is allowed half of it, which gives lsst-i about the same m."""
ALLOWED_BIAS, ALLOWED_WITHOUT_RANGE, HOPELESS = 1e-3, 4e-3, 0.1


def aliasing_bias(psf: Tensor, smoothing: float) -> Tensor:
    return 1e-3 * (sharpness(psf) / smoothing**3 / (MAX_ALIASING / 2)) ** 2


def sharpness(psf: Tensor) -> Tensor:
    """The larger of each PSF's transfers at ``PROBE``, along x and along y."""
    return torch.maximum(_transfer(psf.sum(1)), _transfer(psf.sum(2)))


def _transfer(profile: Tensor) -> Tensor:
    phase = PROBE * torch.arange(profile.shape[1], device=profile.device)
    return torch.hypot(profile @ phase.cos(), profile @ phase.sin()) / profile.sum(1)
