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
CLASSES = 4
"""The bias is limited apart in three bands of noise, and without noise."""


class Conditions(NamedTuple):
    amplitude: Tensor  # (K, CONDITIONS, K), of the symmetric noise's modes
    level: Tensor  # (CONDITIONS, 2)
    classes: Tensor

    @classmethod
    def draw(cls, survey: Survey, span: Range | None, preparation: Preparation) -> "Conditions":
        surveys, sigma = [survey], np.array([survey.noise_counts])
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
            sigma = (
                np.pad(np.geomspace(*span.noise, CONDITIONS - NOISE_FREE), (0, NOISE_FREE))
                * survey.pixel_scale
            )
        images = torch.from_numpy(np.stack([each.psf_image for each in surveys]))
        deconvolver = Deconvolver(preparation, images, survey.pixel_scale, images.shape[1:])
        if (amplification := deconvolver.amplification.max().item()) > MAX_AMPLIFICATION:
            raise InputError(f"direct.range: {unusable_psf(amplification, preparation)}")
        noise, sigmas = PreparedNoise(deconvolver), torch.from_numpy(sigma).float()
        level = noise.level(sigmas)
        edges = (
            level[sigmas > 0, 0].quantile(torch.tensor([1 / 3, 2 / 3])) if span else level[0, :0]
        )
        classes = torch.where(
            sigmas > 0, torch.bucketize(level[:, 0].contiguous(), edges), CLASSES - 1
        )
        return cls(noise.symmetric[0].sqrt() * sigmas[:, None], level, classes)
