"""The images of one field. Those that name the same band are its exposures."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from shearscore.errors import InputError, note
from shearscore.images.planes import central_box
from shearscore.observations.observation import Observation

MAX_BANDS = 32
MAX_SHIFT = 0.02
"""In pixels. Bands that are this far apart stretch a point by a shear of about 1e-5."""


def as_bands(value: Any) -> list[Observation]:
    """One ``Observation`` or several, as a list."""
    images = list(value) if isinstance(value, list | tuple) else [value]
    for other in (each for each in images if not isinstance(each, Observation)):
        raise InputError(
            f"the image is a {type(other).__name__}; give a shearscore.Observation, or a list with "
            "one for each band or exposure"
        )
    if not 1 <= (count := len({*band_numbers(images)})) <= MAX_BANDS:
        raise InputError(
            f"{len(images)} images in {count} bands are given; give 1 to {MAX_BANDS} bands, and "
            "name the band of exposures that share one"
        )
    return images


def band_numbers(images: Sequence[Observation]) -> list[int]:
    """For each image, from 0 in the order of the bands' first images. An image that names no band
    is one by itself."""
    keys = [each.band or i for i, each in enumerate(images)]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return [numbers[key] for key in keys]


def band_names(images: Sequence[Observation]) -> list[str]:
    """For the columns of the fluxes, one for each band. A single image with no band has none."""
    if len(images) == 1 and not images[0].band:
        return []
    if not all(each.band for each in images):
        note(
            "an image that names no band is taken for a band of its own, and is called by its "
            "number, from 1, in the fluxes' columns; to combine exposures, give them one band"
        )
    numbers = band_numbers(images)
    firsts = [numbers.index(number) for number in range(max(numbers) + 1)]
    names = [re.sub(r"\W+", "_", images[i].band or str(i + 1), flags=re.ASCII) for i in firsts]
    folded, shown = [name.lower() for name in names], labels(images)
    for number, name in enumerate(folded):
        if (first := folded.index(name)) < number:
            raise InputError(
                f"{shown[firsts[first]]} and {shown[firsts[number]]} both have the band "
                f"{names[number]!r}, spelt in two ways; name them apart, or alike if they are "
                "exposures"
            )
    return names


def labels(images: Sequence[Observation]) -> list[str]:
    """For messages."""
    names = (f"image {i}" if e.name == "the image" else e.name for i, e in enumerate(images, 1))
    return [f"{n} (band {e.band})" if e.band else n for n, e in zip(names, images, strict=True)]


def same_noise_images(images: Sequence[Observation]) -> Iterator[str]:
    """The doubts. The noise correction takes each image's draw to be its own."""
    draws = [
        (name, each.read(*central_box(each.shape, 32)).noise)
        for name, each in zip(labels(images), images, strict=True)
        if each.has_noise_image and each.statistics.noisy
    ]
    for (one, its), (other, theirs) in itertools.combinations(draws, 2):
        if its is not None and theirs is not None and np.array_equal(its, theirs):
            yield (
                f"{one} and {other} have the same noise image, which biases the shear; give each "
                "its own"
            )


def first_placed(images: Sequence[Observation]) -> Observation:
    """The first that has a WCS, or else the first of all."""
    return next((each for each in images if each.projection), images[0])


def on_one_grid(images: Sequence[Observation]) -> bool:
    """An image without a WCS is taken to lie as the others do."""
    placed = first_placed(images)
    return all(_same_grid(one, other) for one in (images[0], placed) for other in images)


def _same_grid(first: Observation, second: Observation) -> bool:
    if first is second:
        return True
    if first.shape != second.shape or abs(first.pixel_scale / second.pixel_scale - 1) > 1e-4:
        return False
    one, other = first.projection, second.projection
    if not (one and other) or bool(one.wcs) != bool(other.wcs):
        return bool((first.grid_origin == second.grid_origin).all())
    ny, nx = first.shape
    x, y = np.array([[0.0, 0, nx - 1, nx - 1, nx / 2], [0.0, ny - 1, 0, ny - 1, ny / 2]])
    if one.wcs:
        apart = one.position(x, y).separation(other.position(x, y)).arcsec
    else:
        apart = np.hypot(*(one.flat(x, y) - other.flat(x, y)))
    return bool(apart.max() <= MAX_SHIFT * first.pixel_scale)
