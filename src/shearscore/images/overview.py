"""A first pass over an image: its level and its noise in each block, and a small copy of it."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from shearscore.images.image import Image, Patch
from shearscore.images.planes import Box, tiles

TILE, BLOCK, BIN = 512, 64, 4
"""In pixels: the side of what is read at once, of a block, and of a bin within a block."""
THUMBNAIL_SIDE = 768
"""The small copy has about this many bins along a side, at most."""
LEAST_USABLE = 0.25
"""A block with a smaller share of usable pixels takes the figures of the nearest that has."""
HALF_WIDTH = 1.28
"""In sigma: the width of the narrowest half of a sample of 256 normal values."""
CLIP, CLIPPED_MEAN = 2.0, 0.781
"""The mean of min(|z|, CLIP), for a standard normal z."""


@dataclass(frozen=True)
class Overview:
    """In counts at zero point 30. All but the thumbnail have one value for each block."""

    level: NDArray  # the mode of the bins, which is the sky
    sigma: NDArray  # of one pixel, from second differences
    smooth_sigma: NDArray  # that of white noise which would scatter the bins as much as they do
    stated: NDArray  # the root of the variance map's median, or 1 if there is none
    usable: NDArray  # whether the block has figures of its own
    thumbnail: NDArray  # the means of squares of ``step`` pixels, NaN where none is usable
    step: int

    @classmethod
    def of(cls, image: Image) -> Self:
        step = BIN * 2 ** max(0, math.ceil(math.log2(max(image.shape) / BIN / THUMBNAIL_SIDE)))
        step = min(step, TILE)
        figures = np.empty((4, *(math.ceil(n / BLOCK) for n in image.shape)), np.float32)
        thumbnail = np.empty([math.ceil(n / step) for n in image.shape], np.float32)
        for box in tiles(image.shape, TILE):
            patch = image.read(*box)
            pixels = np.where(patch.bad, np.float32(np.nan), patch.pixels)
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                bins = binned(pixels, BIN)
                level, width = _levels(in_blocks(bins, BLOCK // BIN))
                bends = (pixels[:, 4:] + pixels[:, :-4] - 2 * pixels[:, 2:-2]) / math.sqrt(6)
                sigma = robust_sigma(in_blocks(_with_nan(bends, pixels.shape), BLOCK))
                thumbnail[scaled(box, step)] = binned(bins, step // BIN)
            figures[:, *scaled(box, BLOCK)] = (
                level,
                sigma,
                BIN * width / HALF_WIDTH,
                _stated(patch, level.shape),
            )
        usable = np.isfinite(figures).all(0)
        level, *noises = (filled(each, usable) for each in figures)
        sigma, smooth_sigma, stated = map(_smoothed, noises)
        return cls(level, sigma, smooth_sigma, stated, usable, thumbnail, step)

    @cached_property
    def stated_over_seen(self) -> float:
        return float(np.median(self.stated / self.sigma.clip(1e-30)))

    def at(self, mesh: NDArray, x: NDArray, y: NDArray) -> NDArray:
        """The values of one of the blocks' figures at these pixels."""
        row, column = (np.asarray(each + 0.5, int) // BLOCK for each in (y, x))
        return mesh[row.clip(0, len(mesh) - 1), column.clip(0, mesh.shape[1] - 1)]


def under(mesh: NDArray, box: Box, side: int = BLOCK) -> NDArray:
    """A mesh of blocks of ``side`` pixels, interpolated to each pixel of ``box``: float32."""
    weights = []
    for count, part in zip(mesh.shape, box, strict=True):
        place = ((np.arange(part.start, part.stop) + 0.5) / side - 0.5).clip(0, count - 1)
        near = np.arange(int(place[0]), math.ceil(place[-1]) + 1)
        weights.append((near, (1 - np.abs(place[:, None] - near)).clip(0).astype(np.float32)))
    (rows, in_y), (columns, in_x) = weights
    return in_y @ mesh[np.ix_(rows, columns)].astype(np.float32) @ in_x.T


def scaled(box: Box, step: int) -> Box:
    """The squares of ``step`` pixels that cover a box."""
    rows, columns = (slice(each.start // step, -(-each.stop // step)) for each in box)
    return rows, columns


def in_blocks(pixels: NDArray, side: int) -> NDArray:
    """(ny, nx) -> (blocks_y, blocks_x, side^2), with NaN past the edges."""
    ny, nx = (math.ceil(n / side) for n in pixels.shape)
    whole = _with_nan(pixels, (ny * side, nx * side))
    return whole.reshape(ny, side, nx, side).swapaxes(1, 2).reshape(ny, nx, -1)


def binned(pixels: NDArray, step: int) -> NDArray:
    """The mean of the values that are not NaN, in each square of ``step`` pixels."""

    def sums(values: NDArray) -> NDArray:
        rows = reduce(np.add, (values[i::step] for i in range(step)))
        return reduce(np.add, (rows[:, i::step] for i in range(step)))

    whole = _with_nan(pixels, tuple(step * math.ceil(n / step) for n in pixels.shape))
    if not (missing := np.isnan(whole)).any():
        return sums(whole) / step**2
    with np.errstate(invalid="ignore"):
        return sums(np.where(missing, np.float32(0), whole)) / sums((~missing).astype(np.float32))


def robust_sigma(values: NDArray) -> NDArray:
    """Along the last axis, of values about 0 of which some are NaN and some are outliers."""
    size = np.abs(values)
    missing = np.isnan(size)
    count = size.shape[-1] - missing.sum(-1, keepdims=True)
    few = np.sort(size[..., :: max(1, size.shape[-1] // 67)])
    middle = np.isfinite(few).sum(-1, keepdims=True) // 2
    sigma = np.take_along_axis(few, middle.clip(max=few.shape[-1] - 1), -1) / 0.6745
    size[missing] = 0
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(2):
            mean = np.minimum(size, CLIP * sigma).sum(-1, keepdims=True) / count
            sigma = (mean / CLIPPED_MEAN).astype(np.float32)
    return np.where(count > 0, sigma, np.nan)[..., 0]


def filled(mesh: NDArray, known: NDArray) -> NDArray:
    """Each value that is not known takes the nearest that is, or 0."""
    if known.all() or not known.any():
        return np.where(known, mesh, 0)
    return mesh[tuple(ndimage.distance_transform_edt(~known, None, False, True))]


def _levels(blocks: NDArray) -> tuple[NDArray, NDArray]:
    """The middle of each block's narrowest half, and that half's width."""
    ordered = np.sort(blocks)
    count = np.isfinite(ordered).sum(-1, keepdims=True)
    first = np.arange(blocks.shape[-1] // 2)
    widths = np.take_along_axis(ordered, (first + count // 2).clip(max=len(first) * 2 - 1), -1)
    widths = np.nan_to_num(widths - ordered[..., : len(first)], nan=np.inf, posinf=np.inf)
    start = widths.argmin(-1)[..., None]
    level = np.take_along_axis(ordered, start + count // 4, -1)
    enough = count >= min(LEAST_USABLE * blocks.shape[-1], max(count.max(), 4))
    level = np.where(enough, level, np.nan)
    return level[..., 0], widths.min(-1)


def _stated(patch: Patch, blocks: tuple[int, ...]) -> NDArray:
    if patch.variance is None:
        return np.ones(blocks)
    few = in_blocks(np.where(patch.bad, np.nan, patch.variance)[::8, ::8], BLOCK // 8)
    return np.sqrt(np.ma.median(np.ma.masked_invalid(few), 2).filled(np.nan))


def _smoothed(mesh: NDArray) -> NDArray:
    return ndimage.median_filter(mesh, 3, mode="nearest")


def _with_nan(pixels: NDArray, shape: tuple[int, ...]) -> NDArray:
    if pixels.shape == shape:
        return pixels
    whole = np.full(shape, np.nan, pixels.dtype)
    whole[: pixels.shape[0], : pixels.shape[1]] = pixels
    return whole
