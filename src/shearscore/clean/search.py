"""One pass over an image for the defects that its mask does not list, a tile at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from shearscore.clean.bright_stars import NEARLY_FULL, Discs
from shearscore.clean.columns import find_columns
from shearscore.clean.defects import Defect, DefectMap
from shearscore.clean.sharp import find_sharp
from shearscore.clean.trails import find_trails
from shearscore.images.image import Image, Patch
from shearscore.images.overview import BLOCK, TILE, Overview, binned, scaled, under
from shearscore.images.planes import Box, tiles

MARGIN = 8
WILD = 25.0
"""A variance is wild if it is this many times what the pixels about it show, or a ``WILD`` times
smaller share. A source's own photons may raise it by twice its height, in sigma."""
MAX_COUNTS = 1e10
"""A pixel past this, which is magnitude 5, is a sentinel. Its rounding would swamp a whole cell."""


class Search(NamedTuple):
    """What to look for."""

    leak: NDArray | None  # that of ``sharp``. With None, only the next are masked
    saturation: float | None  # in counts, as the image holds them with its sky
    plateau: float | None  # the same above the sky, as the stars show it
    discs: Discs | None

    def __call__(self, image: Image, overview: Overview) -> DefectMap:
        defects, thumbnail = DefectMap(image.shape), overview.thumbnail.copy()
        for tile in tiles(image.shape, TILE):
            outer, inner = _surroundings(tile, image.shape)
            patch = image.read(*outer)
            bad, level = patch.bad.copy(), under(overview.level, outer)
            for kind, where in self._in_tile(image, overview, outer, patch, level, bad):
                defects.add(tile, kind, (where & ~patch.bad)[inner])
                bad |= where
            if self.leak is not None:
                left = np.where(bad, np.float32(np.nan), patch.pixels - level)[inner]
                left /= _sigma(overview, tile)
                thumbnail[scaled(tile, overview.step)] = binned(left, overview.step)
        for trail in [] if self.leak is None else find_trails(thumbnail, overview.step):
            for tile in tiles(image.shape, TILE):
                wider = trail._replace(half_width=trail.half_width + BLOCK)
                if wider.covers(scaled(tile, BLOCK // 4), BLOCK // 4).any():
                    defects.add(tile, Defect.STREAK, trail.covers(tile))
        return defects

    def _in_tile(
        self, image: Image, overview: Overview, box: Box, patch: Patch, level: NDArray, bad: NDArray
    ) -> Iterator[tuple[Defect, NDArray]]:
        """Each search sees in ``bad`` what the earlier ones have found."""
        pixels = patch.pixels - level
        if self.discs:
            yield Defect.BRIGHT_OBJECT, self.discs.cover(box)
        full = np.zeros_like(bad)
        if self.saturation:
            full |= patch.pixels + image.sky_under(box) >= NEARLY_FULL * self.saturation
        if self.plateau:
            full |= pixels >= NEARLY_FULL * self.plateau
        if full.any():
            # A single pixel is a hot one, and has no wings to mask.
            full &= ndimage.uniform_filter(pixels.clip(-1e30, 1e30) * ~bad, 3) > 0.3 * pixels
            yield Defect.SAT, ndimage.maximum_filter(full & ~bad, 3)
        if self.leak is None:
            return
        sigma = _sigma(overview, box)
        if patch.variance is not None:
            ratio = patch.variance / (overview.stated_over_seen * sigma) ** 2
            height = np.nan_to_num(np.abs(pixels) / sigma)
            yield Defect.NO_DATA, (ratio > WILD + 2 * height) | (ratio < WILD**-2)
            # A pixel that is said to be noisier than those about it is given that much more room.
            sigma = sigma * np.sqrt(np.where(bad, 1, ratio).clip(1, WILD))
        yield Defect.CR, ~(np.abs(pixels) < MAX_COUNTS)
        yield Defect.COLUMN, find_columns(np.where(bad, np.float32(0), pixels))
        yield Defect.CR, find_sharp(np.where(bad, np.float32(0), pixels), bad, sigma, self.leak)


def _surroundings(tile: Box, shape: tuple[int, ...]) -> tuple[Box, Box]:
    """The box that is searched for a tile, and the tile's place in it. A narrow tile at the image's
    edge could not show a column by itself, and so takes in more of its neighbour."""
    rows, columns = (
        slice(max(min(part.start, part.stop - TILE // 2) - MARGIN, 0), min(part.stop + MARGIN, n))
        for part, n in zip(tile, shape, strict=True)
    )
    inner_rows, inner_columns = (
        slice(part.start - outer.start, part.stop - outer.start)
        for part, outer in zip(tile, (rows, columns), strict=True)
    )
    return (rows, columns), (inner_rows, inner_columns)


def _sigma(overview: Overview, box: Box) -> NDArray:
    """It is never 0, as it would be where the image is filled with one value."""
    return under(overview.sigma, box).clip(1e-3 * overview.sigma.max() or 1)
