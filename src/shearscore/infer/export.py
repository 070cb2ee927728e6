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
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table, vstack
from numpy.typing import NDArray

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import FORMAT, FORMAT_KEY, FRAME_KEY, Names, meta_value
from shearscore.catalog.coordinates import (
    PixelColumns,
    SkyColumns,
    check_filled,
    find_positions,
    on_sky,
    places_of,
)
from shearscore.catalog.doubts import as_meta, stored_doubts
from shearscore.catalog.identifiers import ID_COLUMN
from shearscore.catalog.layout import AUTO
from shearscore.catalog.reader import Usable
from shearscore.catalog.selector import Function
from shearscore.conventions import SIGNS
from shearscore.errors import InputError, doubt, note
from shearscore.infer.exact import ExactConditions
from shearscore.infer.local_response import MAX_SIDE, Grid, LocalResponse
from shearscore.infer.places import PlaceCheck
from shearscore.infer.sample import EvenSample
from shearscore.infer.selection import BinsArgument, Chosen, Selection
from shearscore.infer.sums import WEIGHT, ShearSums, cofactors, spin4

MAX_CELLS = 2**21
"""In the grids of all bins together."""
VANISHING_WEIGHT = 1e-6
"""Over the mean weight: that of a row which is kept for its response alone."""
BIN_COLUMN = "bin"
IDENTIFIERS = (ID_COLUMN, "row")
"""The first of these that a catalogue has is always kept."""


def export(
    catalog: Any,
    *,
    select: Function | None = None,
    bins: BinsArgument | None = None,
    keep: Sequence[str] | str = (),
    exact: bool = False,
    weight: str | None = AUTO,
    columns: Mapping[str, str] | None = None,
    min_snr: float | None = None,
    ra_dec: Sequence[str] | None = None,
    xy: Sequence[str] | None = None,
    flip_g2: bool = False,
) -> Table:
    """Calibrated shears with their positions and weights, in TreeCorr's signs.

    Args:
        catalog, select, weight, columns, min_snr: As for ``mean_shear``.
        bins: A function of the table, such as a photometric redshift, and the edges or the number
            of its bins. It is called as ``select`` is, and each bin is calibrated by itself.
        keep: Further columns to carry along.
        exact: For a tangential profile that is right at any |g|.
        ra_dec, xy: The names of two columns of positions, if they are not found.
        flip_g2: For shapes whose first axis points east.

    Returns:
        ``ra`` and ``dec`` in degrees or ``x`` and ``y``, the shear ``g1`` and ``g2``, its weight
        ``w``, the row's relative response ``k`` with its spin-4 part ``q1`` and ``q2``, and the
        catalogue's ``id``. With bins, ``bin`` counts them from 0, and a row near an edge may stand
        in two.

    Raises:
        ValueError: As ``mean_shear`` does, and if there are no positions or a bin is empty.

    Example:
        ```python
        table = shearscore.export(catalog, bins=(redshift, [0, 0.6, 3]), keep=["flux_i"])
        near = table[table["bin"] == 0]
        ```
    """
    chosen = Chosen.of(catalog, select, bins, weight, columns, min_snr)
    positions = choose_positions(chosen.catalog, ra_dec, xy)
    keep = [keep] if isinstance(keep, str) else keep
    chunks = Export(chosen, positions, flip_g2, exact, keep).in_one_table()
    return vstack(list(chunks), metadata_conflicts="silent")


class _Part(NamedTuple):
    """The rows of one chunk in one bin."""

    usable: Usable
    places: NDArray  # (2, n)
    chunk: Table


class Export:
    """Flat positions keep their own unit and origin. Each bin is calibrated by itself, in a pass
    that is made at once.

    A row that only a shear would select has a response and no weight, and TreeCorr would drop it.
    So the others of its region take on its response. With ``exact`` it stays where it is, since the
    response then matters ring by ring, and gets a vanishing weight. <R> is then taken as a number,
    since what it has of a direction comes from the lens.
    """

    def __init__(
        self,
        chosen: Chosen,
        positions: SkyColumns | PixelColumns,
        flip_g2: bool = False,
        exact: bool = False,
        keep: Sequence[str] = (),
    ) -> None:
        self._chosen, self._positions, head = chosen, positions, chosen.catalog.head()
        self._flip = np.array([1, -1 if flip_g2 else 1])
        self.on_sky = isinstance(positions, SkyColumns)
        self.names = (*(("ra", "dec") if self.on_sky else ("x", "y")), "g1", "g2", "w", "k")
        conditions = ExactConditions.of(head.meta, chosen.layout)
        if exact:
            conditions.require()
        self._exact, self._has_q, self._least_weight = exact, conditions.obstacle is None, 0.0
        self.signs = SIGNS["sky" if self.on_sky else "pixels"]
        self.doubts = stored_doubts(head)
        self._part_names = ["the catalogue", *(chosen.bin_names if chosen.bins else [])]
        self._kept = self._kept_columns(Names(head.colnames), keep)
        sums, self.sample_of_places = self._first_pass()
        self.row_count, self._inverses = sums[0].n_passed, self._inverse_responses(sums)

    def _kept_columns(self, names: Names, keep: Sequence[str]) -> list[str]:
        own = Names([*self.names, "q1", "q2", *[BIN_COLUMN] * bool(self._chosen.bins)])
        wanted = filter(None, [names.first(*IDENTIFIERS), *map(names.require, keep)])
        kept = []
        for name in dict.fromkeys(wanted):
            if not own.first(name):
                kept.append(name)
            elif name not in self._positions.names:
                raise InputError(
                    f"the column {name} cannot be kept, since export writes one of that name; "
                    "rename it"
                )
        return kept

    def in_one_table(self) -> Iterator[Table]:
        """For each chunk, the selected rows, or else those of every bin with their bin's number."""
        for whole, *bins in self.chunks():
            for number, table in enumerate(bins):
                table[BIN_COLUMN] = np.full(len(table), number, np.int16)
            yield vstack(bins, metadata_conflicts="silent") if bins else whole

    def chunks(self) -> Iterator[list[Table]]:
        """For each chunk, a table of the selected rows, and then one for each bin."""
        inverses = self._inverses
        side = min(MAX_SIDE, math.isqrt(MAX_CELLS // len(inverses)), self._grid_side)
        grid = Grid(self.sample_of_places, side)
        local = [LocalResponse(grid) for _ in inverses]
        for parts in self._parts():
            for (usable, places, _), inverse, each in zip(parts, inverses, local, strict=True):
                weight, _, response = _calibrated(usable, inverse)
                each.add(places, weight, response)
        regions = [each.regions() for each in local]
        for parts in self._parts():
            yield [
                self._table(part, inverse, each[:, grid.cells(part.places)])
                for part, inverse, each in zip(parts, inverses, regions, strict=True)
            ]

    def _first_pass(self) -> tuple[list[ShearSums], NDArray]:
        """The sums of all the rows and of each bin, and an even sample of the places, (2, n)."""
        sums, sample = [ShearSums() for _ in self._part_names], EvenSample(2)
        for parts in self._parts(report=True):
            sample.add(parts[0].places, parts[0].usable.numbers)
            for each, part in zip(sums, parts, strict=True):
                each.add(part.usable)
        return sums, sample.values

    def _inverse_responses(self, sums: list[ShearSums]) -> list[NDArray]:
        names = self._part_names
        for each, name in zip(sums[1:], names[1:], strict=True):
            if not each.n_passed:
                raise InputError(f"{name} has no rows; change its edges")
        totals = [each.total() for each in sums]
        for total in totals:
            total.solve()  # which refuses a singular response
        self._least_weight = self._exact * VANISHING_WEIGHT * totals[0].total[WEIGHT] / totals[0].n
        for each, name in zip(sums, names, strict=True):
            self.doubts += each.response.doubts(name)
        doubt(*self.doubts)
        self._grid_side = 4 * math.isqrt(totals[0].n)
        means = [each.mean_response for each in totals]
        if self._exact:
            means = [each.trace() / 2 * np.eye(2) for each in means]
        return [np.linalg.inv(each) for each in means]

    def _parts(self, report: bool = False) -> Iterator[list[_Part]]:
        read = Selection(*self._chosen, only_binned=True)
        check = PlaceCheck(self._chosen.catalog) if report else None
        for chunk in self._chosen.catalog.chunks():
            places = places_of(self._positions, chunk, read.reader.seen)
            parts = [_Part(usable, places[:, usable.where], chunk) for usable in read(chunk)]
            self._check_places(parts[0])
            if check:
                check.add(chunk, parts[0].usable)
            yield parts
        if check:
            read.finish()
            self.doubts += read.doubts() + check.repeat_doubts()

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
        meta = {FORMAT_KEY: FORMAT, "signs": self.signs, **as_meta(self.doubts)}
        table = Table(columns, names=self.names, meta=meta)
        if self._has_q:
            q = -spin4(inverse @ cofactors(part.usable.rows.weighted()[1])) * self._flip
            table["q1"], table["q2"] = (weight > 0) * q.T / divisor
        for name in self._kept:
            table[name] = part.chunk[name][part.usable.where]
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
