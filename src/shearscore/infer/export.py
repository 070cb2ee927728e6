"""Calibrated shear estimates with positions and weights, as TreeCorr reads them.

A row has the weight u, the weighted shape u e and its response R. With the catalogue's mean
response <R> = (sum of R) / (sum of u), the row's share of the response is r = trace(<R>^-1 R) / 2.
Its region has the local response L = (sum of r) / (sum of u), which is 1 on an even survey. Then

    w = u L        g = <R>^-1 e / L        k = r / w

So the weighted mean of g is the shear of any region, and that over the weighted mean of k is the
shear of any set of rows that is chosen by its place. That is to first order in the shear.

For the exact shear, the row's response across a direction phi is k - Re(q exp(-4i phi)), where

    q1 + i q2 = -(the spin-4 part of <R>^-1 cof(R)) / w
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import FORMAT, FORMAT_KEY, FRAME_KEY, Names, meta_value
from shearscore.catalog.coordinates import (
    PixelColumns,
    SkyColumns,
    check_filled,
    find_positions,
    on_sky,
)
from shearscore.catalog.doubts import as_meta, stored_doubts
from shearscore.catalog.entries import numbers
from shearscore.catalog.layout import Layout
from shearscore.catalog.reader import Usable
from shearscore.catalog.selector import Function
from shearscore.conventions import SIGNS
from shearscore.errors import InputError, doubt, note
from shearscore.infer.exact import ExactConditions
from shearscore.infer.local_response import MAX_SIDE, Grid, LocalResponse
from shearscore.infer.places import PlaceCheck
from shearscore.infer.sample import EvenSample
from shearscore.infer.selection import Bins, Selection
from shearscore.infer.sums import WEIGHT, ShearSums, cofactors, spin4

MAX_CELLS = 2**21
"""In the grids of all bins together."""
VANISHING_WEIGHT = 1e-6
"""Over the mean weight: that of a row which is kept for its response alone."""


class _Part(NamedTuple):
    """The rows of one chunk in one bin."""

    usable: Usable
    places: NDArray  # (2, n)


class Export:
    """Flat positions keep their own unit and origin. Each bin is calibrated by itself.

    A row that only a shear would select has a response and no weight, and TreeCorr would drop it.
    So the others of its region take on its response. With ``exact`` it stays where it is, since the
    response then matters ring by ring, and gets a vanishing weight. <R> is then taken as a number,
    since what it has of a direction comes from the lens.
    """

    def __init__(
        self,
        catalog: Catalog,
        layout: Layout,
        positions: SkyColumns | PixelColumns,
        flip_g2: bool = False,
        select: Function | None = None,
        bins: Bins | None = None,
        exact: bool = False,
    ) -> None:
        self._catalog, self._layout, self._positions = catalog, layout, positions
        self._select, self._bins = select, bins
        self._flip = np.array([1, -1 if flip_g2 else 1])
        self.on_sky = isinstance(positions, SkyColumns)
        self.names = (*(("ra", "dec") if self.on_sky else ("x", "y")), "g1", "g2", "w", "k")
        conditions = ExactConditions.of(catalog.head().meta, layout)
        if exact:
            conditions.require()
        self._exact, self._has_q, self._least_weight = exact, conditions.obstacle is None, 0.0
        self.signs = SIGNS["sky" if self.on_sky else "pixels"]
        self._doubts = stored_doubts(catalog.head())

    def chunks(self) -> Iterator[list[Table]]:
        """For each chunk, a table of the selected rows, and then one for each bin."""
        inverses, grid = self._mean_responses()
        local = [LocalResponse(grid) for _ in inverses]
        for parts in self._parts():
            for (usable, places), inverse, each in zip(parts, inverses, local, strict=True):
                weight, _, response = _calibrated(usable, inverse)
                each.add(places, weight, response)
        regions = [each.regions() for each in local]
        for parts in self._parts():
            yield [
                self._table(part, inverse, each[:, grid.cells(part.places)])
                for part, inverse, each in zip(parts, inverses, regions, strict=True)
            ]

    def _mean_responses(self) -> tuple[list[NDArray], Grid]:
        """The inverse of each bin's, and a grid that covers the rows."""
        ranges = self._bins.ranges if self._bins else []
        sums, sample = [ShearSums() for _ in range(1 + len(ranges))], EvenSample(2)
        for parts in self._parts(report=True):
            sample.add(parts[0].places, parts[0].usable.numbers)
            for each, part in zip(sums, parts, strict=True):
                each.add(part.usable)
        for each, (low, high) in zip(sums[1:], ranges, strict=True):
            if not each.n_passed:
                raise InputError(f"the bin from {low:g} to {high:g} has no rows; change its edges")
        totals = [each.total() for each in sums]
        for total in totals:
            total.solve()  # which refuses a singular response
        self._least_weight = self._exact * VANISHING_WEIGHT * totals[0].total[WEIGHT] / totals[0].n
        names = ["the catalogue", *(f"the bin from {low:g} to {high:g}" for low, high in ranges)]
        for each, name in zip(sums, names, strict=True):
            self._doubts += each.response.doubts(name)
        doubt(*self._doubts)
        side = min(MAX_SIDE, math.isqrt(MAX_CELLS // len(sums)), 4 * math.isqrt(totals[0].n))
        means = [each.mean_response for each in totals]
        if self._exact:
            means = [each.trace() / 2 * np.eye(2) for each in means]
        return [np.linalg.inv(each) for each in means], Grid(sample.values, side)

    def _parts(self, report: bool = False) -> Iterator[list[_Part]]:
        read = Selection(self._catalog, self._layout, self._select, self._bins, only_binned=True)
        check = PlaceCheck(self._catalog) if report else None
        for chunk in self._catalog.chunks():
            first_row, positions = read.reader.seen, self._positions
            if isinstance(positions, SkyColumns):
                places = positions.read(chunk, first_row)
            else:
                places = np.stack([numbers(chunk, name, first_row) for name in positions.names])
            parts = [_Part(usable, places[:, usable.where]) for usable in read(chunk)]
            self._check_places(parts[0])
            if check:
                check.add(chunk, parts[0].usable)
            yield parts
        if check:
            read.finish()
            self._doubts += read.doubts() + check.repeat_doubts()

    def _check_places(self, part: _Part) -> None:
        known = on_sky(part.places) if self.on_sky else np.isfinite(part.places).all(0)
        if len(bad := np.flatnonzero(~known)):
            first, second = part.places[:, bad[0]]
            raise InputError(
                f"row {part.usable.numbers[bad[0]]} lies at ({first:g}, {second:g}), which is no "
                "position; correct or flag it"
            )

    def _table(self, part: _Part, inverse: NDArray, region: NDArray) -> Table:
        local, of_weightless = region
        weight, shape, response = _calibrated(part.usable, inverse)
        if self._exact:
            weight = np.where(weight > 0, weight, self._least_weight)
        else:
            response = (weight > 0) * (response + weight * of_weightless)
        w = weight * local
        divisor = np.where(w > 0, w, 1)
        columns = [*part.places, *(shape * self._flip).T / divisor, w, response / divisor]
        meta = {FORMAT_KEY: FORMAT, "signs": self.signs, **as_meta(self._doubts)}
        table = Table(columns, names=self.names, meta=meta)
        if self._has_q:
            q = -spin4(inverse @ cofactors(part.usable.rows.weighted()[1])) * self._flip
            table["q1"], table["q2"] = (weight > 0) * q.T / divisor
        return table if self._exact or part.usable.passed is None else table[part.usable.passed]


def _calibrated(usable: Usable, inverse: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """u, <R>^-1 u e and r."""
    shape, response = usable.rows.weighted()
    share = np.einsum("ij,nji->n", inverse, response) / 2
    return usable.rows.weight.mean(0), shape @ inverse.T, share


def choose_positions(
    catalog: Catalog, sky: Sequence[str] | None, flat: Sequence[str] | None
) -> SkyColumns | PixelColumns:
    """The columns that the user named, or else those in the frame of the shapes."""
    head = catalog.head()
    frame = meta_value(head.meta, FRAME_KEY)
    chosen: SkyColumns | PixelColumns | None
    if named := sky or flat:
        first, second = map(Names(head.colnames).require, named)
        check_filled(catalog, (first, second))
        chosen = (
            SkyColumns.named(catalog, (first, second)) if sky else PixelColumns((first, second))
        )
    else:
        found = find_positions(catalog, "Name two columns with --ra-dec or --xy")
        chosen = (found.pixels or found.sky) if frame == "pixels" else (found.sky or found.pixels)
    assert chosen is not None

    both, is_sky = " and ".join(chosen.names), isinstance(chosen, SkyColumns)
    if frame == ("pixels" if is_sky else "sky"):
        raise InputError(
            f"the shapes are in the frame of the {frame}, and {both} are not; give "
            + ("--xy, or measure again with a WCS" if is_sky else "--ra-dec")
        )
    if isinstance(chosen, SkyColumns) and frame != "sky":
        if chosen.frame != "icrs":
            if not named:
                raise InputError(
                    f"{both} are not ICRS, and the catalogue does not state which north its shapes "
                    f"refer to; if it is theirs, give --ra-dec {' '.join(chosen.names)}"
                )
            note(
                f"{both} are not ICRS, and stay in their frame, as the shapes are taken to be in it"
            )
            chosen = replace(chosen, frame="icrs")
        note(
            "the catalogue does not state its frame, so its first axis is taken to point west and "
            "its second north, as in GalSim; if the first points east, add --flip-g2"
        )
    return chosen
