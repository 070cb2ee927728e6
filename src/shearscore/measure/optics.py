"""All that a measurement takes from the PSF, and whether an estimator can work through it."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from shearscore.calibrate.deconvolve import MAX_AMPLIFICATION, unusable_psf
from shearscore.calibrate.trained_range import PSFShape, psf_shape
from shearscore.estimators.model import Model
from shearscore.measure.stamps.compiled import stamp_preparer

PROBE = 0.8 * math.pi
"""The wavenumber, per pixel, at which a PSF's sampling is judged. At pi, phase would matter."""
MAX_ALIASING = 0.008
"""Aliasing gives FPFS an m of about 18 a^2, where a is the PSF's transfer at ``PROBE`` times the
cube of the pixel over the smoothing width. That is a fit to Moffat PSFs, and 1e-3 at this limit.
An estimator with a trained range is allowed half of it, which gives lsst-i about the same m."""


class Optics:
    """For stamps of one ``shape``, seen through ``psf``: (1 or n, py, px)."""

    def __init__(
        self,
        model: Model,
        psf: Tensor,
        pixel_scale: float,
        shape: Sequence[int],
        correlation: Tensor | None = None,
    ) -> None:
        self.preparer = stamp_preparer(model.preparation, psf, pixel_scale, shape, correlation)
        self._deconvolver, self._sharpness = self.preparer.deconvolver, sharpness(psf)
        allowed = MAX_ALIASING / 2 if model.trained_range else MAX_ALIASING
        self._limit = model.max_sharpness or allowed * (model.smoothing / pixel_scale) ** 3
        self.too_coarse = self._sharpness > self._limit
        self.bad = self.too_coarse | (self._deconvolver.amplification > MAX_AMPLIFICATION)

    @cached_property
    def shape(self) -> PSFShape:
        return psf_shape(self._deconvolver)

    def problem(self, row: int) -> str:
        """Why a PSF is ``bad``."""
        amplification = self._deconvolver.amplification[row].item()
        if amplification > MAX_AMPLIFICATION:
            return unusable_psf(amplification, self._deconvolver.preparation)
        return (
            f"the PSF is too coarsely sampled, or too noisy: it passes {self._sharpness[row]:.2g} "
            f"of a wave 2.5 pixels long, and the limit for these pixels is {self._limit:.2g}; "
            "check the pixel scale, or use finer pixels"
        )


def sharpness(psf: Tensor) -> Tensor:
    """The larger of each PSF's transfers at ``PROBE``, along x and along y."""
    return torch.maximum(_transfer(psf.sum(1)), _transfer(psf.sum(2)))


def _transfer(profile: Tensor) -> Tensor:
    phase = PROBE * torch.arange(profile.shape[1], device=profile.device)
    return torch.hypot(profile @ phase.cos(), profile @ phase.sin()) / profile.sum(1)
