"""Stamps cut from an observation, each with the PSF and the noise of its own place."""

import math
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from shearscore.catalog.chunks import Catalog
from shearscore.conventions import SIDE_RANGE
from shearscore.errors import InputError, check_range, note
from shearscore.images import no_data
from shearscore.images.stamp_set import Losses, StampSet, on_sky, sigma_of, stacks
from shearscore.images.stamps import StampArrays, numeric
from shearscore.measure.stamps.positions import pixel_positions
from shearscore.observations.observation import Observation

STAMP_WIDTH, NARROW_WIDTH = 12.8, 6.4
"""A cut-out's default side in arcsec, and that in an image which is too small for it."""


def cut_stamps(
    observation: Observation,
    positions: Any,
    stamp_size: int | None = None,
    frame: str | None = None,
    origin: str | None = None,
) -> StampSet:
    """``positions`` is a table, or (n, 2) of x and y."""
    turned = on_sky(frame, observation.projection is not None, observation.name)
    table = _table(positions)
    centres = pixel_positions(table, observation, origin)
    if len(unplaced := np.flatnonzero(~np.isfinite(centres).all(0))):
        note(
            f"{len(unplaced)} rows have no position, or one far from the image, and are flagged; "
            f"the first is row {unplaced[0]}, counted from 0"
        )
    cutter = _Cutter(observation, centres, _size(observation, stamp_size))
    stamps, sigmas = stacks((table.length, cutter.size, cutter.size), cutter.read)
    # A stamp off the image is flagged, and neither the WCS nor the PSF may hold there.
    x, y = np.nan_to_num(centres).clip(0, np.array(observation.shape[::-1])[:, None] - 1)
    arrays = StampArrays(
        stamps,
        observation.psf.stack(x, y),
        observation.pixel_scale,
        sigmas if observation.has_variance else observation.noise_sigma,
        observation.zero_point,
        observation.correlation,
    )
    projection = observation.projection

    def places(rows: slice) -> dict[str, NDArray]:
        found = dict(zip("xy", centres[:, rows], strict=True))
        if projection and projection.wcs:
            world = projection.position(*centres[:, rows])
            found |= {"ra": world.ra.deg, "dec": world.dec.deg}
        return found

    def jacobian(rows: slice) -> NDArray:
        assert projection is not None
        return projection.jacobian(x[rows], y[rows])

    return StampSet(
        observation.name, arrays, cutter.losses, table, jacobian if turned else None, places
    )


def _table(positions: Any) -> Catalog:
    if positions is None or isinstance(positions, str | os.PathLike):
        raise InputError(
            f"positions is {positions!r}; give (n, 2) of x and y, or a table, such as "
            "shearscore.read_catalog gives for a file"
        )
    is_array = isinstance(positions, np.ndarray) and not positions.dtype.names
    if not (is_array or isinstance(positions, list | tuple | Tensor)):
        return Catalog.of(positions)
    pairs = np.ma.filled(np.atleast_2d(numeric("positions", positions)).astype(float), np.nan)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise InputError(f"positions has shape {pairs.shape}; give (n, 2), with x and then y")
    return Catalog.of({"x": pairs[:, 0], "y": pairs[:, 1]})


def _size(observation: Observation, given: int | None) -> int:
    if given is not None:
        if not check_range("--stamp-size", given, *SIDE_RANGE).is_integer():
            raise InputError(f"the stamp size is {given}; give a whole number of pixels")
        return int(given)
    size = 2 * round(STAMP_WIDTH / observation.pixel_scale / 2)
    if 2 * size > min(observation.shape):
        size = math.ceil(NARROW_WIDTH / observation.pixel_scale)
        note(f'{observation.name} is small, so stamps are {NARROW_WIDTH}" or {size} pixels across')
    return size


class _Cutter:
    """Each stamp is centred to the nearest pixel, and is NaN where it is bad or off the image."""

    def __init__(self, observation: Observation, centres: NDArray, size: int) -> None:
        self.observation, self.size = observation, size
        self.corners = np.floor(centres - size / 2 + 1)
        self.losses = Losses(observation.mask_bits)

    def read(self, rows: slice) -> tuple[NDArray, NDArray]:
        """The stamps, and their noise if a variance gives it, in the image's own units."""
        observation, size = self.observation, self.size
        (ny, nx), corners = observation.shape, self.corners[:, rows].T
        stamps, sigmas = np.full((len(corners), size, size), np.nan), np.zeros(len(corners))
        for i, (x, y) in enumerate(corners):
            if not (0 <= x <= nx - size and 0 <= y <= ny - size):
                self.losses.add(rows.start + i, self._outside(x, y))
                continue
            box = slice(int(y), int(y) + size), slice(int(x), int(x) + size)
            patch = observation.read(*box)
            if patch.bad.any() or no_data.cut_by_zeros(patch.pixels[None], observation.pixel_scale):
                self._blame(rows.start + i, observation.mask(*box))
                continue
            stamps[i] = patch.pixels
            sigmas[i] = 0 if patch.variance is None else sigma_of(patch.variance)
        return stamps / observation.to_counts, sigmas / observation.to_counts

    def _outside(self, x: float, y: float) -> str:
        ny, nx = self.observation.shape
        if 0 <= x + self.size / 2 <= nx and 0 <= y + self.size / 2 <= ny:
            narrow = math.ceil(NARROW_WIDTH / self.observation.pixel_scale)
            remedy = (
                f"give --stamp-size {narrow}" if narrow < self.size else "use shearscore detect"
            )
            return f"reach past the image's edge ({remedy})"
        return f"lie off the image of {nx} x {ny} pixels (check the positions' frame and units)"

    def _blame(self, row: int, mask: NDArray | None) -> None:
        if mask is not None and self.losses.bits.split(mask)[0].any():
            self.losses.add_mask(row, mask)
        else:
            self.losses.add(row, no_data.CAUSE)
