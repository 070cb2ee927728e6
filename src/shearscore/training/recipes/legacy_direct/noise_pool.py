"""A pool of PSFs and depths that spans a trained range. Each member is kept as the spectrum of
the noise that it leaves in a prepared stamp."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.calibrate.deconvolve import MAX_AMPLIFICATION, unusable_psf
from shearscore.calibrate.preparation import Preparation
from shearscore.calibrate.trained_range import Range
from shearscore.errors import InputError
from shearscore.measure.stamps.preparer import StampPreparer
from shearscore.simulate.survey import PSF, Survey

POOL_SIZE = 256
NOISE_FREE = 12
"""So many of the pool's members have no noise, since users test on such stamps."""
BINS = 3
CLASSES = BINS**2 + 1
"""The pool is split into three bins of depth by three of PSF size, and one more class has no noise.
Each class has its own limit on the bias. A network knows its noise level, and would otherwise let
the bias in good seeing cancel that in bad."""
NOISE_FREE_CLASS = CLASSES - 1


class NoisePool(NamedTuple):
    amplitude: Tensor  # (wavenumbers, members, wavenumbers), of the symmetric noise's modes
    level: Tensor  # (members, 2), as networks take it
    classes: Tensor  # (members,)

    @classmethod
    def draw(cls, survey: Survey, span: Range | None, preparation: Preparation) -> "NoisePool":
        """Without a ``span``, the survey itself is the only member."""
        if span is None:
            psfs, sigma, classes = [survey.psf], np.array([survey.noise_counts]), np.zeros(1, int)
        else:
            psfs, sigma, classes = _members(survey, span)
        classes[sigma == 0] = NOISE_FREE_CLASS
        images = torch.from_numpy(np.stack([replace(survey, psf=psf).psf_image for psf in psfs]))
        preparer = StampPreparer(preparation, images, survey.pixel_scale, images.shape[1:])
        if (amplification := preparer.deconvolver.amplification.max().item()) > MAX_AMPLIFICATION:
            raise InputError(f"direct.range: {unusable_psf(amplification, preparation)}")
        sigmas = torch.from_numpy(sigma).float()
        power = preparer.noise.symmetric[0]  # the same for the cosine and the sine of a mode
        amplitude = power.sqrt() * sigmas[:, None]
        return cls(amplitude, preparer.noise.level(sigmas), torch.from_numpy(classes))


def _members(survey: Survey, span: Range) -> tuple[list[PSF], NDArray, NDArray]:
    """Each member's PSF, noise sigma and class. Depths come in order, and PSF sizes at random."""
    rng = np.random.default_rng(0)
    widths = rng.permutation(np.linspace(*span.fwhm, POOL_SIZE))
    ellipticity = rng.uniform(0, span.ellipticity, POOL_SIZE)
    shears = ellipticity * np.exp(2j * np.pi * rng.random(POOL_SIZE))
    psfs = [
        replace(survey.psf, fwhm=width, g1=shear.real, g2=shear.imag)
        for width, shear in zip(widths, shears, strict=True)
    ]
    n_noisy = POOL_SIZE - NOISE_FREE
    # The range gives the rms in one square arcsec.
    sigma = np.pad(np.geomspace(*span.noise, n_noisy), (0, NOISE_FREE)) * survey.pixel_scale
    depth_bin = BINS * np.arange(POOL_SIZE) // n_noisy
    place_by_width = widths.argsort().argsort()
    width_bin = BINS * place_by_width // POOL_SIZE
    return psfs, sigma, BINS * depth_bin + width_bin
