"""The observing conditions of training images, and the scale at which each is measured.

A deconvolved scene does not depend on the PSF that blurred it, and only its noise does. So across a
range of conditions, scenes are drawn on pixels and through a PSF that are in proportion to the
smoothing, and they get the noise that each condition's own PSF would leave.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from shearscore.calibrate.deconvolve import MAX_AMPLIFICATION, unusable_psf
from shearscore.calibrate.taper import SMOOTHING_PIXELS
from shearscore.calibrate.trained_range import Range
from shearscore.errors import InputError
from shearscore.estimators.model import Model
from shearscore.measure.scales import for_all, wanted_smoothing
from shearscore.measure.stamps.preparer import StampPreparer
from shearscore.simulate.survey import PSF, Survey

RUNGS_PER_OCTAVE, MAX_RUNG = 4, 12
"""An estimator's scales are its preparation's smoothing times powers of the fourth root of 2."""
OWN_SHARE = 0.4
"""Of the images in a range, which have the survey's own PSF and depth."""
SCALE_SHIFTS = {-1: 0.2, 0: 0.65, 1: 0.15}
"""How often an image is measured a rung off its own scale, as the cells of one image may be."""
DRAWING_FWHM = 4.0
"""In pixels, of the PSF that scenes are drawn through."""
SPACING = 34.0
"""In smoothing widths: the side of a stamp, and the distance between the scenes of a mosaic."""
ATTEMPTS = 100


class Condition(NamedTuple):
    model: Model  # at the condition's scale
    drawn: Survey  # the pixels and PSF that scenes are drawn with
    psf: Tensor  # on those pixels: the PSF that shapes the noise
    sigma: float  # of that noise, in one of those pixels

    @property
    def spacing(self) -> int:
        """In pixels. It is odd, so that a stamp has a pixel at its centre."""
        return int(SPACING * self.model.preparation.smoothing / self.drawn.pixel_scale) | 1

    def preparer(self, psf: Tensor) -> StampPreparer:
        shape = (self.spacing, self.spacing)
        return StampPreparer(self.model.preparation, psf[None], self.drawn.pixel_scale, shape)

    @property
    def amplification(self) -> float:
        return self.preparer(self.psf).deconvolver.amplification.item()


@dataclass(frozen=True)
class Conditions:
    """Without a ``span``, the survey itself is the only one."""

    model: Model
    survey: Survey
    span: Range | None = None
    pixel_scales: tuple[float, float] | None = None  # in the span; by default the survey's

    def own(self) -> Condition:
        survey = self.survey
        psf = torch.from_numpy(survey.psf_image)
        return Condition(
            for_all(self.model, [psf[None]], survey.pixel_scale), survey, psf, survey.noise_counts
        )

    def draw(self, rng: np.random.Generator) -> Condition:
        if self.span is None or rng.random() < OWN_SHARE:
            return self.own()
        for _ in range(ATTEMPTS):
            if (condition := self._draw(self.span, rng)).amplification <= MAX_AMPLIFICATION:
                return condition
        problem = unusable_psf(condition.amplification, condition.model.preparation)
        raise InputError(f"in the range of conditions, {problem}")

    def _draw(self, span: Range, rng: np.random.Generator) -> Condition:
        fwhm, noise = (_log_uniform(rng, each) for each in (span.fwhm, span.noise))
        shear = span.ellipticity * math.sqrt(rng.random()) * np.exp(2j * math.pi * rng.random())
        psf = PSF("moffat", fwhm, _log_uniform(rng, (2.2, 5.0)), shear.real, shear.imag)
        if rng.random() < 0.4:
            psf = replace(psf, profile="kolmogorov")
        model = self.model
        if model.scales:
            pixels = _log_uniform(rng, self.pixel_scales or (self.survey.pixel_scale,) * 2)
            place = np.searchsorted(model.scales, wanted_smoothing(torch.tensor(fwhm), pixels))
            place += rng.choice(list(SCALE_SHIFTS), p=list(SCALE_SHIFTS.values()))
            model = model.at(model.scales[place.clip(0, len(model.scales) - 1)])
        pixel_scale = model.preparation.smoothing / SMOOTHING_PIXELS
        drawn = Survey(PSF(fwhm=DRAWING_FWHM * pixel_scale), pixel_scale)
        image = torch.from_numpy(replace(drawn, psf=psf).psf_image)
        # The span gives the rms in one square arcsec.
        return Condition(model, drawn, image, noise * pixel_scale)


def ladder(
    smoothing: float, fwhm: tuple[float, float], pixel_scales: tuple[float, float]
) -> tuple[float, ...]:
    """The scales that this seeing and these pixels call for."""
    rungs = smoothing * 2 ** (np.arange(-MAX_RUNG, MAX_RUNG + 1) / RUNGS_PER_OCTAVE)
    ends = (wanted_smoothing(torch.tensor(w), p) for w, p in zip(fwhm, pixel_scales, strict=True))
    first, last = np.searchsorted(rungs, list(ends)).clip(max=len(rungs) - 1)
    return tuple(rungs[first : last + 1].tolist())


def _log_uniform(rng: np.random.Generator, ends: tuple[float, float]) -> float:
    return math.exp(rng.uniform(*np.log(ends)))
