"""Saturation that only the pixels show, and the discs that a user's table of bright stars masks."""

from typing import Any

import numpy as np
from astropy import units
from numpy.typing import NDArray

from shearscore.catalog.columns import Names
from shearscore.catalog.entries import numbers
from shearscore.errors import InputError, listed, note
from shearscore.images.image import Image
from shearscore.images.planes import Box
from shearscore.images.positions import as_positions, pixel_positions
from shearscore.psf.compact_sources import FLAT_TOP, CompactSources

NEARLY_FULL = 0.9
"""A pixel counts as saturated from this share of the level, which a flat field blurs."""
LEAST_LEVEL, LOWEST_STATED = 100.0, 20.0
"""In sigma of a pixel above the sky: the lowest saturation that is inferred, and that is
believed."""
RADII, MAGNITUDES = ("radius", "mask_radius"), ("mag", "magnitude", "phot_g_mean_mag", "gmag")
RADIUS_AT_17, RADIUS_SLOPE = 4.0, 0.15
"""Without a radius, a star of magnitude m gets 4 x 10^(0.15 (17 - m)) arcsec."""


def saturation_level(sources: CompactSources, sigma: float) -> float | None:
    """Above the sky, in counts, if the brightest sources have flat tops."""
    flat = (sources.flatness > FLAT_TOP) & (sources.peak > LEAST_LEVEL * sigma)
    if not (flat := flat & (sources.peak > sources.peak.max(initial=0) / 2)).any():
        return None
    return float(sources.peak[flat].min())


class Discs:
    """``table`` has positions, and a radius in arcsec or a magnitude."""

    def __init__(self, table: Any, image: Image) -> None:
        catalog = as_positions(table, "bright_stars")
        rows = catalog.whole()
        names = Names(rows.colnames)
        if name := names.first(*RADII):
            unit = getattr(rows[name], "unit", None) or units.arcsec
            if not unit.is_equivalent(units.arcsec) and unit != units.pixel:
                raise InputError(f"the bright stars' {name} is in {unit}; give it in arcsec")
            to_arcsec = image.pixel_scale if unit == units.pixel else unit.to(units.arcsec)
            radius = numbers(rows, name, 0) * to_arcsec
        elif name := names.first(*MAGNITUDES):
            radius = RADIUS_AT_17 * 10 ** (RADIUS_SLOPE * (17 - numbers(rows, name, 0)))
        else:
            raise InputError(
                f"the table of bright stars has {listed(rows.colnames)}; add a column radius, in "
                "arcsec, or mag"
            )
        if len(bad := np.flatnonzero(~((radius > 0) & (radius < 3600)))):
            raise InputError(
                f"row {bad[0]} of the bright stars has {name} {rows[name][bad[0]]}; correct it, or "
                "remove the row"
            )
        self._x, self._y = pixel_positions(catalog, image, None)
        self._radius = radius / image.pixel_scale
        if lost := np.count_nonzero(~np.isfinite(self._x + self._y)):
            note(
                f"{lost} of the {len(radius)} bright stars have no position, or lie far from "
                f"{image.name}, and so mask nothing"
            )

    def cover(self, box: Box) -> NDArray:
        y, x = (np.arange(each.start, each.stop) for each in box)
        covered = np.zeros((len(y), len(x)), bool)
        distance = np.hypot(
            self._x - self._x.clip(x[0], x[-1]), self._y - self._y.clip(y[0], y[-1])
        )
        for i in np.flatnonzero(distance <= self._radius):
            covered |= np.hypot(x - self._x[i], y[:, None] - self._y[i]) <= self._radius[i]
        return covered
