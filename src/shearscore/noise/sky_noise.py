"""The level and the correlation of an image's noise, from the sky between its sources.

That sky is never empty: galaxies too faint to mask add several percent to its variance. But they
have passed through the PSF, so a high difference along y removes them, and leaves the noise's
correlation along x as it was. The same goes for the other axis. The correlation is taken to be the
product of those two, as it is for an image that was resampled along its axes.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import linalg, ndimage, stats
from torch import Tensor

from shearscore.images.image import Image
from shearscore.images.planes import Box
from shearscore.images.sample import PixelStatistics

SIDE = 256
"""Of each box that is read."""
DIFFERENCE = 3
"""The order of the difference."""
MAX_LAG = 7
SMOOTHING, THRESHOLD = 1.0, 5.0
"""Sources are masked where the mean over a square of this many arcsec stands out by this many times
its scatter, and half as far again around."""
SMOOTHING_PIXELS = (3, 11)
"""The square's least and greatest side. Far finer or coarser pixels go with another seeing."""
SIGNIFICANT = 4.5
"""In sigma. The correlation ends at the last lag that is so far from 0."""
MIN_PIXELS = 200


class SkyNoise(NamedTuple):
    sigma: float  # in counts; or, if the image has a variance map, in units of that map's root
    correlation: Tensor | None  # as ``pixel_noise`` has it
    pixels: int  # from which they come


def measure_sky_noise(image: Image, boxes: int) -> SkyNoise | None:
    """From up to ``boxes`` squared parts of the image. None if they hold too little sky."""
    images = [_read(image, box) for box in _boxes(image.shape, boxes)]
    usable = sum(np.count_nonzero(np.isfinite(each)) for each in images)
    if usable >= MIN_PIXELS and not PixelStatistics.of([each[::8] for each in images], None).noisy:
        return SkyNoise(0.0, None, usable)
    skies = [_without_sources(each, image.pixel_scale) for each in images]
    # For x and then y: the sums of products at each lag, and their numbers.
    sums, counts = np.sum([[_lag_sums(sky), _lag_sums(sky.T)] for sky in skies], 0).swapaxes(0, 1)
    if (pixels := round(counts.min())) < MIN_PIXELS or not sums[:, 0].all():
        return None
    covariance = sums / counts
    along = covariance / covariance[:, :1]
    # Differencing leaves about half as many independent pixels.
    strong = np.abs(along).max(0) > SIGNIFICANT * math.sqrt(2 / pixels)
    reach = int(np.flatnonzero(strong).max())
    if 0 < reach < MAX_LAG:  # resampling leaves a tail of alternating signs, which sums to this
        reach += 1
        along[:, reach] /= 2
    along[:, reach + 1 :] = 0
    # A difference with the weights h has the variance sigma^2 h C h, with C that of its own axis.
    h = np.diff(np.eye(DIFFERENCE + 1), DIFFERENCE)[:, 0]
    gains = [h @ linalg.toeplitz(each[: len(h)]) @ h for each in along[::-1]]
    if min(gains) <= 0:
        return None
    in_x, in_y = (np.concatenate([each[reach:0:-1], each[: reach + 1]]) for each in along)
    correlation = torch.tensor(np.outer(in_y, in_x)).float() if reach else None
    return SkyNoise(math.sqrt(np.mean(covariance[:, 0] / gains)), correlation, pixels)


def _boxes(shape: tuple[int, ...], most: int) -> list[Box]:
    def along(length: int) -> list[slice]:
        count = min(most, math.ceil(length / SIDE))
        side = min(SIDE, length // count)
        starts = [(2 * i + 1) * length // (2 * count) - side // 2 for i in range(count)]
        return [slice(max(start, 0), start + side) for start in starts]

    return list(itertools.product(along(shape[0]), along(shape[1])))


def _read(image: Image, box: Box) -> NDArray:
    patch = image.read(*box)
    pixels = np.where(patch.bad, np.nan, patch.pixels)
    if patch.variance is None:
        return pixels
    if not patch.bad.all():  # a sky that is still in would take on the map's pattern
        pixels = pixels - np.median(pixels[~patch.bad])
    return pixels / np.sqrt(np.where(patch.bad, 1, patch.variance))


def _without_sources(image: NDArray, pixel_scale: float) -> NDArray:
    if not (good := np.isfinite(image)).any():
        return image
    side = int(np.clip(2 * round(SMOOTHING / pixel_scale / 2) + 1, *SMOOTHING_PIXELS))
    smooth = ndimage.uniform_filter(np.where(good, image - np.median(image[good]), 0), side)
    # Sources only add light, so the scatter comes from the lower half.
    low, middle = np.quantile(smooth[good][::3], [stats.norm.cdf(-1), 0.5])
    sources = np.abs(smooth - middle) > THRESHOLD * (middle - low)
    return np.where(ndimage.maximum_filter(sources, side), np.nan, image)


def _lag_sums(sky: NDArray) -> NDArray:
    """Along the rows, of the differences between them: (sums and counts, MAX_LAG + 1)."""
    differences = np.diff(sky, DIFFERENCE, 0).astype(float)
    good = np.isfinite(differences)
    padded = np.pad([np.where(good, differences, 0), good], ((0, 0), (0, 0), (0, MAX_LAG)))
    flat = padded.reshape(2, -1)
    return np.array(
        [[each[lag:] @ each[: len(each) - lag] for lag in range(MAX_LAG + 1)] for each in flat]
    )
