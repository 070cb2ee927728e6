"""The sky's level: SExtractor's estimate in each box of a mesh, and a plane between boxes."""

import itertools
from collections.abc import Callable

import numpy as np
import sep
from numpy.typing import NDArray
from scipy import interpolate, ndimage

from shearscore.errors import note
from shearscore.images.planes import Box

MESH = 32.0
"""The side of a box, in arcsec. Smaller boxes would take the light of large galaxies for sky."""
LEAST_SKY = 0.1
"""A box needs this share of its pixels to be usable."""


def note_sky(name: str, level: float) -> None:
    note(
        f"{name} seems to have a sky of about {level:.4g} per pixel, which biases the shear; "
        "subtract it, or give --subtract-sky (subtract_sky=True)"
    )


def sky_level(pixels: NDArray, bad: NDArray) -> float:
    """Of one box, with its sources left out. NaN if too few pixels are usable."""
    if (~bad).mean() < LEAST_SKY:
        return np.nan
    # sep works in single precision, so it is given only what is left of a first guess.
    guess = float(np.median(pixels[~bad]))
    rest = np.ascontiguousarray(np.where(bad, 0, pixels - guess), np.float32)
    level, rms = _background(rest, bad)
    # The mean of 5 x 5 pixels has a fifth of their noise, so this is 3 sigma.
    # Dips are left out as well, or the loss of the noise's own peaks would lower the level.
    sources = np.abs(ndimage.uniform_filter(rest, 5) - level) > 3 * rms / 5
    covered = bad | ndimage.maximum_filter(sources, 9)
    return guess + (level if (~covered).mean() < LEAST_SKY else _background(rest, covered)[0])


def _background(pixels: NDArray, masked: NDArray) -> tuple[float, float]:
    # sep gives up on a box that is over half masked, so it gets the usable pixels alone.
    usable = pixels[~masked][None]
    if not np.ptp(usable):
        return float(usable[0, 0]), 0.0
    found = sep.Background(usable, bw=usable.size, bh=1, fw=1, fh=1)
    return found.globalback, found.globalrms


class Sky:
    """``read`` gives the pixels of a box and which are bad. One box is in memory at a time."""

    def __init__(
        self,
        read: Callable[[Box], tuple[NDArray, NDArray]],
        shape: tuple[int, ...],
        pixel_scale: float,
    ) -> None:
        edges = [
            np.linspace(0, n, 1 + max(1, round(n * pixel_scale / MESH))).astype(int) for n in shape
        ]
        rows, columns = ([slice(*ends) for ends in itertools.pairwise(each)] for each in edges)
        mesh = np.array([[sky_level(*read((y, x))) for x in columns] for y in rows])
        self.mesh = _mended(mesh)
        self._centres = [(each[1:] + each[:-1] - 1) / 2 for each in edges]

    def under(self, box: Box) -> NDArray:
        level = self.mesh
        for axis, (centres, part) in enumerate(zip(self._centres, box, strict=True)):
            pixels = np.arange(part.start, part.stop)
            if len(centres) == 1:
                level = level.repeat(len(pixels), axis)
            else:
                level = interpolate.make_interp_spline(centres, level, k=1, axis=axis)(pixels)
        return level


def _mended(mesh: NDArray) -> NDArray:
    """A box with no level takes its nearest neighbour's, and one that a star fills the median."""
    if (missing := np.isnan(mesh)).all():
        return np.zeros_like(mesh)
    mesh = mesh[tuple(ndimage.distance_transform_edt(missing, None, False, True))]
    # Continuing the slope past the edge lets a gradient through the median unchanged.
    padded = np.pad(mesh, 1, "reflect", reflect_type="odd")
    return ndimage.median_filter(padded, 3)[1:-1, 1:-1]


def without_sky(stamps: NDArray) -> NDArray:
    """Each stamp less its own level."""
    levels = [sky_level(stamp, ~np.isfinite(stamp)) for stamp in stamps]
    return stamps - np.reshape(levels, (-1, 1, 1))
