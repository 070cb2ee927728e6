"""The level and the correlation of an image's noise, from the sky between its sources.

That sky is never empty: galaxies too faint to mask add several percent to its variance. But they
have passed through the PSF, and the noise has not. So the covariance of the pixels is fitted as

    C(lag) = noise, which is free at the shortest lags and 0 beyond  +  sum of A_i  xi_i(lag)

where each xi is the autocorrelation of the PSF, blurred by a galaxy of another size.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import fft, ndimage, optimize, stats
from torch import Tensor

from shearscore.images.observation import Observation
from shearscore.images.planes import Box
from shearscore.images.sample import Sample

SIDE = 256
"""Of each box that is read."""
MAX_LAG, MAX_REACH = 8, 2
"""In pixels: the longest lag in the fit, and the longest at which the noise may be correlated."""
GALAXY_WIDTHS = (0.15, 0.5)
"""The sigmas, in arcsec, of the Gaussians that stand for faint galaxies."""
SMOOTHING, THRESHOLD, MARGIN = 0.5, 3.0, 0.8
"""Sources are masked where the image, smoothed on this many arcsec, is this many times its scatter
above the sky, and this many arcsec around."""
NEGLIGIBLE = 0.01
"""A correlation between pixels below this is taken to be 0."""
MIN_PIXELS = 400


class SkyNoise(NamedTuple):
    sigma: float  # in counts; or, if the image has a variance map, in units of that map's root
    correlation: Tensor | None  # as ``pixel_noise`` has it
    pixels: int  # from which they come


def measure_sky_noise(observation: Observation, psf: NDArray, boxes: int) -> SkyNoise | None:
    """From up to ``boxes`` squared parts of the image. None if they hold too little sky."""
    images = [_read(observation, box) for box in _boxes(observation.shape, boxes)]
    usable = sum(np.count_nonzero(np.isfinite(each)) for each in images)
    if usable >= MIN_PIXELS and not Sample.of([each[::8] for each in images], None).noisy:
        return SkyNoise(0.0, None, usable)
    sums, counts = np.sum([_lag_sums(each, observation.pixel_scale) for each in images], 0)
    if (pixels := round(counts[MAX_LAG, MAX_LAG])) < MIN_PIXELS or counts.min() < 1:
        return None
    covariance = _without_sources(sums / counts, _templates(psf, observation.pixel_scale), pixels)
    variance = covariance[len(covariance) // 2, len(covariance) // 2]
    correlation = torch.tensor(covariance / variance).float() if len(covariance) > 1 else None
    return SkyNoise(math.sqrt(max(variance, 0)), correlation, pixels)


def _boxes(shape: tuple[int, ...], most: int) -> list[Box]:
    def along(length: int) -> list[slice]:
        count = min(most, math.ceil(length / SIDE))
        side = min(SIDE, length // count)
        starts = [(2 * i + 1) * length // (2 * count) - side // 2 for i in range(count)]
        return [slice(max(start, 0), start + side) for start in starts]

    return list(itertools.product(along(shape[0]), along(shape[1])))


def _read(observation: Observation, box: Box) -> NDArray:
    patch = observation.read(*box)
    pixels = np.where(patch.bad, np.nan, patch.pixels)
    if patch.variance is None:
        return pixels
    return pixels / np.sqrt(np.where(patch.bad, 1, patch.variance))


def _lag_sums(image: NDArray, pixel_scale: float) -> NDArray:
    """The sums of the products of sky pixels at each lag, and their numbers: (2, lags, lags)."""
    if not (good := np.isfinite(image)).any():
        return np.zeros((2, 2 * MAX_LAG + 1, 2 * MAX_LAG + 1))
    image = np.where(good, image - np.median(image[good]), 0)
    smooth = ndimage.gaussian_filter(image, SMOOTHING / pixel_scale, truncate=3)
    # Sources only add light, so the scatter comes from the lower half.
    low, middle = np.quantile(smooth[good], [stats.norm.cdf(-1), 0.5])
    sources = np.abs(smooth - middle) > THRESHOLD * (middle - low)
    good &= ~ndimage.maximum_filter(sources, 2 * round(MARGIN / pixel_scale) + 1)
    sky = np.where(good, image - image[good].mean(), 0) if good.any() else 0 * image
    return _autocorrelation(np.stack([sky, good]).astype(np.float32))


def _autocorrelation(images: NDArray, blur: NDArray | None = None) -> NDArray:
    """Of each image, at lags up to ``MAX_LAG``, after a Gaussian of each ``blur`` pixels."""
    ny, nx = (fft.next_fast_len(n + 2 * MAX_LAG + 1, True) for n in images.shape[-2:])
    power = np.abs(fft.rfft2(images, (ny, nx))) ** 2
    if blur is not None:
        k2 = (2 * math.pi) ** 2 * (fft.fftfreq(ny)[:, None] ** 2 + fft.rfftfreq(nx) ** 2)
        power = power * np.exp(-k2 * blur[:, None, None] ** 2)
    lags = np.arange(-MAX_LAG, MAX_LAG + 1)
    return fft.irfft2(power, (ny, nx))[:, lags[:, None], lags].astype(float)


def _templates(psf: NDArray, pixel_scale: float) -> NDArray:
    """Each xi, and a constant of either sign for the error of the sky's level: (n, lags, lags)."""
    shapes = _autocorrelation(psf[None], np.array(GALAXY_WIDTHS) / pixel_scale)
    shapes /= shapes.max((1, 2), keepdims=True)
    return np.concatenate([shapes, [np.ones_like(shapes[0]), -np.ones_like(shapes[0])]])


def _without_sources(covariance: NDArray, templates: NDArray, pixels: int) -> NDArray:
    """The noise's covariance, out to the shortest lag that leaves the rest explained."""
    ring = np.abs(np.indices(covariance.shape) - MAX_LAG).max(0)
    allowed = covariance[MAX_LAG, MAX_LAG] * max(NEGLIGIBLE, 4 / math.sqrt(pixels))
    for reach in range(MAX_REACH + 1):
        outside = ring > reach
        amplitudes, _ = optimize.nnls(templates[:, outside].T, covariance[outside])
        noise = covariance - np.tensordot(amplitudes, templates, 1)
        if np.abs(noise[outside]).max() <= allowed:
            break
    inside = slice(MAX_LAG - reach, MAX_LAG + reach + 1)
    return noise[inside, inside]
