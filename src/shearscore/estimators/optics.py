"""All that a measurement takes from the PSF, and whether an estimator can work through it."""

import torch
from torch import Tensor

from shearscore.calibrate.conditions import psf_shape
from shearscore.calibrate.deconvolve import MAX_AMPLIFICATION, Deconvolver, unusable_psf
from shearscore.calibrate.noise import PreparedNoise
from shearscore.calibrate.preparation import Preparation
from shearscore.stamps import Stamps

MIN_AREA = 12.0
"""In pixels, as (sum p)^2 / sum p^2. A narrower PSF is aliased, which biases the shear."""


class Optics:
    """For the one PSF of ``stamps``, or for each."""

    def __init__(
        self, preparation: Preparation, stamps: Stamps, correlation: Tensor | None, sized: bool
    ) -> None:
        psf = stamps.psf
        self.deconvolve = Deconvolver(preparation, psf, stamps.pixel_scale, stamps.images.shape[1:])
        self.noise = PreparedNoise(self.deconvolve, None if correlation is None else correlation.to(psf))
        self._area = torch.linalg.vector_norm(psf / psf.sum((1, 2), keepdim=True), dim=(1, 2)) ** -2
        self.bad = (self.deconvolve.amplification > MAX_AMPLIFICATION) | (self._area < MIN_AREA)
        self.shape = psf_shape(self.deconvolve) if sized else None

    def problem(self, row: int) -> str:
        """Why a PSF is ``bad``."""
        amplification = self.deconvolve.amplification[row].item()
        if amplification > MAX_AMPLIFICATION:
            return unusable_psf(amplification, self.deconvolve.preparation)
        return (
            f"the PSF is too coarsely sampled: its effective area is {self._area[row]:.3g} pixels, "
            f"and the least is {MIN_AREA:g}; use finer pixels"
        )
