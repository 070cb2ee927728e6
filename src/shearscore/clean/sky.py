"""The sky's level: SExtractor's estimate in each box of a mesh, and a plane between boxes."""

import itertools

import numpy as np
import sep
from numpy.typing import NDArray
from scipy import ndimage

from shearscore.images.image import Image
from shearscore.images.overview import BLOCK, Overview
from shearscore.images.planes import Box

MESH = 32.0
"""The side of a box, in arcsec. Smaller boxes would take the light of large galaxies for sky."""
SIDES = (MESH, MESH / 2, MESH / 4)
"""Those that are tried in turn, for diffuse light that the image itself shows."""
EVERYWHERE, LOCALLY = (-0.06, 0.22), (-0.25, 0.45)
"""In a pixel's noise: the range of a sound image's level, as a whole and over 3 x 3 blocks.
Galaxies that are too faint to see raise it."""
LEAST_BLOCKS, FEWEST_OFF, SMALLEST_SHARE = 9, 6, 0.005
"""Of the blocks of an ``Overview``: that an image must have, and that must be off."""
HARMFUL_SHARE = 0.1
"""Of the image: diffuse light that is left over more than this raises a doubt."""
LEAST_SKY = 0.1
"""A box needs this share of its pixels to be usable."""


def sky_left_in(name: str, level: float, will_be_removed: bool = False) -> str:
    return f"{name} seems to have a sky of about {level:.4g} per pixel, which " + (
        "is estimated and removed before it is measured, as by --subtract-sky (subtract_sky=True)"
        if will_be_removed
        else "biases the shear; subtract it, or give --subtract-sky (subtract_sky=True)"
    )


def diffuse_share(overview: Overview, sky: "Sky | None" = None) -> float:
    """The share of the image over which the level, less ``sky``, is plainly not 0."""
    level, usable = overview.level, overview.usable
    if np.count_nonzero(usable) < LEAST_BLOCKS:
        return 0.0
    if sky is not None:
        level = level - sky.at(*((np.arange(n) + 0.5) * BLOCK - 0.5 for n in level.shape))
    level = level / overview.smooth_sigma.clip(1e-30)
    if not EVERYWHERE[0] < np.median(level[usable]) < EVERYWHERE[1]:
        return 1.0
    level = ndimage.median_filter(level, 3, mode="mirror")[usable]
    off = np.count_nonzero((level < LOCALLY[0]) | (level > LOCALLY[1]))
    return off / len(level) if off >= max(FEWEST_OFF, SMALLEST_SHARE * len(level)) else 0.0


def finest_needed(image: Image, overview: Overview) -> "Sky":
    """The sky in the largest boxes that leave no diffuse light, or else in the smallest."""
    for side in SIDES:
        if not diffuse_share(overview, sky := Sky(image, side)):
            break
    return sky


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
    """In boxes of about ``side`` arcsec. One is in memory at a time."""

    def __init__(self, image: Image, side: float = MESH) -> None:
        counts = (max(1, round(n * image.pixel_scale / side)) for n in image.shape)
        edges = [
            np.linspace(0, n, 1 + min(count, max(1, n // 8))).astype(int)
            for n, count in zip(image.shape, counts, strict=True)
        ]
        rows, columns = ([slice(*ends) for ends in itertools.pairwise(each)] for each in edges)
        mesh = np.array([[sky_level(*image.read(y, x)[:2]) for x in columns] for y in rows])
        self.mesh, self.side = _mended(mesh), side
        self._centres = [(each[1:] + each[:-1] - 1) / 2 for each in edges]

    def under(self, box: Box) -> NDArray:
        return self.at(*(np.arange(part.start, part.stop) for part in box))

    def at(self, rows: NDArray, columns: NDArray) -> NDArray:
        """On the grid of these pixels. Past the outer boxes' centres, the slope goes on."""
        weights = []
        for centres, pixels in zip(self._centres, (rows, columns), strict=True):
            if len(centres) == 1:
                weights.append((slice(1), np.ones((len(pixels), 1))))
                continue
            before = (np.searchsorted(centres, pixels) - 1).clip(0, len(centres) - 2)
            share = (pixels - centres[before]) / (centres[before + 1] - centres[before])
            first, index = before.min(initial=len(centres)), np.arange(len(pixels))
            matrix = np.zeros((len(pixels), max(before.max(initial=0) + 2 - first, 0)))
            matrix[index, before - first], matrix[index, before + 1 - first] = 1 - share, share
            weights.append((slice(first, first + matrix.shape[1]), matrix))
        (down, in_y), (across, in_x) = weights
        return in_y @ self.mesh[down, across] @ in_x.T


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
