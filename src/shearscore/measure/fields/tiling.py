"""Cut an image into cells, each of which is prepared by itself, with a border around it."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len

from shearscore.images.planes import Box
from shearscore.observations.canvas import Canvas
from shearscore.observations.observation import Observation

WIDEST, WIDEST_VARYING = 90.0, 30.0
"""A cell's side in arcsec, and that where the PSF may change quickly. It is taken at the cell's
centre."""
MAX_CELL_SIDE = 1024
STEADY_MAP = 1e-3
"""The most that a WCS's Jacobian, which turns the PSF onto the sky, may change across a cell."""


@dataclass(frozen=True)
class Cell:
    """It owns the sources in ``rows`` and ``columns`` of the image. Its *frame* is the square of
    ``size`` pixels that is prepared, which starts ``border`` pixels before those."""

    rows: slice
    columns: slice
    border: int
    size: int

    @property
    def origin(self) -> NDArray:
        """The (x, y) in the image of the frame's first pixel."""
        return np.array([self.columns.start, self.rows.start]) - self.border

    @property
    def centre(self) -> tuple[float, float]:
        x, y = ((each.start + each.stop - 1) / 2 for each in (self.columns, self.rows))
        return x, y

    def owned(self, margin: int = 0) -> Box:
        """In the frame."""
        rows, columns = (
            slice(self.border - margin, self.border + each.stop - each.start + margin)
            for each in (self.rows, self.columns)
        )
        return rows, columns

    def overlap(self, shape: tuple[int, ...]) -> tuple[Box, Box]:
        """The part of the frame that lies on the image: in the image, and in the frame."""
        start = self.origin[::-1]
        low, high = np.maximum(start, 0), np.minimum(start + self.size, shape)
        return _box(low, high), _box(low - start, high - start)

    def holds(self, position: NDArray, shape: tuple[int, ...]) -> NDArray:
        """For (x, y) in the image, (n, 2). A place just off the image goes to the nearest cell."""
        x, y = np.floor(position + 0.5).clip(0, np.array(shape[::-1]) - 1).T
        rows, columns = self.rows, self.columns
        return (rows.start <= y) & (y < rows.stop) & (columns.start <= x) & (x < columns.stop)


def tile_grid(bands: Sequence[Observation], border: float, length: float) -> list[list[Cell]]:
    """Rows of cells, by rising y. None straddles a seam of any band's PSF. ``border`` is in
    arcsec, and ``length`` is that of the estimator's ``Units``."""
    steady = min(each.psf.steady_side() for each in bands)
    seams = [[seam for each in bands for seam in each.psf.seams(axis)] for axis in range(2)]
    return _tile(bands[0].shape, bands[0].pixel_scale, steady, seams, border, length)


def tile_canvas(
    canvas: Canvas, images: Sequence[Observation], border: float, length: float
) -> list[list[Cell]]:
    """Likewise. They cannot follow the seams of a PSF, and so are small if there are any."""
    steady = math.inf
    for image, placement in zip(images, canvas.placements, strict=True):
        own = 0 if image.psf.seams(0) or image.psf.seams(1) else image.psf.steady_side()
        corners = placement.nearest(np.indices((3, 3)).reshape(2, -1).T / 2 * image.shape[::-1])
        change = np.ptp(placement.jacobian(corners), 0).max() / max(image.shape)
        own = min(own, STEADY_MAP / (change + 1e-12))
        steady = min(steady, own * image.pixel_scale / canvas.pixel_scale)
    return _tile(canvas.shape, canvas.pixel_scale, steady, [[], []], border, length)


def _tile(
    shape: tuple[int, ...],
    scale: float,
    steady: float,
    seams: Sequence[Sequence[int]],
    border: float,
    length: float,
) -> list[list[Cell]]:
    """``steady`` is the side, in pixels, of a square that one PSF can serve."""
    narrow, wide = WIDEST_VARYING / length / scale, WIDEST / length / scale
    widest = round(min(max(steady, narrow), wide, MAX_CELL_SIDE))
    rows, columns = (_split(*each, widest) for each in zip(shape, seams, strict=True))
    pixels = math.ceil(border / scale)
    longest = max(each.stop - each.start for each in (*rows, *columns))
    size = 2 * next_fast_len(math.ceil(longest / 2) + pixels, real=True)
    return [[Cell(row, column, pixels, size) for column in columns] for row in rows]


def _split(length: int, of_psfs: Sequence[int], widest: int) -> list[slice]:
    seams = {0, length, *(seam for seam in of_psfs if 0 < seam < length)}
    edges = [0]
    for start, stop in itertools.pairwise(sorted(seams)):
        parts = math.ceil((stop - start) / widest)
        edges += [start + (stop - start) * (i + 1) // parts for i in range(parts)]
    return [slice(*ends) for ends in itertools.pairwise(edges)]


def _box(low: NDArray, high: NDArray) -> Box:
    return slice(int(low[0]), int(high[0])), slice(int(low[1]), int(high[1]))
