"""A catalogue's positions on a plane whose axes are those of its shapes.

Places are (2, n): ra and dec in degrees, or x and y. Angles run from the first axis to the second,
which on the sky is from west to north. So a shape along the angle phi is |e| exp(2i phi).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from astropy.coordinates import angular_separation, position_angle
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import meta_value
from shearscore.catalog.coordinates import PixelColumns, SkyColumns, find_positions, on_sky
from shearscore.catalog.entries import is_sentinel
from shearscore.errors import InputError
from shearscore.infer.export import choose_positions

ARCMIN_PER_RADIAN = 60 * 180 / np.pi


class Polar(NamedTuple):
    """Of places about a centre. On the sky the line between them turns as it goes."""

    distance: NDArray
    angle_at_centre: NDArray
    angle_at_place: NDArray

    @property
    def point(self) -> NDArray:
        """u + iv on the plane that keeps distances and directions from the centre."""
        return self.distance * np.exp(1j * self.angle_at_centre)

    @property
    def turn(self) -> NDArray:
        """The factor that takes e1 + i e2 from the axes at each place to those of that plane."""
        return np.exp(2j * (self.angle_at_centre - self.angle_at_place))


@dataclass(frozen=True)
class MapPlane:
    columns: SkyColumns | PixelColumns
    aligned: bool  # whether the shapes are known to refer to the axes of these columns
    pixel_scale: float | None  # of flat positions, in arcsec
    east_first: bool = False  # the shapes' first axis is reversed

    @classmethod
    def find(
        cls, catalog: Catalog, sky: Sequence[str] | None, flat: Sequence[str] | None, flip_g2: bool
    ) -> Self | None:
        """As ``export`` chooses them. None if there are no positions."""
        columns: SkyColumns | PixelColumns | None
        try:
            columns, aligned = choose_positions(catalog, sky, flat), True
        except InputError:
            if sky or flat:
                raise
            try:
                found = find_positions(catalog)
            except InputError:
                return None
            columns, aligned = found.sky or found.pixels, False
        assert columns is not None
        scale = meta_value(catalog.head().meta, "pixel_scale")
        scale = float(scale) if isinstance(scale, float | int) and 0 < scale < np.inf else None
        if isinstance(columns, PixelColumns) and columns.arcsec:
            scale = scale or 1.0
        return cls(columns, aligned, scale, flip_g2)

    @property
    def is_sky(self) -> bool:
        return isinstance(self.columns, SkyColumns)

    @property
    def unit(self) -> str:
        """Of distances."""
        return "arcmin" if self.is_sky or self.pixel_scale else "pixels"

    @property
    def axes(self) -> tuple[str, str]:
        if self.is_sky:
            return ("east" if self.east_first else "west"), "north"
        return ("-x" if self.east_first else "x"), "y"

    def read(self, chunk: Table, first_row: int) -> NDArray:
        """NaN where a row has no place."""
        if isinstance(self.columns, SkyColumns):
            places = self.columns.read(chunk, first_row)
            return np.where(on_sky(places), places, np.nan)
        places = self.columns.read(chunk, first_row, self.pixel_scale)
        missing = np.any([is_sentinel(each, "other") for each in places], 0)
        return np.where(missing, np.nan, places)

    def middle(self, places: NDArray) -> NDArray:
        if not self.is_sky:
            return places.mean(1)
        ra, dec = np.radians(places)
        x, y, z = np.mean([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], 1)
        return np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])

    def polar(self, places: NDArray, centre: NDArray) -> Polar:
        if self.is_sky:
            there, here = np.radians(places), np.radians(centre)
            distance = angular_separation(*here, *there) * ARCMIN_PER_RADIAN
            # A position angle runs from north to east.
            at_centre = np.pi / 2 + position_angle(*here, *there).rad
            at_place = position_angle(*there, *here).rad - np.pi / 2
        else:
            offset = [1, 1j] @ (places - centre[:, None])
            distance = np.abs(offset) * (self.pixel_scale / 60 if self.pixel_scale else 1)
            at_centre = at_place = np.angle(offset)
        if self.east_first:
            at_centre, at_place = np.pi - at_centre, np.pi - at_place
        return Polar(distance, at_centre, at_place)
