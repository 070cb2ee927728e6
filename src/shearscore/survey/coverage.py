"""How far each place on the sky lies inside the part of an image that can be measured."""

import base64
import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray
from scipy import ndimage

from shearscore.images.projection import of_header
from shearscore.measure.fields.arrangement import Arrangement
from shearscore.measure.fields.tiling import Cell
from shearscore.observations.canvas import Placement
from shearscore.observations.observation import Observation
from shearscore.survey.footprints import Footprint

BLOCK = 1.6
"""In arcsec. Blank areas are mapped in squares of this side, or larger ones on a vast image."""
MAX_BLOCKS = 2048
CLEAR = 8.0
"""In arcsec. A blank area further than this does a source no harm."""
STEPS = 255
"""In which a distance of up to ``CLEAR`` is stored."""
PIXELS_AT_ONCE = 2**20


def describe(images: Arrangement, unusable: Sequence[Cell]) -> dict[str, Any] | None:
    """What ``Coverage`` needs, as JSON holds it. None if the images have no place on the sky."""
    projection, shape, scale = images.projection, images.shape, images.pixel_scale
    if projection is None or projection.wcs is None:
        return None
    block = max(round(BLOCK / scale), math.ceil(max(shape) / MAX_BLOCKS), 1)
    blank = np.zeros([math.ceil(n / block) for n in shape], bool)
    for band in images.bands:
        seen = np.zeros_like(blank)
        for number in band:
            image, canvas = images.readers[number].observation, images.canvas
            if canvas:
                seen |= _mostly_seen(image, canvas.placements[number], block, blank.shape)
            else:
                seen |= ~_mostly_bad(image, block)
        blank |= ~seen
    distance = np.full(blank.shape, CLEAR)
    if blank.any():
        distance = (ndimage.distance_transform_edt(~blank) - 0.5) * block * scale
    steps = np.round(distance.clip(0, CLEAR) / CLEAR * STEPS).astype(np.uint8)
    return {
        "wcs": projection.wcs.to_header_string(relax=True),
        "shape": shape,
        "pixel_scale": scale,
        "unusable": [
            [c.columns.start, c.columns.stop, c.rows.start, c.rows.stop] for c in unusable
        ],
        "block": block,
        "to_blank": base64.b64encode(zlib.compress(steps.tobytes(), 1)).decode(),
    }


def _mostly_bad(band: Observation, block: int) -> NDArray:
    """For each block."""
    ny, nx = band.shape
    height = block * max(1, PIXELS_AT_ONCE // (nx * block))
    strips = []
    for start in range(0, ny, height):
        bad = band.read(slice(start, start + height), slice(None)).bad
        bad = np.pad(bad, [(0, -n % block) for n in bad.shape], "edge")
        by_rows = bad.reshape(-1, block, bad.shape[1]).sum(1, np.int32)
        strips.append(by_rows.reshape(len(by_rows), -1, block).sum(2) > block**2 / 2)
    return np.concatenate(strips)


def _mostly_seen(
    image: Observation, placement: Placement, block: int, shape: tuple[int, ...]
) -> NDArray:
    """For each block of a canvas, from the image's own smaller ones that fall in it."""
    step = max(1, block // 3)
    good = ~_mostly_bad(image, step)
    rows, columns = (slice(step // 2, step * n, step) for n in good.shape)
    area = step**2 * abs(np.linalg.det(placement.jacobian(np.zeros((1, 2)))[0]))
    seen = np.zeros(shape)
    for start in range(0, len(good), height := max(1, PIXELS_AT_ONCE // good.shape[1])):
        some = slice(rows.start + step * start, min(rows.stop, step * (start + height)), step)
        x, y = (placement.of_box((some, columns))[:, good[start : start + height]] + 0.5) // block
        np.add.at(
            seen, (y.clip(0, shape[0] - 1).astype(int), x.clip(0, shape[1] - 1).astype(int)), area
        )
    return seen > block**2 / 2


class Coverage:
    def __init__(self, described: dict[str, Any]) -> None:
        projection = of_header(fits.Header.fromstring(described["wcs"]))
        assert projection is not None
        self.projection, self.shape = projection, tuple(described["shape"])
        self.footprint = Footprint.of(projection, self.shape)
        self.pixel_scale, self._block = described["pixel_scale"], described["block"]
        self._unusable = described["unusable"]
        steps = np.frombuffer(zlib.decompress(base64.b64decode(described["to_blank"])), np.uint8)
        self._steps = steps.reshape([math.ceil(n / self._block) for n in self.shape])

    def clearance(self, ra: NDArray, dec: NDArray) -> NDArray:
        return self.clearance_at(*self.projection.pixel(ra, dec, self.shape))

    def clearance_at(self, x: NDArray, y: NDArray) -> NDArray:
        """In arcsec: the distance to the edge, or to a blank area if that is nearer and within
        ``CLEAR``. It is 0 where the image is blank or a cell unusable, and negative off it."""
        ny, nx = self.shape
        to_edge = self.pixel_scale * (0.5 + np.min([x, nx - 1 - x, y, ny - 1 - y], 0))
        row, column = (
            np.nan_to_num(each + 0.5).clip(0, n - 1).astype(int) for each, n in ((y, ny), (x, nx))
        )
        steps = self._steps[row // self._block, column // self._block]
        to_blank = np.where(steps < STEPS, steps * (CLEAR / STEPS), np.inf)
        for left, right, bottom, top in self._unusable:
            to_blank[(left <= column) & (column < right) & (bottom <= row) & (row < top)] = 0
        return np.where(np.isfinite(to_edge), np.minimum(to_edge, to_blank), -np.inf)
