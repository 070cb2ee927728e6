"""A pool of PSFs and noise levels that spans a survey's range, as the noise they leave."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from shearscore.calibrate.conditions import Range
from shearscore.calibrate.deconvolve import MAX_AMPLIFICATION, Deconvolver, unusable_psf
from shearscore.calibrate.noise import PreparedNoise
from shearscore.calibrate.preparation import Preparation
from shearscore.errors import InputError
from shearscore.simulate.survey import Survey

CONDITIONS = 256
NOISE_FREE = 12
"""So many of a range's conditions have no noise, since users test on such stamps."""
BANDS = 3
CLASSES = BANDS**2 + 1
"""The bias is limited apart in each band of noise and of PSF size, and without noise. A network
knows its conditions, and would let the bias in good seeing cancel that in bad."""


class Conditions(NamedTuple):
    amplitude: Tensor  # (K, CONDITIONS, K), of the symmetric noise's modes
    level: Tensor  # (CONDITIONS, 2)
    classes: Tensor

    @classmethod
    def draw(cls, survey: Survey, span: Range | None, preparation: Preparation) -> "Conditions":
        surveys, sigma = [survey], np.array([survey.noise_counts])
        classes = np.zeros(1, int)
        if span is not None:
            rng = np.random.default_rng(0)
            widths = rng.permutation(np.linspace(*span.fwhm, CONDITIONS))
            shapes = rng.uniform(0, span.ellipticity, CONDITIONS) * np.exp(
                2j * np.pi * rng.random(CONDITIONS)
            )
            psfs = (
                replace(survey.psf, fwhm=w, g1=g.real, g2=g.imag)
                for w, g in zip(widths, shapes, strict=True)
            )
            surveys = [replace(survey, psf=psf) for psf in psfs]
            noisy = CONDITIONS - NOISE_FREE
            sigma = np.pad(np.geomspace(*span.noise, noisy), (0, NOISE_FREE)) * survey.pixel_scale
            depth = BANDS * np.arange(CONDITIONS) // noisy
            classes = BANDS * depth + BANDS * widths.argsort().argsort() // CONDITIONS
        images = torch.from_numpy(np.stack([each.psf_image for each in surveys]))
        deconvolver = Deconvolver(preparation, images, survey.pixel_scale, images.shape[1:])
        if (amplification := deconvolver.amplification.max().item()) > MAX_AMPLIFICATION:
            raise InputError(f"direct.range: {unusable_psf(amplification, preparation)}")
        noise, sigmas = PreparedNoise(deconvolver), torch.from_numpy(sigma).float()
        amplitude = noise.symmetric[0].sqrt() * sigmas[:, None]
        classes[sigma == 0] = CLASSES - 1
        return cls(amplitude, noise.level(sigmas), torch.from_numpy(classes))
