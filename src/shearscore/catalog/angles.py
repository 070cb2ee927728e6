"""Angles as tables write them: in any unit, however it is spelled, or as sexagesimal text."""

import re

import numpy as np
from astropy import units
from astropy.coordinates import Angle
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog.entries import numbers
from shearscore.errors import InputError

SPELLINGS = {
    units.deg: r"d|°|degs?|(decimal)?degrees?|d+:?m+:?s+(\.s+)?",
    units.rad: r"rads?|radians?",
    units.hourangle: r"h|hrs?|hours?|hourangle|h+:?m+:?s+(\.s+)?",
    units.arcmin: r"arcmins?|arcminutes?",
    units.arcsec: r"asec|arcsecs?|arcseconds?",
}
UNIT_IN_NAME = re.compile(
    r"\s*[\[(](.*)[\])]$|_?(deg|degrees|rad|radians)$|_(hours?|arcsec)$", re.I
)
SEXAGESIMAL = re.compile(r"\d\s*[:hd°\s]\s*\d+\s*[:m'\N{PRIME}\s]", re.I)


def without_unit(name: str) -> str:
    """ra_deg, RAdeg and "ra [deg]" are all ra."""
    return UNIT_IN_NAME.sub("", name.strip())


def stated_unit(chunk: Table, name: str) -> str:
    """As the column or its name spells it. Empty if neither does."""
    if unit := str(getattr(chunk[name], "unit", None) or "").strip(" \"'-"):
        return unit
    found = UNIT_IN_NAME.search(name.strip())
    return "".join(filter(None, found.groups())) if found else ""


def angular_unit(spelling: str) -> units.UnitBase | None:
    """None for a unit that is no angle."""
    for unit, pattern in SPELLINGS.items():
        if re.fullmatch(pattern, spelling.lower().replace(" ", "")):
            return unit
    unit = units.Unit(spelling, parse_strict="silent")
    return unit if unit.is_equivalent(units.deg) else None


def unit_of(chunk: Table, name: str) -> units.UnitBase | None:
    """The unit of a column of angles, if it states one."""
    if not (spelling := stated_unit(chunk, name)) or spelling.upper() in ("J2000", "ICRS"):
        return None
    if (unit := angular_unit(spelling)) is None:
        raise InputError(
            f"the column {name} has the unit {spelling!r}, which is not an angle; give it deg, rad "
            "or hourangle, or name another column"
        )
    return unit


def is_sexagesimal(chunk: Table, name: str) -> bool:
    values = np.asarray(chunk[name])
    return values.dtype.kind in "US" and any(map(SEXAGESIMAL.search, values.astype("U").flat))


def degrees(chunk: Table, name: str, unit: units.UnitBase, first_row: int) -> NDArray:
    """A column whose cells are in ``unit``, unless their text says otherwise. NaN if empty."""
    if not is_sexagesimal(chunk, name):
        return numbers(chunk, name, first_row) * unit.to(units.deg)
    cells = np.char.strip(np.asarray(chunk[name]).astype("U"))
    values = np.full(len(cells), np.nan)
    for row in np.flatnonzero((cells != "") & ~np.ma.getmaskarray(chunk[name])):
        cell = str(cells[row])
        try:
            if not SEXAGESIMAL.search(cell):  # among such cells, its unit would be a guess
                raise ValueError
            values[row] = Angle(cell.lower(), unit).deg
        except ValueError:
            raise InputError(
                f"the column {name} holds {cell!r} in row {first_row + row}, which is not a "
                f"sexagesimal angle in {unit}; correct it, or give the column in decimal degrees"
            ) from None
    return values
