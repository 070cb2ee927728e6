"""The doubts that the positions of a catalogue's rows raise: of repeats, and about a pole."""

from contextlib import suppress

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog.angles import is_sexagesimal
from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import FRAME_KEY, meta_value
from shearscore.catalog.coordinates import (
    PixelColumns,
    SkyColumns,
    directions,
    find_positions,
    on_sky,
)
from shearscore.catalog.reader import Usable
from shearscore.conventions import REQUIREMENT
from shearscore.errors import InputError, unremarked
from shearscore.infer.repeats import RepeatCheck

MATCH_ARCSEC, MATCH_PIXELS = 0.5, 2.0
"""Two measurements of one galaxy lie within this of each other."""
POLAR = 75.0
"""In degrees of declination. Beyond it, north turns with the right ascension, to within 4%."""


class PlaceCheck:
    """Watches one pass over a catalogue. Positions that cannot be read are passed over, since a
    mean shear needs none."""

    def __init__(self, catalog: Catalog) -> None:
        head = catalog.head()
        self._columns: SkyColumns | PixelColumns | None = None
        with suppress(InputError), unremarked():
            pixels, sky = find_positions(catalog)
            # Sexagesimal text is parsed a row at a time, which would take longer than all else.
            self._columns = sky if sky and not is_sexagesimal(head, sky.names[0]) else pixels
        self._frame = meta_value(head.meta, FRAME_KEY)
        self._repeats = RepeatCheck()
        self._count = self._polar = 0
        self._turns = 0j  # the sum of exp(2 i ra) over the rows near a pole

    def add(self, chunk: Table, usable: Usable) -> None:
        """``usable`` are the chunk's selected rows."""
        try:
            points = self._points(chunk, usable)
        except InputError:
            points = None
        self._repeats.add(usable, points)

    def repeat_doubts(self) -> list[str]:
        if (factor := self._repeats.error_factor()) is None:
            return []
        evidence = "rows are copies of others"
        if self._columns:
            evidence = f"rows at the same {' and '.join(self._columns.names)} have like shapes"
        return [
            f"the catalogue holds the same galaxies more than once, since {evidence}, so the "
            f"shear's true error is about {factor:.2f} times the stated one; keep one row of each "
            "galaxy, or give exposures of one field to detect together"
        ]

    def pole_doubts(self) -> list[str]:
        """A shape refers to the north at its own place. About a pole, a shear of one direction
        has the phase exp(2 i ra) on those axes, and its mean shrinks by the mean of that."""
        if self._frame == "pixels" or not 2 * self._polar > self._count:
            return []
        if (bias := abs(self._turns) / self._polar - 1) > -REQUIREMENT:
            return []
        shapes = (
            "its shapes are" if self._frame else "if its shapes are on the sky's axes, they are"
        )
        return [
            f"the catalogue lies about a celestial pole, and {shapes} measured from a north that "
            "turns across it, so their mean has little meaning: a uniform shear would get "
            f"m = {bias:.2g}; measure with --frame pixels, or take correlations or a profile"
        ]

    def _points(self, chunk: Table, usable: Usable) -> NDArray | None:
        """(3, n), in matching radii."""
        if self._columns is None:
            return None
        if isinstance(self._columns, PixelColumns):
            places = self._columns.read(chunk, 0, MATCH_ARCSEC / MATCH_PIXELS)[:, usable.where]
            return np.vstack([places / MATCH_PIXELS, np.zeros(usable.rows.size)])
        places = self._columns.read(chunk)[:, usable.where]
        ra, dec = np.radians(places := np.where(on_sky(places), places, np.nan))
        polar = np.abs(dec) > np.radians(POLAR)
        self._count += len(ra)
        self._polar += int(polar.sum())
        self._turns += np.exp(2j * ra[polar]).sum()
        return directions(places) / np.radians(MATCH_ARCSEC / 3600)
