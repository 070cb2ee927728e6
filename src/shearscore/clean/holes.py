"""Holes that are too large to interpolate, and saturated stars: both are blanked and tapered."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from shearscore.images.planes import widened

WINDOW, CROWDED = 3.4, 0.6
"""Bad pixels form a hole where they fill more than this share of a square this many arcsec wide."""
TAPER = 1.0
"""The image rises from 0 at a hole to its full value this many arcsec away."""
CORE, WING_SLOPE = 0.5, 5.0
"""A star's wings fall as (r + CORE)^-slope or so, with r in arcsec, as those of a Moffat do."""


def find_holes(
    pixels: NDArray, bad: NDArray, saturated: NDArray, sigma: float, pixel_scale: float
) -> NDArray:
    """Which pixels of one band to blank. ``sigma`` is its noise."""
    holes = np.zeros_like(bad)
    side = max(3, 2 * round((WINDOW / pixel_scale - 1) / 2) + 1)
    if np.count_nonzero(bad) > CROWDED * side**2:
        crowded = ndimage.uniform_filter(bad.astype(np.float32), side, mode="constant") > CROWDED
        if crowded.any():
            holes = bad & ndimage.maximum_filter(crowded, side)
    if saturated.any():
        holes |= _with_wings(pixels, bad, saturated, sigma, pixel_scale)
    return holes


def distance_to(holes: NDArray, pixel_scale: float, reach: float) -> NDArray:
    """In arcsec, to the nearest blanked pixel, or ``reach`` if that is less."""
    margin = math.ceil(reach / pixel_scale)
    tight = ndimage.find_objects(ndimage.label(holes, np.ones((3, 3)))[0])
    boxes = [widened(each, margin, holes.shape)[0] for each in tight]
    if sum(holes[box].size for box in boxes) > holes.size:
        boxes = [(slice(None), slice(None))]
    distance = np.full(holes.shape, reach, np.float32)
    for box in boxes:
        own = ndimage.distance_transform_edt(~holes[box], pixel_scale)
        np.minimum(distance[box], own, out=distance[box])
    return distance


def taper(distance: NDArray) -> NDArray:
    return np.sin(np.float32(math.pi / 2) * (distance / TAPER).clip(0, 1)) ** 2


def _with_wings(
    pixels: NDArray, bad: NDArray, saturated: NDArray, sigma: float, pixel_scale: float
) -> NDArray:
    """Each saturated patch, grown until the light on its rim would have fallen to the noise.

    Deconvolving removes a star's wings by way of its core. Without the core they would stay, as a
    halo that seems to respond to shear.
    """
    grown = saturated.copy()
    labels, _ = ndimage.label(saturated, np.ones((3, 3)))
    for label, tight in enumerate(ndimage.find_objects(labels), 1):
        box, _ = widened(tight, 1, labels.shape)
        patch = labels[box] == label
        rim = pixels[box][ndimage.maximum_filter(patch, 3) & ~bad[box]]
        if not len(rim) or sigma == 0 or np.median(rim) <= sigma:
            continue
        radius = ndimage.distance_transform_edt(np.pad(patch, 1)).max() + CORE / pixel_scale
        growth = radius * ((np.median(rim) / sigma) ** (1 / WING_SLOPE) - 1)
        box, _ = widened(tight, math.ceil(growth), labels.shape)
        grown[box] |= ndimage.distance_transform_edt(labels[box] != label) <= growth
    return grown
