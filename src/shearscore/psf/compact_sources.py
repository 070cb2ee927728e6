"""The bright, compact sources of an image, with the moments by which stars are told among them.

The moments are Gauss-Hermite coefficients b[i, j], of order i along x and j along y, under a round
weight of width sigma. That is moved and widened until it matches the source, which is when
b[1, 0] = b[0, 1] = b[2, 0] + b[0, 2] = 0. Then

    g1 = (b[2, 0] - b[0, 2]) / (sqrt(2) b[0, 0])        g2 = b[1, 1] / b[0, 0]

These, ln(sigma) and the four of third order each have a noise of 1 / snr.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from shearscore.images.image import Image
from shearscore.images.overview import TILE, Overview, under
from shearscore.images.planes import Box, tiles, widened

HALF = 14
"""A cut-out reaches this many pixels from its peak."""
SIGMA_RANGE = (0.62, 7.0)
"""In pixels. Anything sharper is a defect, since a PSF must be 1.5 pixels across."""
FWHM_PER_SIGMA = 2.1
"""For a PSF of the ground. It is 2.35 for a Gaussian."""
THRESHOLD = 8.0
"""A peak is this many times a pixel's noise, after smoothing over 3 x 3 pixels."""
NOISE_FLOOR = 1e-5
"""An image without noise is taken to have this share of its brightest part."""
MAX_SOURCES = 20_000
"""The faintest are dropped beyond this, so that memory does not grow with the image."""
MAX_ELLIPTICITY = 0.25
FLAT_TOP = 0.35
"""The ``flatness`` of a saturated star is over this. That of a Gaussian is 0.15."""
STEPS = 9
LOG_SIZE, G1, G2 = range(3)
"""The first of ``CompactSources.moments``."""
SIZE_AND_SHAPE = slice(3)


class CompactSources(NamedTuple):
    x: NDArray
    y: NDArray
    moments: NDArray  # (n, 7): ln(sigma / pixel), g1, g2, and those of third order
    flux: NDArray  # of a Gaussian that matches, in counts
    snr: NDArray
    peak: NDArray  # the brightest pixel above the sky
    flatness: NDArray  # the pixels over 0.9 of the peak, over those over half of it

    def take(self, which: NDArray) -> "CompactSources":
        return CompactSources(*(each[which] for each in self))

    @classmethod
    def join(cls, parts: "list[CompactSources]") -> "CompactSources":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def round_and_resolved(self) -> NDArray:
        size, g1, g2 = self.moments.T[:3]
        low, high = np.log(SIGMA_RANGE)
        return (size > low) & (size < high) & (np.hypot(g1, g2) < MAX_ELLIPTICITY)


def find_compact_sources(image: Image, overview: Overview) -> CompactSources:
    """Those that have no bad pixel in their core."""
    floor = NOISE_FLOOR * np.nan_to_num(overview.thumbnail - np.median(overview.level)).max()
    noise = np.maximum(overview.smooth_sigma, 0 if image.statistics.noisy else floor)
    found: list[CompactSources] = []
    for box in tiles(image.shape, TILE):
        found.append(_in_tile(image, overview, noise, box))
        if sum(len(each.x) for each in found) > 2 * MAX_SOURCES:
            found = [_brightest(found)]
    return _brightest(found)


def moments_of(cutouts: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Of square images (n, side, side) that peak near their middle: the centres' (x, y) from that
    middle, the moments, and b[0, 0]."""
    count, side, _ = cutouts.shape
    pixels = np.arange(side, dtype=np.float32) - (side - 1) / 2
    centre, sigma = np.zeros((count, 2), np.float32), np.full(count, 2, np.float32)
    for _ in range(STEPS):
        u = (pixels - centre[..., None]) / sigma[:, None, None]
        weight = np.exp(-u * u / 2) / np.sqrt(np.float32(math.sqrt(math.pi)) * sigma)[:, None, None]
        hermite = [1, u * 2**0.5, (2 * u * u - 1) / 2**0.5, (2 * u * u - 3) * u / 3**0.5]
        in_x, in_y = np.stack([weight * each for each in hermite], 2).swapaxes(0, 1)
        sums = in_x @ (in_y @ cutouts).swapaxes(1, 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            b = np.nan_to_num(sums / np.abs(sums[:, :1, :1]), nan=1, posinf=1, neginf=-1)
        shift = 2**0.5 * sigma[:, None] * np.stack([b[:, 1, 0], b[:, 0, 1]], 1)
        growth = (b[:, 2, 0] + b[:, 0, 2]) / 2**0.5
        centre = (centre + shift.clip(-1, 1)).clip(-3, 3)
        sigma = (sigma * np.exp(1.1 * growth.clip(-0.5, 0.5))).clip(0.4, 8)
    g1, g2 = (b[:, 2, 0] - b[:, 0, 2]) / 2**0.5, b[:, 1, 1]
    moments = np.stack([np.log(sigma), g1, g2, b[:, 3, 0], b[:, 2, 1], b[:, 1, 2], b[:, 0, 3]], 1)
    settled = (np.abs(growth) < 0.01) & (np.abs(shift).max(1, initial=0) < 0.05)
    return centre.astype(float), moments.astype(float), np.where(settled, sums[:, 0, 0], np.nan)


def moments_of_pictures(pictures: Sequence[NDArray]) -> NDArray:
    """Of PSFs of any size and centring. They are NaN for one that is missing."""
    cutouts = np.zeros((len(pictures), 2 * HALF + 1, 2 * HALF + 1), np.float32)
    known = np.array([np.isfinite(each).all() for each in pictures], bool)
    for i in np.flatnonzero(known):
        y, x = np.unravel_index(pictures[i].argmax(), pictures[i].shape)
        padded = np.pad(pictures[i] / pictures[i].sum(), HALF)
        cutouts[i] = padded[y : y + 2 * HALF + 1, x : x + 2 * HALF + 1]
    return np.where(known[:, None], moments_of(cutouts)[1], np.nan)


def _in_tile(image: Image, overview: Overview, noise: NDArray, box: Box) -> CompactSources:
    outer, inner = widened(box, HALF, image.shape)
    patch = image.read(*outer)
    spare = [
        (HALF - part.start, HALF - (n - part.stop))
        for part, n in zip(inner, patch.bad.shape, strict=True)
    ]
    sky = np.where(patch.bad, np.float32(0), patch.pixels - under(overview.level, outer))
    pixels, bad = np.pad(sky, spare), np.pad(patch.bad, spare, constant_values=True)
    row, column = _peaks(pixels, THRESHOLD * under(noise, box))
    side = 2 * HALF + 1
    cutouts, masks = (
        sliding_window_view(each, (side, side))[row, column] for each in (pixels, bad)
    )
    centre, moments, height = moments_of(cutouts)
    x, y = column + box[1].start + centre[:, 0], row + box[0].start + centre[:, 1]
    sigma = np.exp(moments[:, LOG_SIZE])
    radius = np.hypot(*np.indices((side, side)) - HALF)
    clear = ~(masks & (radius < 3.5 * sigma[:, None, None])).any((1, 2))
    core = np.where(radius < 3.5, cutouts, 0)
    peak = core.max((1, 2), initial=0)
    top, upper = ((cutouts > share * peak[:, None, None]).sum((1, 2)) for share in (0.9, 0.5))
    with np.errstate(divide="ignore", invalid="ignore"):
        snr = height / overview.at(noise, x, y)
    flux = 2 * math.sqrt(math.pi) * sigma * height
    # A cosmic ray may be flat too, and is narrow.
    broad = cutouts[:, HALF - 1 : HALF + 2, HALF - 1 : HALF + 2].mean((1, 2)) > 0.8 * peak
    flatness = np.where((top > 8) & broad, top / upper.clip(1), 0)
    found = CompactSources(x, y, moments, flux, snr, peak, flatness)
    sound = np.isfinite(snr) & (snr > 0) & (np.abs(centre).max(1, initial=0) < 2)
    # A bleed keeps the moments from settling, and its flat top is still wanted.
    return found._replace(snr=np.where(sound, snr, 0)).take(clear & (sound | (flatness > FLAT_TOP)))


@np.errstate(over="ignore", invalid="ignore")
def _peaks(pixels: NDArray, threshold: NDArray) -> tuple[NDArray, NDArray]:
    """The rows and columns of the maxima, counted from inside the margin of ``HALF``."""
    near = pixels[HALF - 2 : 2 - HALF, HALF - 2 : 2 - HALF]
    rows = near[2:] + near[:-2] + 2 * near[1:-1]
    smooth = rows[:, 2:] + rows[:, :-2] + 2 * rows[:, 1:-1]
    row, column = np.nonzero(smooth[1:-1, 1:-1] > 16 * threshold)
    around = sliding_window_view(smooth, (3, 3))[row, column].reshape(-1, 9)
    highest = around.argmax(1) == 4 if len(row) else np.zeros(0, bool)
    return row[highest], column[highest]


def _brightest(parts: list[CompactSources]) -> CompactSources:
    sources = CompactSources.join(parts)
    return sources.take(np.sort(np.argsort(-sources.snr, kind="stable")[:MAX_SOURCES]))
