"""Which of an estimator's smoothing scales suits a PSF and its pixels.

The choice depends on the PSF alone, and so has no response to shear.
"""

import math

import torch
from torch import Tensor

from shearscore.calibrate.deconvolve import MAX_AMPLIFICATION, MIN_NYQUIST, Deconvolver
from shearscore.calibrate.taper import SMOOTHING_PIXELS
from shearscore.calibrate.trained_range import psf_shape
from shearscore.estimators.model import Model
from shearscore.measure.optics import MAX_ALIASING, sharpness

# Saved estimators depend on these constants.
SEEING_SMOOTHINGS = 2.45
"""The widest FWHM for which a scale is chosen, in units of its smoothing."""
ROUNDING = 0.995


def wanted_smoothing(fwhm: Tensor, pixel_scale: float) -> Tensor:
    """The least that the seeing and the pixels ask for."""
    return ROUNDING * (fwhm / SEEING_SMOOTHINGS).clamp(min=SMOOTHING_PIXELS * pixel_scale)


def follow_seeing(
    model: Model, psf: Tensor, pixel_scale: float, widest: float = math.inf
) -> Tensor:
    """For a learned estimator, the place in ``model.scales`` for each of the PSFs (n, py, px).

    It is the narrowest scale that is wide enough for the seeing, and that keeps aliasing low. None
    past ``widest`` is chosen, unless the pixels allow no other.
    """
    scales = psf.new_tensor(model.scales)
    first = min(int((scales < MIN_NYQUIST / math.pi * pixel_scale).sum()), len(scales) - 1)
    last = max(first, int((scales <= widest).sum()) - 1)
    preparation = model.preparation.at(model.scales[first])
    fwhm, _ = psf_shape(Deconvolver(preparation, psf, pixel_scale, psf.shape[1:]))
    unaliased = pixel_scale * (sharpness(psf) / (MAX_ALIASING / 2)) ** (1 / 3)
    wanted = torch.maximum(wanted_smoothing(fwhm, pixel_scale), unaliased).nan_to_num(0)
    return torch.searchsorted(scales, wanted).clamp(first, last)


def deconvolves(model: Model, psf: Tensor, pixel_scale: float) -> Tensor:
    """Whether each of the PSFs (n, py, px) is narrow enough for the model's present scale."""
    deconvolver = Deconvolver(model.preparation, psf, pixel_scale, psf.shape[1:])
    return deconvolver.amplification <= MAX_AMPLIFICATION


def for_all(model: Model, psf: Tensor, pixel_scale: float, widest: float = math.inf) -> Model:
    """The model at one scale for all of the PSFs (n, py, px).

    A learned estimator takes the scale of the middle PSF, and at least the one below that of the
    widest. FPFS keeps its own scale if it can deconvolve them, and else follows the seeing too.
    """
    if not model.scales or not len(psf):
        return model
    if model.trained_range is None and deconvolves(model, psf, pixel_scale).all():
        return model
    places = follow_seeing(model, psf, pixel_scale, widest)
    return model.at(model.scales[max(int(places.median()), int(places.max()) - 1)])
