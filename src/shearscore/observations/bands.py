"""Several images of one field, which must lie on one grid of pixels."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from shearscore.errors import InputError, doubt, note
from shearscore.images.planes import central_box
from shearscore.observations.observation import Observation

MAX_BANDS = 32
MAX_SHIFT = 0.02
"""In pixels. Bands that are this far apart stretch a point by a shear of about 1e-5."""


def as_bands(value: Any) -> list[Observation]:
    """One ``Observation`` or several, checked against each other."""
    bands = list(value) if isinstance(value, list | tuple) else [value]
    for other in (each for each in bands if not isinstance(each, Observation)):
        raise InputError(
            f"the image is a {type(other).__name__}; give a shearscore.Observation, or a list with "
            "one for each band"
        )
    if not 1 <= len(bands) <= MAX_BANDS:
        raise InputError(f"{len(bands)} images are given; give 1 to {MAX_BANDS}, one for each band")
    for number, band in enumerate(bands[1:], 1):
        # A band without a WCS is taken to lie as the others do.
        for earlier in (0, next((i for i, each in enumerate(bands) if each.projection), 0)):
            if difference := _difference(bands[earlier], band):
                raise InputError(
                    f"{_label(bands, earlier)} and {_label(bands, number)} are not on one grid: "
                    f"{difference}; resample them onto one, or detect in each by itself"
                )
    _check_independent(bands)
    return bands


def band_names(bands: Sequence[Observation]) -> list[str]:
    """For the columns of the fluxes. A single image with no band has none."""
    if len(bands) == 1 and not bands[0].band:
        return []
    if not all(each.band for each in bands):
        note("an image that names no band is called by its number, from 1, in the fluxes' columns")
    names = [
        re.sub(r"\W+", "_", each.band or str(i), flags=re.ASCII) for i, each in enumerate(bands, 1)
    ]
    folded = [name.lower() for name in names]
    for number, name in enumerate(folded):
        if (first := folded.index(name)) < number:
            raise InputError(
                f"{_label(bands, first)} and {_label(bands, number)} both have the band "
                f"{names[number]!r}; name them apart, or coadd them"
            )
    return names


def _check_independent(bands: Sequence[Observation]) -> None:
    """The noise correction takes each band's noise to be its own."""
    patches = [each.read(*central_box(each.shape, 32)) for each in bands if len(bands) > 1]
    for (i, one), (j, other) in itertools.combinations(enumerate(patches), 2):
        noisy = bands[i].noise_sigma != 0 and np.ptp(one.pixels) > 0
        same_draw = (
            one.noise is not None
            and other.noise is not None
            and np.array_equal(one.noise, other.noise)
        )
        if noisy and (same_draw or np.array_equal(one.pixels, other.pixels)):
            doubt(
                f"{_label(bands, i)} and {_label(bands, j)} have the same "
                f"{'noise image' if same_draw else 'pixels'}, which biases the shear; "
                "give each band its own"
            )


def _label(bands: Sequence[Observation], number: int) -> str:
    band = bands[number]
    name = f"image {number + 1}" if band.name == "the image" else band.name
    return f"{name} (band {band.band})" if band.band else name


def _difference(first: Observation, second: Observation) -> str | None:
    if first.shape != second.shape:
        return f"their shapes are {first.shape} and {second.shape}"
    if abs(first.pixel_scale / second.pixel_scale - 1) > 1e-4:
        return f'their pixels are {first.pixel_scale:.6g}" and {second.pixel_scale:.6g}"'
    one, other = first.projection, second.projection
    if one and other and one.wcs and other.wcs:
        ny, nx = first.shape
        x, y = (
            np.array([0.0, 0, nx - 1, nx - 1, nx / 2]),
            np.array([0.0, ny - 1, 0, ny - 1, ny / 2]),
        )
        apart = one.position(x, y).separation(other.position(x, y)).arcsec.max() / first.pixel_scale
        return f"their WCS differ by up to {apart:.3g} pixels" if apart > MAX_SHIFT else None
    if one and other:
        change = one.central_jacobian(first.shape) - other.central_jacobian(first.shape)
        if np.abs(change).max() > 1e-4 * first.pixel_scale:
            return "their axes point different ways"
    if tuple(first.parent_origin) != tuple(second.parent_origin):
        return f"they start at {first.parent_origin} and {second.parent_origin} of their parent"
    return None
