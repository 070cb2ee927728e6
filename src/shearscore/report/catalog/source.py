"""A catalogue with all that says how to read it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.entries import is_sentinel, numbers
from shearscore.catalog.layout import Layout
from shearscore.catalog.reader import Usable
from shearscore.catalog.selector import Function
from shearscore.infer.selection import Selection
from shearscore.report.catalog.plane import MapPlane


class PlacedChunk(NamedTuple):
    """One chunk."""

    table: Table
    first_row: int
    usable: Usable  # under the user's selection
    places: NDArray  # (2, len(table)), NaN for a row that has none

    def column(self, name: str) -> NDArray:
        """Of every row, with NaN for a sentinel."""
        values = numbers(self.table, name, self.first_row)
        return np.where(is_sentinel(values, "other"), np.nan, values)


class ReportedCatalog(NamedTuple):
    catalog: Catalog
    layout: Layout
    select: Function | None
    plane: MapPlane | None

    def parts(self) -> Iterator[PlacedChunk]:
        """One pass."""
        read, start = Selection(self.catalog, self.layout, self.select), 0
        for chunk in self.catalog.chunks():
            nowhere = np.full((2, len(chunk)), np.nan)
            places = self.plane.read(chunk, start) if self.plane else nowhere
            yield PlacedChunk(chunk, start, next(read(chunk)), places)
            start += len(chunk)
