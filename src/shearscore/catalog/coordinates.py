"""The columns that hold positions, and their units."""

import numpy as np
from astropy import units
from astropy.table import Table

from shearscore.catalog.rows import numbers

SKY = (("ra", "dec"), ("coord_ra", "coord_dec"), ("alpha_j2000", "delta_j2000"))
FLAT = (("x", "y"), ("x_image", "y_image"))


def coordinate(chunk: Table, name: str, kind: str, first_row: int) -> np.ndarray:
    values, unit = numbers(chunk, name, first_row), getattr(chunk[name], "unit", None)
    if kind == "sky" and unit is not None and unit.is_equivalent(units.deg):
        return values * unit.to(units.deg)
    return values
