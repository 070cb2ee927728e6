"""Where in an image the rows of a table lie, by their x and y or by their ra and dec."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.coordinates import find_positions
from shearscore.errors import InputError, note
from shearscore.images.image import Image
from shearscore.images.stamps import numeric

AGREEMENT = 1.0
"""In pixels. x and y that count from 1 by mistake are 1.4 from their ra and dec."""
STRAY = 1.0
"""In arcsec. A row whose two positions are farther apart may be measured on another source."""
SAME_SOURCE = 1.0
"""In pixels. Stamps that are cut this close together are centred on one source."""
TOLERATED = 1.05
"""Repeats that leave the error bar too small by less than this factor get only a note."""


def as_positions(positions: Any, name: str) -> Catalog:
    """From a table, or from (n, 2) of x and y. ``name`` is the argument's."""
    if positions is None or isinstance(positions, str | os.PathLike):
        raise InputError(
            f"{name} is {positions!r}; give (n, 2) of x and y, or a table, such as "
            "shearscore.read_catalog gives for a file"
        )
    is_array = isinstance(positions, np.ndarray) and not positions.dtype.names
    if not (is_array or isinstance(positions, list | tuple | Tensor)):
        return Catalog.of(positions)
    pairs = np.ma.filled(np.atleast_2d(numeric(name, positions)).astype(float), np.nan)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise InputError(f"{name} has shape {pairs.shape}; give (n, 2), with x and then y")
    return Catalog.of({"x": pairs[:, 0], "y": pairs[:, 1]})


def pixel_positions(table: Catalog, image: Image, origin: str | None) -> NDArray:
    """(x, y) for each row, counted from the image's first pixel: (2, n)."""
    if origin not in (None, "image", "parent"):
        raise InputError(f"origin is {origin!r}; give 'image' or 'parent'")
    flat, world = find_positions(table)
    projection, on_sky = image.projection, None
    if world and projection and projection.wcs:
        try:
            ra, dec = _whole(table, world.read)
            on_sky = projection.pixel(ra, dec, image.shape)
        except InputError as error:
            if not flat:
                raise
            note(f"the pixel positions are not checked against those on the sky: {error}")
    if not flat:
        if on_sky is None:
            raise InputError("the positions are ra and dec, and the image has no WCS; give x and y")
        return on_sky
    own = _whole(table, partial(flat.read, pixel_scale=image.pixel_scale))
    frames = {"image": own, "parent": own - np.array(image.parent_origin)[:, None]}
    label = " and ".join(flat.names)
    if origin is not None:
        return frames[origin]
    if on_sky is not None and _inside(on_sky, image).any():
        return _checked(frames, on_sky, label, image)
    if on_sky is not None and table.length:
        note(f"no row's ra and dec lie in {image.name}, so {label} are used unchecked")
    return frames["parent"] if flat.in_parent else _likelier(frames, label, image)


def repeat_doubts(centres: NDArray) -> list[str]:
    """Of positions, (2, n), that measure one source more than once. A source that is listed k times
    adds k^2 to the variance of a sum, and the error bar counts k."""
    placed = np.flatnonzero(np.isfinite(centres).all(0))
    points = centres[:, placed].T
    copies = KDTree(points).query_ball_point(points, SAME_SOURCE, return_length=True)
    if not len(repeated := placed[copies > 1]):
        return []
    found = (
        f"{len(repeated)} of the {len(placed)} positions lie within a pixel of another, first in "
        f"row {repeated[0]}, counted from 0, and their sources are measured more than once"
    )
    if (factor := np.sqrt(copies.mean())) < TOLERATED:
        note(f"{found}; remove the repeats")
        return []
    return [
        f"{found}, so the true error of their mean shear is about {factor:.2f} times the stated "
        "one; remove the repeats"
    ]


def _whole(table: Catalog, read: Callable[[Table, int], NDArray]) -> NDArray:
    found, start = np.empty((2, table.length)), 0
    for chunk in table.chunks():
        found[:, start : start + len(chunk)] = read(chunk, start)
        start += len(chunk)
    return found


def _inside(places: NDArray, image: Image) -> NDArray:
    ends = np.array(image.shape[::-1])[:, None]
    return ((places >= -0.5) & (places < ends - 0.5)).all(0)


def _checked(frames: dict[str, NDArray], on_sky: NDArray, label: str, image: Image) -> NDArray:
    """x and y are used if they agree with ra and dec. If not, ra and dec are the surer."""
    inside = _inside(on_sky, image)
    apart = {
        origin: np.nan_to_num(np.hypot(*(places - on_sky)[:, inside]), nan=np.inf)
        for origin, places in frames.items()
    }
    origin = min(apart, key=lambda each: np.median(apart[each]))
    if not np.median(apart[origin]) <= AGREEMENT:
        note(
            f"{label} lie about {np.median(apart['image']):.3g} pixels from where ra and dec put "
            f"them in {image.name}, so ra and dec are used; to overrule that, give --origin"
        )
        return on_sky
    if origin == "parent":
        note(f"{label} agree with ra and dec in the {_parent(image)}, and are read so")
    stray = np.isfinite(apart[origin]) & (apart[origin] * image.pixel_scale > STRAY)
    if stray.any():
        note(
            f'in {stray.sum()} rows, {label} lie over {STRAY:g}" from ra and dec, first in row '
            f"{np.flatnonzero(inside)[stray][0]}, counted from 0; {label} are used"
        )
    return np.where(np.isfinite(frames[origin]).all(0), frames[origin], on_sky)


def _likelier(frames: dict[str, NDArray], label: str, image: Image) -> NDArray:
    """With nothing to check them against: the frame that puts more of them on the image."""
    if np.abs(image.parent_origin).max() <= 1:  # which makes no difference to a stamp
        return frames["image"]
    counts = {origin: _inside(places, image).sum() for origin, places in frames.items()}
    if counts["parent"] > counts["image"]:
        note(
            f"{label} fit better in the {_parent(image)}, and are read so; if they count "
            "from the image's own corner, give --origin image"
        )
        return frames["parent"]
    note(
        f"{label} are taken to count from the corner of {image.name}; if they are in the "
        f"{_parent(image)}, give --origin parent"
    )
    return frames["image"]


def _parent(image: Image) -> str:
    x, y = image.parent_origin
    return f"frame of the parent image, where this one starts at ({x:g}, {y:g})"
