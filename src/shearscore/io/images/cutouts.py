"""Stamps cut from a large image, at the positions in a table."""

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import Names
from shearscore.catalog.coordinates import FLAT, SKY, coordinate
from shearscore.errors import InputError, listed
from shearscore.images.stamps import Stack
from shearscore.io.images.files import Images
from shearscore.io.images.headers import Projection


def positions(table: Catalog, sky: Projection | None) -> NDArray:
    """(x, y) for each row, counted from 0: (2, n)."""
    names = Names(table.head().colnames)
    flat, world = (
        next((p for p in pairs if all(map(names.first, p))), None) for pairs in (FLAT, SKY)
    )
    if not (chosen := flat or world):
        raise InputError(
            f"the positions have no x and y, x_image and y_image, or ra and dec; they have "
            f"{listed(names.all)}. Rename two columns"
        )
    if not flat and not (sky and sky.wcs):
        raise InputError("the positions are ra and dec, and the image has no WCS; give x and y")
    found, start = np.empty((2, table.length)), 0
    for chunk in table.chunks():
        pair = [
            coordinate(chunk, names.require(each), "pixels" if flat else "sky", start)
            for each in chosen
        ]
        found[:, start : start + len(chunk)] = sky.pixel(*pair) if sky and not flat else pair
        start += len(chunk)
    # SExtractor's columns count from 1, as FITS does.
    return found - (chosen == FLAT[1])


def cut(image: Images, centres: NDArray, size: int) -> Stack:
    """Each stamp is centred to the nearest pixel, and is NaN where it lies off the image."""
    *planes, ny, nx = image.shape

    def read(rows: slice) -> NDArray:
        corners = np.floor(centres[:, rows] - size / 2 + 1)
        stamps = np.full((corners.shape[1], size, size), np.nan)
        inside = np.flatnonzero(((corners >= 0) & (corners + size <= [[nx], [ny]])).all(0))
        boxes = [
            (*(0 for _ in planes), slice(y, y + size), slice(x, x + size))
            for x, y in corners[:, inside].astype(int).T.tolist()
        ]
        for row, pixels in zip(inside, image.read(boxes), strict=True):
            stamps[row] = pixels
        return stamps

    return Stack((centres.shape[1], size, size), read)
