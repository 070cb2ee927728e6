"""How much of the light under a source is masked, and where that is too much to measure it.

The cuts here depend on a source's place alone, so they have no response to shear.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from shearscore.clean import holes
from shearscore.conventions import Flag
from shearscore.measure.fields.frames import PreparedBands
from shearscore.measure.fields.tiling import Cell

CLEARANCE = 4.0
"""In sigma, the shapelet scale: how far a source must lie from the image's edge, and from the
middle of a hole's taper."""
MAX_FRACTION = 0.2
"""One bad column through a source's centre masks 0.15 of it, at 0.2" pixels."""
MAX_THICK_FRACTION = 0.02
"""Of thick defects, whose filling is far poorer."""


def hole_clearance(sigma: float, hole_scale: float) -> float:
    """How far a source must lie from a hole, in the lengths of ``holes``."""
    return holes.TAPER / 2 + CLEARANCE * sigma * hole_scale


def place_flags(
    cell: Cell, shape: tuple[int, ...], distance: NDArray | None, sigma: float, hole_scale: float
) -> NDArray:
    """For a source at each pixel of the frame, in an image of ``shape``. ``distance`` is to the
    nearest hole, or None if there is none."""
    flags = np.full((cell.size, cell.size), Flag.EDGE, np.int32)
    edge, start = math.ceil(CLEARANCE * sigma - 0.5), cell.origin[::-1]
    rows, columns = (
        slice(max(0, edge - first), max(0, n - edge - first))
        for n, first in zip(shape, start, strict=True)
    )
    flags[rows, columns] = 0
    if distance is not None:
        flags[distance < hole_clearance(sigma, hole_scale)] |= Flag.MASKED
    return flags


class MaskedShare:
    """For a cell, whose bands have these ``weights``. Positions are (x, y) in its frame, (n, 2).
    ``sigma`` is the shapelet scale, in pixels."""

    def __init__(
        self, cell: Cell, prepared: PreparedBands, weights: Sequence[float], sigma: float
    ) -> None:
        self._cell, self._flags = cell, prepared.flags
        self._fraction = np.zeros((cell.size, cell.size), np.float32)
        bad, thick = (
            sum(np.float32(w) * each for w, each in zip(weights, masks, strict=True) if each.any())
            for masks in zip(*((each.bad, each.thick) for each in prepared.bands), strict=True)
        )
        if prepared.blanked is not None:
            bad = np.maximum(bad, prepared.blanked)
        if np.ndim(bad):
            self._fraction = ndimage.gaussian_filter(bad, sigma)
            self._flag(self._fraction > MAX_FRACTION)
        if np.ndim(thick):
            self._flag(ndimage.gaussian_filter(thick, sigma) > MAX_THICK_FRACTION)

    def _flag(self, where: NDArray) -> None:
        self._flags[where] |= Flag.MASKED

    def fraction(self, position: NDArray) -> NDArray:
        """The share of interpolated or blanked pixels, under a Gaussian weight of sigma."""
        return self._fraction[self._pixel(position)].astype(float).clip(0, 1)

    def flags(self, position: NDArray) -> NDArray:
        return self._flags[self._pixel(position)]

    def usable_pixels(self) -> int:
        """Those that the cell owns, and at which a source is not flagged."""
        return int(np.count_nonzero(self._flags[self._cell.owned()] == 0))

    @staticmethod
    def _pixel(position: NDArray) -> tuple[NDArray, NDArray]:
        x, y = np.floor(position + 0.5).astype(int).T
        return y, x
