"""A pool of PSFs and noise levels that spans a survey's range, as the noise they leave."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from shearscore.calibrate.deconvolve import MAX_AMPLIFICATION, unusable_psf
from shearscore.calibrate.preparation import Preparation
from shearscore.calibrate.trained_range import Range
from shearscore.errors import InputError
from shearscore.measure.kernel import StampKernel
from shearscore.simulate.survey import Survey

POOL_SIZE = 256
NOISE_FREE = 12
"""So many of the pool's members have no noise, since users test on such stamps."""
BINS = 3
CLASSES = BINS**2 + 1
"""The pool is split into three bins of depth by three of PSF size, and one more class has no noise.
Each class has its own limit on the bias. A network knows its noise level, and would otherwise let
the bias in good seeing cancel that in bad."""


class NoisePool(NamedTuple):
    amplitude: Tensor  # (K, POOL_SIZE, K), of the symmetric noise's modes
    level: Tensor  # (POOL_SIZE, 2)
    classes: Tensor

    @classmethod
    def draw(cls, survey: Survey, span: Range | None, preparation: Preparation) -> "NoisePool":
        surveys, sigma = [survey], np.array([survey.noise_counts])
        classes = np.zeros(1, int)
        if span is not None:
            rng = np.random.default_rng(0)
            widths = rng.permutation(np.linspace(*span.fwhm, POOL_SIZE))
            shapes = rng.uniform(0, span.ellipticity, POOL_SIZE) * np.exp(
                2j * np.pi * rng.random(POOL_SIZE)
            )
            psfs = (
                replace(survey.psf, fwhm=w, g1=g.real, g2=g.imag)
                for w, g in zip(widths, shapes, strict=True)
            )
            surveys = [replace(survey, psf=psf) for psf in psfs]
            noisy = POOL_SIZE - NOISE_FREE
            sigma = np.pad(np.geomspace(*span.noise, noisy), (0, NOISE_FREE)) * survey.pixel_scale
            depth = BINS * np.arange(POOL_SIZE) // noisy
            classes = BINS * depth + BINS * widths.argsort().argsort() // POOL_SIZE
        images = torch.from_numpy(np.stack([each.psf_image for each in surveys]))
        kernel = StampKernel(preparation, images, survey.pixel_scale, images.shape[1:])
        if (amplification := kernel.deconvolver.amplification.max().item()) > MAX_AMPLIFICATION:
            raise InputError(f"direct.range: {unusable_psf(amplification, preparation)}")
        noise, sigmas = kernel.noise, torch.from_numpy(sigma).float()
        amplitude = noise.symmetric[0].sqrt() * sigmas[:, None]
        classes[sigma == 0] = CLASSES - 1
        return cls(amplitude, noise.level(sigmas), torch.from_numpy(classes))
