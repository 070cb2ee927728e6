"""Which of an estimator's smoothing scales suits a PSF and its pixels.

The choice depends on the PSF alone, and so has no response to shear.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from shearscore.calibrate.deconvolve import MIN_NYQUIST, Deconvolver
from shearscore.calibrate.taper import SMOOTHING_PIXELS
from shearscore.calibrate.trained_range import psf_shape
from shearscore.estimators.model import Model
from shearscore.measure.optics import MAX_ALIASING, Optics, sharpness

# Saved estimators depend on these constants.
SEEING_SMOOTHINGS, MAX_SEEING_SMOOTHINGS = 2.45, 3.0
"""In units of a scale's smoothing: the widest FWHM for which it is chosen, and that it is trained
on."""
ROUNDING = 0.995
WIDER = 0.9
"""The quantile of an image's PSFs that must be served. A broken few cost only their cells."""
BROKEN = 0.05
"""The share of them that may be refused at one scale, and yet not at the next."""


def wanted_smoothing(fwhm: Tensor, pixel_scale: float) -> Tensor:
    """The least that the seeing and the pixels ask for."""
    return ROUNDING * (fwhm / SEEING_SMOOTHINGS).clamp(min=SMOOTHING_PIXELS * pixel_scale)


def follow_seeing(
    model: Model, psf: Tensor, pixel_scale: float, widest: float = math.inf
) -> Tensor:
    """The place in ``model.scales`` for each of the PSFs (n, py, px).

    It is the narrowest scale that is wide enough for the seeing, and that keeps aliasing low. None
    past ``widest`` is chosen, unless the pixels allow no other.
    """
    scales = psf.new_tensor(model.scales)
    first = min(int((scales < MIN_NYQUIST / math.pi * pixel_scale).sum()), len(scales) - 1)
    last = max(first, int((scales <= widest).sum()) - 1)
    preparation = model.preparation.at(model.scales[first])
    fwhm = psf_shape(Deconvolver(preparation, psf, pixel_scale, psf.shape[1:])).fwhm
    unaliased = pixel_scale * (sharpness(psf) / (MAX_ALIASING / 2)) ** (1 / 3)
    wanted = torch.maximum(wanted_smoothing(fwhm, pixel_scale), unaliased).nan_to_num(0)
    return torch.searchsorted(scales, wanted).clamp(first, last)


def places(model: Model, psf: Tensor, pixel_scale: float, widest: float = math.inf) -> Tensor:
    """As ``follow_seeing``, but FPFS keeps its first scale wherever that can serve."""
    if model.trained_range is not None:
        return follow_seeing(model, psf, pixel_scale, widest)
    refused = Optics(model, psf, pixel_scale, psf.shape[1:]).bad
    return (
        refused * follow_seeing(model, psf, pixel_scale, widest) if refused.any() else 0 * refused
    )


def at_place(model: Model, place: int) -> Model:
    """The model at one of its scales, with the range of seeing that it was trained on there."""
    scaled = model.at(model.scales[place])
    if span := model.trained_range:
        widest = min(span.fwhm[1], MAX_SEEING_SMOOTHINGS * model.scales[place])
        scaled.trained_range = replace(span, fwhm=(min(span.fwhm[0], widest), widest))
    return scaled


def for_all(
    model: Model, bands: Sequence[Tensor], pixel_scale: float, widest: float = math.inf
) -> Model:
    """The model at one scale for all the PSFs, (n, py, px) in each band.

    It is that of the middle PSF, and at least the one below that of any band's wider PSFs. It is
    wider still if that would refuse the sharper PSFs as too coarsely sampled.
    """
    if not model.scales:
        return model
    chosen = [places(model, psf, pixel_scale, widest).float() for psf in bands]
    wider = max(each.quantile(WIDER, interpolation="lower") for each in chosen)
    place = int(max(torch.cat(chosen).median(), wider - 1))

    def refused(place: int) -> float:
        scaled = model.at(model.scales[place])
        optics = (Optics(scaled, psf, pixel_scale, psf.shape[1:]) for psf in bands)
        return max(each.bad.float().mean().item() for each in optics)

    while place < max(each.max() for each in chosen) and refused(place) > max(
        refused(place + 1), BROKEN
    ):
        place += 1
    return at_place(model, place)
