"""Share the sky out among images that overlap, so that each source and each area counts once.

A place belongs to the image in which it has the most clearance. That depends on the place alone,
and so has no response to shear. Every task works this out by itself, and all come to one answer.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shearscore.detect.matching import ABSENT, partners
from shearscore.measure.fields.cell import SAME_SOURCE
from shearscore.measure.fields.masked_share import CLEARANCE
from shearscore.survey.coverage import Coverage
from shearscore.survey.footprints import ARCSEC, unit_vectors

TIE = 0.0123
"""In arcsec. An image takes a place from one with an earlier name only with this much more
clearance. Along an edge that two images share, rounding would otherwise decide."""
AREA_POINTS, AREA_STEP = 28_657, 17_711
"""Two Fibonacci numbers in a row, which give the most even lattice of points."""


class MeasuredImage(NamedTuple):
    """An image, with all its sources."""

    name: str
    coverage: Coverage
    sigma: float  # the shapelet scale, in arcsec
    sources: NDArray  # (2, n): ra and dec in degrees


def owned_sources(own: MeasuredImage, neighbours: Sequence[MeasuredImage]) -> NDArray:
    """Which of the image's sources it keeps.

    Two images see a source at slightly different places, so at a boundary both could keep it, or
    neither. Its place in the image with the earliest name therefore decides for all.
    """
    places, vectors = own.sources.copy(), unit_vectors(*own.sources)
    earlier = [each for each in neighbours if each.name < own.name]
    for other in sorted(earlier, key=lambda each: each.name, reverse=True):
        theirs = unit_vectors(*other.sources)
        here = np.flatnonzero(other.coverage.footprint.may_hold(vectors))
        there = np.flatnonzero(own.coverage.footprint.may_hold(theirs))
        radius = SAME_SOURCE * max(own.sigma, other.sigma) * ARCSEC
        found = partners(vectors[here], theirs[there], radius)
        seen = found != ABSENT
        places[:, here[seen]] = other.sources[:, there[found[seen]]]
    return _owns(own, neighbours, places)


def owned_share(own: MeasuredImage, neighbours: Sequence[MeasuredImage]) -> float:
    """Of the image's usable area, from a lattice of points that are clear of edges and blanks."""
    coverage, (ny, nx) = own.coverage, own.coverage.shape
    i = np.arange(AREA_POINTS)
    x = (i + 0.5) / AREA_POINTS * nx - 0.5
    y = (i * AREA_STEP % AREA_POINTS + 0.5) / AREA_POINTS * ny - 0.5
    flagged_pixels = math.ceil(CLEARANCE * own.sigma / coverage.pixel_scale - 0.5)
    usable = coverage.clearance_at(x, y) > flagged_pixels * coverage.pixel_scale
    if usable.any():
        x, y = x[usable], y[usable]
    world = coverage.projection.position(x, y)
    return float(_owns(own, neighbours, np.stack([world.ra.deg, world.dec.deg])).mean())


def _owns(own: MeasuredImage, neighbours: Sequence[MeasuredImage], places: NDArray) -> NDArray:
    vectors = unit_vectors(*places)
    near = {each.name: each.coverage.footprint.may_hold(vectors) for each in neighbours}
    near[own.name] = np.any(list(near.values()), 0)  # elsewhere it has no rival
    owned, best = np.ones(len(vectors), bool), np.full(len(vectors), -np.inf)
    for image in sorted([own, *neighbours], key=lambda each: each.name):
        if len(where := np.flatnonzero(near[image.name])):
            clearance = image.coverage.clearance(*places[:, where])
            wins = clearance > best[where] + TIE
            best[where[wins]], owned[where[wins]] = clearance[wins], image is own
    return owned
