"""The smoothing of a whole field, which follows its PSF, its pixels and its depth.

The method has no scale of its own. An image at any smoothing is the image of other galaxies at a
smoothing that the network was trained at, and its calibration holds for any galaxies. So the
network is given the image in such units. The choice looks at no source, and has no response to
shear.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from shearscore.calibrate.deconvolve import MIN_NYQUIST, Deconvolver
from shearscore.calibrate.preparation import FINEST_SMOOTHING, WIDEST_SMOOTHING
from shearscore.calibrate.taper import SMOOTHING_PIXELS
from shearscore.calibrate.trained_range import SLACK, Range, psf_shape
from shearscore.errors import InputError, check_range
from shearscore.estimators.model import Model, Units
from shearscore.measure.fields.frames import FrameReader
from shearscore.measure.optics import Optics, sharpness
from shearscore.measure.scales import (
    MAX_SEEING_SMOOTHINGS,
    ROUNDING,
    SEEING_SMOOTHINGS,
    for_all,
)
from shearscore.psf.pictures import sample_pictures

PSF_SAMPLES = 7
"""Along each axis of an image: the PSFs from which its scale is chosen."""
STEP = 2**0.25
"""From one smoothing to the next, so that like images get the same one."""
SMOOTHINGS = (FINEST_SMOOTHING, WIDEST_SMOOTHING)
SERVED_FWHM, SERVED_NOISE = (0.04, 3.0), 300.0
"""In arcsec; and in the counts of a square arcsec, which is 100 times the noise of LSST Y10."""
GROUND = 0.45
"""In arcsec. Under a sharper PSF than this, the galaxies' own sizes limit the smoothing."""
AT_DEPTH, DEPTH, DEPTH_POWER = 0.2, 20.0, 0.2
"""They are then best measured at the first, in arcsec, times (noise / DEPTH)^DEPTH_POWER."""
SHARP, STRAY, HOPELESS = 0.02, 4.0, 0.75
"""A cell's PSF is taken to be broken if its ``sharpness`` is the second number times the image's
usual one, or times the first. The third is that of a PSF which lies nearly all in one pixel."""


class ImageQuality(NamedTuple):
    """One image's PSFs, and what the choice takes from it."""

    name: str
    pictures: Tensor  # (n, py, px)
    pixel_scale: float
    fwhm: Tensor  # (n,), in arcsec
    inverse_variance: float  # of a square arcsec, times its share of the area

    @classmethod
    def of(cls, model: Model, reader: FrameReader, share: float) -> "ImageQuality":
        image, scale = reader.observation, reader.observation.pixel_scale
        if not (present := sample_pictures(image.psf, image.shape, PSF_SAMPLES)):
            present = sample_pictures(image.psf, image.shape, 8 * PSF_SAMPLES)[:PSF_SAMPLES]
        if not present:
            raise InputError(f"the PSF of {image.name} is missing in every cell; check it")
        side = max(max(each.shape) for each in present)
        padded = [np.pad(each, [(0, side - n) for n in each.shape]) for each in present]
        pictures = torch.from_numpy(np.stack(padded)).float()
        finest = model.preparation.at(float(np.clip(SMOOTHING_PIXELS * scale, *SMOOTHINGS)))
        fwhm = psf_shape(Deconvolver(finest, pictures, scale, (side, side))).fwhm.nan_to_num(0)
        return cls(image.name, pictures, scale, fwhm, share / (reader.depth or 1e-6) ** 2)

    @property
    def seeing(self) -> float:
        return max(self.fwhm.median().item(), self.pixel_scale / 2)

    @property
    def information(self) -> float:
        """About the inverse variance of a faint source's flux."""
        return self.inverse_variance / self.seeing**2


def at_scale(
    model: Model, bands: Sequence[Sequence[ImageQuality]], smoothing: float | None
) -> Model:
    """One scale serves every band, so that their fluxes can be compared."""
    images, own = [each for band in bands for each in band], None
    if smoothing is not None:
        smoothing = _checked(model, images, smoothing)
    elif not model.scales:
        return model
    else:
        smoothing = (own := _among_own_scales(model, bands)) or _wanted(model, bands)
    scaled = model.at(smoothing)
    noise = sum(each.inverse_variance for each in images) ** -0.5
    scaled.units = _units(model, smoothing, noise)
    if span := model.trained_range:
        scaled.trained_range = _served(span, smoothing, scaled.units)
    if own is None:
        usual = max(sharpness(each.pictures).nanmedian().item() for each in images)
        scaled.max_sharpness = min(STRAY * max(usual, SHARP), HOPELESS)
    return scaled


def _checked(model: Model, images: Sequence[ImageQuality], smoothing: float) -> float:
    if not model.scales:
        raise InputError(
            f'smoothing is {smoothing!r}, and the estimator has only {model.smoothing:.3g}"; leave '
            "it out, or use lsst-field or fpfs-field"
        )
    smoothing = check_range("smoothing (arcsec)", smoothing, *SMOOTHINGS)
    coarsest = max(images, key=lambda each: each.pixel_scale)
    if smoothing < (least := MIN_NYQUIST / math.pi * coarsest.pixel_scale):
        raise InputError(
            f'smoothing is {smoothing:g}", which the pixels of {coarsest.name} cannot hold; give '
            f'at least {1.01 * least:.3g}"'
        )
    return smoothing


def _among_own_scales(model: Model, bands: Sequence[Sequence[ImageQuality]]) -> float | None:
    """The choice of ``scales``, for bands of one image each that lie in the estimator's range."""
    images, span = [each for band in bands for each in band], model.trained_range
    scale = images[0].pixel_scale
    alike = all(math.isclose(each.pixel_scale, scale, rel_tol=1e-4) for each in images)
    if len(images) > len(bands) or not alike or scale > math.pi * model.scales[-1] / MIN_NYQUIST:
        return None
    chosen = for_all(model, [each.pictures for each in images], scale)
    for image in images:
        optics = Optics(chosen, image.pictures, scale, image.pictures.shape[1:])
        fwhm = optics.shape.fwhm.median().item()
        sharp_or_wide = span is not None and span.limits(1)[0].excludes(fwhm)
        if sharp_or_wide or optics.bad.float().mean() > 0.5:
            return None
    return chosen.smoothing


def _wanted(model: Model, bands: Sequence[Sequence[ImageQuality]]) -> float:
    """The first step that is wide enough for the pixels, the seeing and the depth."""
    images = [each for band in bands for each in band]
    of_bands = [
        np.average([each.seeing for each in band], weights=[each.information for each in band])
        for band in bands
    ]
    seeing, first = max(float(np.median(of_bands)), float(np.max(of_bands)) / STEP), model.scales[0]
    noise = sum(each.inverse_variance for each in images) ** -0.5
    for_galaxies = min(first, AT_DEPTH * (max(noise, 0.5) / DEPTH) ** DEPTH_POWER)
    least = max(
        seeing / SEEING_SMOOTHINGS,
        SMOOTHING_PIXELS * max(each.pixel_scale for each in images),
        for_galaxies if seeing < GROUND / SLACK and model.trained_range else first,
    )
    smoothing = first * STEP ** math.ceil(math.log(ROUNDING * least / first, STEP))
    own = next((each for each in model.scales if math.isclose(each, smoothing)), smoothing)
    return float(np.clip(own, *SMOOTHINGS))


def _units(model: Model, smoothing: float, noise: float) -> Units:
    """The nearest to the true ones in which the image lies in the trained range. ``noise`` is that
    of a square arcsec."""
    length = float(np.clip(smoothing, model.scales[0], model.scales[-1])) / smoothing
    if (span := model.trained_range) is None or noise < 1e-5:
        return Units(length, 1.0)
    low, high = span.noise
    flux = float(np.clip(noise / length, low / SLACK, high * SLACK)) / (noise / length)
    return Units(length, flux / length**2)


def _served(span: Range, smoothing: float, units: Units) -> Range:
    """Past these limits, the units are more likely wrong than right."""
    sharpest, widest = SERVED_FWHM
    widest = max(sharpest, min(widest, MAX_SEEING_SMOOTHINGS * smoothing))
    noise = span.noise[0] / max(units.length, 1) ** 2, max(span.noise[1], SERVED_NOISE)
    return replace(span, fwhm=(sharpest, widest), noise=noise)
