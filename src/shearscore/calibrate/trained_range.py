"""The observing conditions of a stamp, and the range of them that an estimator was trained on."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from shearscore.calibrate.deconvolve import Deconvolver
from shearscore.calibrate.modes import FourierGrid
from shearscore.calibrate.preparation import FINEST_SMOOTHING, centred_coordinates
from shearscore.calibrate.taper import SMOOTHING_PIXELS
from shearscore.errors import check_interval, check_range

SLACK = 1.06
"""The factor by which a range is widened, since what it is compared with is an estimate."""
CORE_POWER, CORE_SAMPLES = 6, 24
"""The moments of this power of a Gaussian, Kolmogorov or Moffat PSF give its FWHM to 3%."""
RESOLVED = 1.2
"""In smoothing widths: the least FWHM for which that holds."""


class Limit(NamedTuple):
    what: str  # with {} for the value
    low: float
    high: float

    def excludes(self, values: Any) -> Any:
        """For a number or a tensor."""
        return (values > 0) & ((values < self.low / SLACK) | (values > self.high * SLACK))

    def explain(self, value: float) -> str:
        return (
            f"{self.what.format(f'{value:.3g}')}, outside the {self.low:.3g} to {self.high:.3g} "
            "that the estimator is made for"
        )


@dataclass(frozen=True)
class Range:
    fwhm: tuple[float, float]  # of the PSF, in arcsec
    ellipticity: float  # the PSF's largest, as a shear
    noise: tuple[float, float]  # the rms of the counts in one square arcsec, at zero point 30

    def __post_init__(self) -> None:
        check_range("ellipticity", self.ellipticity, 0, 0.5)
        check_interval("fwhm", self.fwhm)
        check_interval("noise", self.noise)

    def limits(self, noise_unit: float) -> tuple[Limit, Limit, Limit]:
        """On the FWHM, the ellipticity and a pixel's noise, in units of ``noise_unit``."""
        return (
            Limit('the PSF has a FWHM of {}"', *self.fwhm),
            Limit("the PSF has an ellipticity of {}", 0, max(self.ellipticity, 0.002)),
            Limit("the noise is {} per pixel", *(each / noise_unit for each in self.noise)),
        )


class PSFShape(NamedTuple):
    """Of each PSF's core, without the pixel's response. Each is (n,)."""

    fwhm: Tensor  # in arcsec
    e1: Tensor  # as a shear, on the pixels' axes
    e2: Tensor

    @property
    def ranged(self) -> tuple[Tensor, Tensor]:
        """The FWHM and the ellipticity, which a ``Range`` limits."""
        return self.fwhm, torch.hypot(self.e1, self.e2)


def psf_shape(deconvolver: Deconvolver) -> PSFShape:
    """A PSF that is too sharp for the smoothing's wavenumbers is measured again with more."""
    shape, preparation = _in_band(deconvolver), deconvolver.preparation
    psf, scale = deconvolver.psf, deconvolver.fourier.pixel_scale
    finer = max(preparation.smoothing / 2, SMOOTHING_PIXELS * scale, FINEST_SMOOTHING)
    if finer > 0.95 * preparation.smoothing or psf.is_meta:
        return shape
    if not (sharp := shape.fwhm < RESOLVED * preparation.smoothing).any():
        return shape
    again = psf_shape(Deconvolver(preparation.at(finer), psf, scale, psf.shape[1:]))
    return PSFShape(*(torch.where(sharp, *each) for each in zip(again, shape, strict=True)))


def _in_band(deconvolver: Deconvolver) -> PSFShape:
    fourier = deconvolver.fourier
    factor = math.ceil(3 * fourier.pixel_scale / deconvolver.preparation.smoothing)
    fine = FourierGrid(
        factor * fourier.size, fourier.pixel_scale / factor, fourier.count, deconvolver.gain_squared
    )
    pixel = torch.sinc(fourier.k * fourier.pixel_scale / (2 * math.pi))
    core = fine.synthesise(
        deconvolver.transfer * fourier.cast(1 / (pixel[:, None, None] * pixel)), CORE_SAMPLES
    )
    weight = (core / core.amax((1, 2), keepdim=True)).clamp(min=0.01) ** CORE_POWER
    x = fourier.cast(centred_coordinates(CORE_SAMPLES, fine.pixel_scale))
    powers = torch.stack([torch.ones_like(x), x, x**2], 1)
    moments = powers.T @ weight @ powers
    xx, xy, yy = (moments[:, in_y, 2 - in_y] / moments[:, 0, 0] for in_y in range(3))
    area = (xx * yy - xy**2).sqrt()
    fwhm = (8 * math.log(2) * CORE_POWER * area).sqrt()
    norm = xx + yy + 2 * area
    return PSFShape(fwhm, (xx - yy) / norm, 2 * xy / norm)
