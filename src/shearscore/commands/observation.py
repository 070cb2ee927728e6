"""Stamps, PSF, noise and positions, put together from the files given to ``shearscore measure``."""

import math
from argparse import Namespace
from contextlib import ExitStack

import numpy as np
from numpy.typing import NDArray

from shearscore.commands.stated import Settings
from shearscore.conventions import SIDE_RANGE
from shearscore.errors import InputError, check_range, note
from shearscore.images import pixel_noise
from shearscore.images.stamps import Stack, StampArrays
from shearscore.io.images import cutouts
from shearscore.io.images.files import Images, open_images
from shearscore.io.tables.files import open_catalog

STAMP_WIDTH = 12.8
"""Of a cut-out, in arcsec, unless the user gives a size."""


class Observation:
    def __init__(self, given: Namespace, scratch: ExitStack) -> None:
        self.given, self._scratch = given, scratch
        self.image = image = open_images(given.stamps, "stamps", scratch)
        self.table = open_catalog(given.positions) if given.positions else None
        psf, self.settings = self._beside(given.psf, "psf"), Settings(image, given)
        scale, zero_points = self.settings.pixel_scale(psf), self.settings.zero_points()

        self.centres: NDArray | None = None  # (2, n), if stamps are cut from one image
        if self.table and math.prod(image.shape[:-2]) == 1:
            self.centres = cutouts.positions(self.table, self.settings.projection)
        elif given.stamp_size is not None:
            raise InputError(
                "--stamp-size is for cutting up one image; add --positions, or drop it"
            )
        self._size = (
            2 * round(STAMP_WIDTH / scale / 2) if given.stamp_size is None else given.stamp_size
        )
        # Stamps that have their own zero points are brought to the first's.
        gains = 10 ** (0.4 * (zero_points[0] - zero_points))
        stamps = self._stamps(gains)
        if self.table and self.table.length != len(stamps):
            raise InputError(
                f"there are {len(stamps)} stamps and {given.positions} has {self.table.length} "
                "rows; give one row for each stamp"
            )
        stated = self.settings.noise_sigma()
        sigma, correlation = pixel_noise.resolve(
            None if stated is None else stated * gains,
            given.noise_image and self._noise(given.noise_image),
            given.noise_power and self._noise(given.noise_power),
        )
        self.arrays = StampArrays(stamps, psf.stack(), scale, sigma, zero_points[0], correlation)

    def jacobian(self, rows: slice) -> NDArray | None:
        """d(west, north) / d(x, y) of these stamps, if their shapes are to be turned to the sky."""
        projection, jacobians = self.settings.projection, self.settings.jacobians
        if projection is None or self.given.frame == "pixels":
            return None
        if self.centres is None:
            return jacobians[rows] if len(jacobians) > 1 else jacobians
        # A stamp off the image is flagged, and the WCS may not hold there.
        ends = np.array(self.image.shape[:-3:-1])[:, None]
        return projection.jacobian(*np.nan_to_num(self.centres[:, rows]).clip(0, ends))

    def positions(self, rows: slice) -> dict[str, NDArray]:
        """Where cut-outs lie, in the pixels and on the sky."""
        if self.centres is None:
            return {}
        x, y = self.centres[:, rows]
        if not (projection := self.settings.projection) or not projection.wcs:
            return {"x": x, "y": y}
        world = projection.position(x, y)
        return {"x": x, "y": y, "ra": world.ra.deg, "dec": world.dec.deg}

    def _beside(self, name: str, role: str) -> Images:
        other = open_images(name, role, self._scratch)
        if other.path.samefile(self.image.path) and other.part == self.image.part:
            raise InputError(
                f"the {role} and the stamps are the same images in {other.path}; choose each, as "
                f"in '{other.path}[NAME]'"
            )
        return other

    def _stack(self, images: Images) -> Stack:
        if self.centres is not None:
            check_range("--stamp-size", self._size, *SIDE_RANGE)
            return cutouts.cut(images, self.centres, self._size)
        if max(images.shape[-2:], default=0) > SIDE_RANGE[1]:
            raise InputError(
                f"{images.path} has shape {images.shape}, and a stamp may have {SIDE_RANGE[1]} "
                "pixels on a side; to cut stamps from one image, give --positions"
            )
        return images.stack()

    def _stamps(self, gains: NDArray) -> Stack:
        pixels, bad = self._stack(self.image), None
        if self.given.mask:
            if (mask := self._beside(self.given.mask, "mask")).shape != self.image.shape:
                raise InputError(
                    f"the mask has shape {mask.shape} and the stamps have {self.image.shape}; give "
                    "them one shape"
                )
            bad = self._stack(mask)
        elif "mask" in self.image.unused:
            note(f"{self.image.path} seems to hold a mask, which is used only if given as --mask")

        def read(rows: slice) -> NDArray:
            found = pixels[rows] * gains[rows, None, None] if len(gains) > 1 else pixels[rows]
            return found if bad is None else np.where(bad[rows] == 0, found, np.nan)

        return Stack(pixels.shape, read)

    def _noise(self, name: str) -> NDArray:
        """As much of a noise image, or of its spectrum, as is ever used."""
        images, side = self._beside(name, "noise"), math.isqrt(pixel_noise.MAX_PIXELS)
        if len(images.shape) < 3:
            return images.read([(slice(side),) * len(images.shape)])[0]
        return images.stack()[: max(1, pixel_noise.MAX_PIXELS // math.prod(images.shape[1:]))]
