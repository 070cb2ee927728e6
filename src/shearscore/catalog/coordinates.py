"""Which of a table's columns hold positions, and in which units, origin and frame."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from astropy import units
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.table import Table
from astropy.time import Time
from numpy.typing import NDArray

from shearscore.catalog import angles
from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import FRAME_KEY, Names, meta_value
from shearscore.catalog.entries import numbers
from shearscore.catalog.position_names import (
    EXTENSION_COLUMN,
    FROM_ONE,
    IN_ARCSEC,
    IN_PARENT,
    PIXEL_PAIRS,
    SKY_PAIRS,
    Pair,
)
from shearscore.errors import InputError, listed, note

T = TypeVar("T")


@dataclass(frozen=True)
class PixelColumns:
    names: Pair
    origin: int = 0
    """The number of the first pixel: 0, or 1."""
    in_parent: bool = False
    """Whether they count from the corner of a parent image, as Rubin's do."""
    arcsec: float | None = None
    """For flat positions that are angles, the arcseconds in their unit."""

    @classmethod
    def named(cls, catalog: Catalog, names: Pair) -> "PixelColumns":
        key, spelling = _key(names), angles.stated_unit(catalog.head(), names[0])
        if key in FROM_ONE and _spans_extensions(catalog):
            raise InputError(
                f"{' and '.join(names)} lie on several extensions, each with its own pixels; give "
                "ra and dec, or the rows of one extension"
            )
        unit = angles.angular_unit(spelling) if spelling else None
        if not spelling and key in IN_ARCSEC:
            unit = units.arcsec
        return cls(names, int(key in FROM_ONE), key in IN_PARENT, unit and unit.to(units.arcsec))

    def read(self, chunk: Table, first_row: int = 0, pixel_scale: float | None = None) -> NDArray:
        """(x, y) in pixels, counted from 0: (2, n)."""
        values = np.stack([numbers(chunk, name, first_row) for name in self.names])
        if self.arcsec is None:
            return values - self.origin
        if pixel_scale is None:
            raise InputError(
                f"{' and '.join(self.names)} are angles, and the pixel scale is not known; give x "
                "and y in pixels"
            )
        return values * self.arcsec / pixel_scale


@dataclass(frozen=True)
class SkyColumns:
    names: Pair
    frame: Any
    """"icrs", or another frame as ``SkyCoord`` takes it."""
    units: tuple[units.UnitBase, units.UnitBase]

    @classmethod
    def named(cls, catalog: Catalog, names: Pair) -> "SkyColumns":
        head = catalog.head()
        frame = SKY_PAIRS.get(_key(names)) or _stated_frame(head)
        longitude, latitude = (angles.unit_of(head, name) for name in names)
        if angles.is_sexagesimal(head, names[0]):
            equatorial = frame not in ("galactic", "barycentricmeanecliptic")
            longitude = longitude or (units.hourangle if equatorial else units.deg)
        if longitude in (units.deg, units.hourangle) or angles.is_sexagesimal(head, names[1]):
            latitude = latitude or units.deg
        default = longitude or latitude or _unstated_unit(catalog, names)
        return cls(names, frame, (longitude or default, latitude or default))

    def read(self, chunk: Table, first_row: int = 0) -> NDArray:
        """ICRS (ra, dec) in degrees: (2, n). A row that is not on the sky is left as it is."""
        if isinstance(column := chunk[self.names[0]], SkyCoord):
            return np.stack([column.icrs.ra.deg, column.icrs.dec.deg])
        pairs = zip(self.names, self.units, strict=True)
        values = np.stack([angles.degrees(chunk, name, unit, first_row) for name, unit in pairs])
        if self.frame != "icrs":
            valid = on_sky(values)
            icrs = SkyCoord(*values[:, valid], unit="deg", frame=self.frame).icrs
            values[:, valid] = icrs.ra.deg, icrs.dec.deg
        return values


def places_of(columns: SkyColumns | PixelColumns, chunk: Table, first_row: int) -> NDArray:
    """(2, n): ra and dec in degrees, or flat positions in their own unit and origin."""
    if isinstance(columns, SkyColumns):
        return columns.read(chunk, first_row)
    return np.stack([numbers(chunk, name, first_row) for name in columns.names])


def directions(places: NDArray) -> NDArray:
    """Unit vectors, (3, n), of (ra, dec) in degrees, (2, n)."""
    ra, dec = np.radians(places)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


class Positions(NamedTuple):
    pixels: PixelColumns | None
    sky: SkyColumns | None


def find_positions(catalog: Catalog, remedy: str = "Rename two columns") -> Positions:
    """A table's pixel pair and its sky pair: either or both. A pair that cannot be used, such as
    one that was never filled in, is passed over with a note.

    Raises:
        InputError: If it has neither.
    """
    head, causes = catalog.head(), []

    def first_usable(known: Sequence[Pair], build: Callable[[Catalog, Pair], T]) -> T | None:
        for pair in _present(head.colnames, known):
            try:
                check_filled(catalog, pair)
                return build(catalog, pair)
            except InputError as error:
                causes.append((pair, error))
        return None

    pixels = first_usable(PIXEL_PAIRS, PixelColumns.named)
    sky = first_usable(list(SKY_PAIRS), SkyColumns.named)
    for name in head.colnames:  # astropy reads a SkyCoord back as one column
        if not sky and isinstance(head[name], SkyCoord):
            sky = SkyColumns((name, name), "icrs", (units.deg, units.deg))
    if not pixels and not sky:
        for _, error in causes:
            raise error
        raise InputError(
            f"the table has no ra and dec, nor x and y; it has {listed(head.colnames)}. {remedy}"
        )
    for pair, cause in causes:
        note(f"{' and '.join(pair)} are not used: {cause}")
    return Positions(pixels, sky)


def check_filled(catalog: Catalog, names: Pair) -> None:
    """One row may truly lie at (0, 0)."""
    head = catalog.head()
    if catalog.length < 2 or any(angles.is_sexagesimal(head, name) for name in names):
        return
    if not any(np.nan_to_num(values).any() for values in _values(catalog, names)):
        raise InputError(
            f"{' and '.join(names)} are 0 or missing in every row; fill them in, or give others"
        )


def on_sky(positions: NDArray) -> NDArray:
    """Which of (2, n) in degrees are places, and not NaN or a sentinel."""
    longitude, latitude = positions
    return (np.abs(longitude) <= 720) & (np.abs(latitude) <= 90)


def _key(names: Pair) -> Pair:
    first, second = (angles.without_unit(name).lower() for name in names)
    return first, second


def _present(colnames: Sequence[str], known: Sequence[Pair]) -> Iterator[Pair]:
    names = Names(colnames)
    bare = {angles.without_unit(name).lower(): name for name in reversed(colnames)}
    for pair in known:
        first, second = (names.first(each) or bare.get(each) for each in pair)
        # As capitals, L and B are more likely a luminosity and a magnitude.
        if first and second and (pair != ("l", "b") or pair == (first, second)):
            yield first, second


def _values(catalog: Catalog, names: Pair) -> Iterator[NDArray]:
    start = 0
    for chunk in catalog.chunks():
        yield np.stack([numbers(chunk, name, start) for name in names])
        start += len(chunk)


def _spans_extensions(catalog: Catalog) -> bool:
    if not (name := Names(catalog.head().colnames).first(EXTENSION_COLUMN)):
        return False
    return len({each for chunk in catalog.chunks() for each in np.unique(chunk[name]).tolist()}) > 1


def _unstated_unit(catalog: Catalog, names: Pair) -> units.UnitBase:
    """Degrees, but for Rubin's coord_ra: afw writes radians, and its Parquet tables degrees."""
    meta = catalog.head().meta
    for values in _values(catalog, names):
        longitude, latitude = np.abs(values[:, on_sky(values)])
        if (longitude > 2 * np.pi).any() or (latitude > np.pi / 2).any():
            return units.deg
    both = " and ".join(names)
    if _key(names) == ("coord_ra", "coord_dec"):
        if meta_value(meta, "afw_table_version") is None:
            note(f"{both} state no unit, and are taken as radians; if degrees, give them that unit")
        return units.rad
    if meta_value(meta, FRAME_KEY) is None:  # our own positions are in degrees
        note(
            f"{both} state no unit, and are taken as degrees, though all are small enough to be "
            "radians; if they are, give them that unit, or add _rad to their names"
        )
    return units.deg


def _stated_frame(head: Table) -> Any:
    """By the FITS standard's RADESYS and EQUINOX, in the metadata."""
    system = str(meta_value(head.meta, "radesys") or meta_value(head.meta, "radecsys") or "")
    system, year = system.strip().upper(), meta_value(head.meta, "equinox")
    try:
        year = float(str(year).lstrip("JB")) if year else None
    except ValueError:
        raise InputError(f"the table's EQUINOX is {year!r}; give a year") from None
    system = system or ("ICRS" if not year else "FK4" if year < 1984 else "FK5")
    if system == "ICRS" or (system == "FK5" and year in (None, 2000)):
        return "icrs"
    if system == "FK5":
        return FK5(equinox=Time(year, format="jyear"))
    if system in ("FK4", "FK4-NO-E"):
        return FK4(equinox=Time(year or 1950, format="byear"))
    raise InputError(
        f"the table's RADESYS is {system!r}, which is not fixed on the sky; convert its positions "
        "to ICRS"
    )
