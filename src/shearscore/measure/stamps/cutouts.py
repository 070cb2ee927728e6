"""Stamps cut from an observation, each with the PSF and the noise of its own place."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.doubts import as_meta
from shearscore.catalog.frames import decompose
from shearscore.conventions import SIDE_RANGE
from shearscore.errors import InputError, check_range, doubt, note, recorded_doubts
from shearscore.images import no_data
from shearscore.images.positions import as_positions, pixel_positions, repeat_doubts
from shearscore.images.stamp_set import Losses, StampSet, on_sky, sigma_of, stacks
from shearscore.images.stamps import Stack, StampArrays
from shearscore.noise.white_noise import DRAWS, draw_keys
from shearscore.observations.inspection import inspect
from shearscore.observations.observation import Observation
from shearscore.psf.check import psf_doubts, psf_meta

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
    table = as_positions(positions, "positions")
    centres = pixel_positions(table, observation, origin)
    if len(unplaced := np.flatnonzero(~np.isfinite(centres).all(0))):
        note(
            f"{len(unplaced)} rows have no position, or one far from the image, and are flagged; "
            f"the first is row {unplaced[0]}, counted from 0"
        )
    size = _size(observation, stamp_size)
    observation, meta = _inspected(observation, turned)
    doubt(*(repeats := repeat_doubts(centres)))
    meta |= as_meta(repeats)
    cutter = _Cutter(observation, centres, size)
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
    if observation.white_noise:
        arrays.white = Stack((table.length, DRAWS, size, size), cutter.white)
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
        observation.name, arrays, cutter.losses, table, jacobian if turned else None, places, meta
    )


def _inspected(observation: Observation, turned: bool) -> tuple[Observation, dict[str, Any]]:
    """With the metadata that say what was found."""
    turn, projection = None, observation.projection
    if turned and projection:
        turn = decompose(projection.central_jacobian(observation.shape)[None])[1][0]
    with recorded_doubts([]) as doubts:
        found = inspect(observation, adopt_noise=False)
        checks, beta = ([(1.0, found.check)], found.check.usual_beta) if found.check else ([], 0.0)
        doubt(*psf_doubts(checks, beta, math.inf))
    meta = psf_meta([found.observation.psf], checks, beta, turn)
    return found.observation, meta | as_meta(doubts)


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

    def white(self, rows: slice) -> NDArray:
        """What the observation's ``white_noise`` gives under each stamp."""
        given, size = self.observation.white_noise, self.size
        assert given is not None
        corners = self.corners[:, rows].T.astype(int).tolist()
        boxes = [(slice(y, y + size), slice(x, x + size)) for x, y in corners]
        return np.array([[given(0, key, *box) for key in draw_keys(0)] for box in boxes])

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
