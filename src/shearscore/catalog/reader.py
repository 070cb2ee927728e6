"""Read a catalogue's numbers, and set aside and count the rows that cannot be used."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog import metacal, metadetect
from shearscore.catalog.columns import Quantity
from shearscore.catalog.entries import Kind, check_mean_of_sides, is_sentinel, numbers
from shearscore.catalog.layout import Cut, Layout
from shearscore.catalog.rows import Rows
from shearscore.catalog.selection import cut_weight
from shearscore.catalog.strays import Strays
from shearscore.errors import InputError, note


class Usable(NamedTuple):
    """The usable rows of a chunk."""

    rows: Rows
    where: NDArray  # (len(chunk),), boolean: which rows they are
    numbers: NDArray  # (n,): their places in the catalogue
    blends: NDArray | None  # (n,), integer
    sheared_weight: NDArray | None = None  # (4, sides, n), on metacalibration's sheared images
    passed: NDArray | None = None  # (n,), boolean: the others add only to a selection's response

    @property
    def n_passed(self) -> int:
        return self.rows.size if self.passed is None else int(self.passed.sum())


class _Value(NamedTuple):
    """One quantity of a chunk. The rows are the last axis, since that is faster to fill."""

    value: NDArray  # (sides, n)
    response: NDArray  # (2, sides, n)

    def times(self, other: "_Value") -> "_Value":
        response = self.value * other.response + self.response * other.value
        return _Value(self.value * other.value, response)


class RowReader:
    """Reads one pass over a catalogue, chunk by chunk."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.seen = self.flagged = self.cut = self._of_sheared_images = 0
        self.invalid: Counter[str] = Counter()  # by the first bad column of each row
        self._examples: dict[str, str] = {}
        self._strays = Strays(layout)

    @np.errstate(invalid="ignore", over="ignore")  # in rows that are not usable
    def __call__(self, chunk: Table) -> Usable:
        layout, self._chunk = self.layout, chunk
        self._usable = ~self._strays.summaries(chunk, self.seen)
        if layout.step:
            self._of_sheared_images += self._keep(~metadetect.is_sheared(chunk, layout.step))
        selected = self._selected()
        self.flagged += self._keep(selected.any(0))

        shapes = [self._read(each, "shape", "response") for each in layout.shapes]
        spin0 = [self._read(each) for each in layout.spin0]
        on_images, weight = self._on_images(selected), self._differenced(np.ones((1, len(chunk))))
        if layout.weight and not layout.weight.sheared:
            weight = self._read(layout.weight, "weight")
        thinning = np.zeros_like(weight.response)
        if layout.thinning:
            thinning = np.stack([self._sides(each.value, "other") for each in layout.thinning])
            shapes = [_Value(e.value, e.response + e.value * thinning) for e in shapes]
            weight = _Value(weight.value, weight.response - weight.value * thinning)
        blends = self._blends(layout.blend) if layout.blend else None
        if layout.cut:
            weight = weight.times(self._cut_weight(layout.cut))

        usable, first_row = self._usable, self.seen
        sheared = (on_images[1:, None] * weight.value)[..., usable] if len(on_images) > 1 else None
        weight = weight.times(self._differenced(on_images))
        self._strays.look_for_repeats(chunk, usable, first_row)
        self.seen += len(chunk)
        rows = Rows(
            *self._stacked(shapes),
            *self._stacked(spin0),
            *map(self._rows_first, (weight.value, weight.response, thinning)),
        )
        places = first_row + np.flatnonzero(usable)
        return Usable(rows, usable, places, None if blends is None else blends[usable], sheared)

    def finish(self) -> None:
        """Tell the user of rows that were bad and not flagged. Fail if no row was usable."""
        causes = "; ".join(
            f"{n} in {name}, such as {self._examples[name]}" for name, n in self.invalid.items()
        )
        self._strays.report()
        galaxies = self.seen - self._strays.left_out - self._of_sheared_images
        if self._of_sheared_images and not self.layout.by_steps:
            note(f"{self._of_sheared_images} rows are of sheared images, and are left out")
        if not galaxies:
            raise InputError("the catalogue has no rows; give one that has")
        if self.flagged == galaxies:
            flags = " and ".join(each.value for each in self.layout.flags)
            raise InputError(
                f"none of the catalogue's {galaxies} rows has {flags} of 0; see what its flags say"
            )
        valid = galaxies - self.flagged - self.invalid.total()
        if not valid:
            raise InputError(f"every unflagged row has a bad value ({causes}); check the columns")
        if self.layout.cut and self.cut == valid:
            raise InputError(f"no row passes min_snr of {self.layout.cut.min_snr:g}; lower it")
        if self.invalid:
            note(
                f"{self.invalid.total()} unflagged rows are left out for a missing value, a "
                f"sentinel or a negative weight: {causes}"
            )

    def _selected(self) -> NDArray:
        """Whether every flag is 0: (1, n), or (5, n) with metacalibration's sheared images."""
        selected = np.ones((1, len(self._chunk)), bool)
        for flags in self.layout.flags:
            names = (flags.value, *flags.sheared)
            selected = selected & np.stack([self._is_clear(name) for name in names])
        return selected

    def _is_clear(self, name: str) -> NDArray:
        column = self._chunk[name]
        flags = np.asarray(column)
        if flags.dtype == bool and flags.ndim == 2:  # FITS's bits, or a vector of its logicals
            return ~(flags | np.ma.getmaskarray(column)).any(1)
        return self._column(name) == 0

    def _on_images(self, selected: NDArray) -> NDArray:
        """The flags' selection, times a weight that was measured on each image: (1 or 5, n)."""
        weight = self.layout.weight
        if not (weight and weight.sheared):
            return selected.astype(float)
        names = (weight.value, *weight.sheared)
        images = zip(names, np.broadcast_to(selected, (len(names), len(selected.T))), strict=True)
        return np.stack([self._checked(name, "weight", where) for name, where in images])

    def _differenced(self, on_images: NDArray) -> _Value:
        """A row that only a sheared image selects has a weight of 0, which has a response."""
        total = self._zeros()
        total.value[:], sheared = on_images[0], on_images[1:]
        if len(sheared):
            total.response[:] = metacal.response(sheared)[:, None]
        return total

    def _cut_weight(self, cut: Cut) -> _Value:
        snr = self._read(cut.snr, "snr")
        weight, slope = cut_weight(snr.value, cut.min_snr)
        self.cut += self._keep(weight.any(0))
        return _Value(weight, slope * snr.response)

    def _blends(self, name: str) -> NDArray:
        values = self._column(name)
        self._drop(name, values, ~(values >= 0))
        stored = np.asarray(self._chunk[name])  # a float would round a large whole number
        return (stored if stored.dtype.kind in "iu" else values).astype(np.int64)

    def _read(
        self, quantity: Quantity, kind: Kind = "other", response_kind: Kind = "other"
    ) -> _Value:
        read = self._zeros()
        read.value[:] = self._sides(quantity.value, kind)
        for response, name in zip(read.response, quantity.responses, strict=True):
            if name:
                response[:] = self._sides(name, response_kind)
        if quantity.sheared:
            sheared = np.stack([self._checked(name, kind) for name in quantity.sheared])
            read.response[:] = metacal.response(sheared)[:, None]
        return read

    def _sides(self, name: str, kind: Kind) -> NDArray:
        """(2, n), or (1, n) for a column that has no sides."""
        # A user who marks a row as bad does so in the plain column, not in its sides.
        plain = self._checked(name, kind)
        if name not in self.layout.sides:
            return plain[None]
        sides = np.stack([self._checked(side, kind) for side in self.layout.sides[name]])
        if kind != "snr":
            usable = self._usable
            check_mean_of_sides(name, self.layout.sides[name], plain[usable], sides[:, usable])
        return sides

    def _checked(self, name: str, kind: Kind, where: NDArray | None = None) -> NDArray:
        """A column, whose bad rows are set aside. Outside ``where`` it is 0, and so not bad."""
        column = self._column(name) if where is None else np.where(where, self._column(name), 0)
        self._drop(name, column, is_sentinel(column, kind))
        return column

    def _drop(self, name: str, column: NDArray, bad: NDArray) -> None:
        if len(rows := np.flatnonzero(bad & self._usable)):
            self.invalid[name] += self._keep(~bad)
            self._examples.setdefault(name, f"{column[rows[0]]:g} in row {self.seen + rows[0]}")

    def _keep(self, which: NDArray) -> int:
        """Set the other rows aside, and count those that were usable until now."""
        lost = np.count_nonzero(self._usable & ~which)
        self._usable &= which
        return int(lost)

    def _column(self, name: str) -> NDArray:
        return numbers(self._chunk, name, self.seen)

    def _zeros(self) -> _Value:
        size = (2 if self.layout.two_sided else 1, len(self._chunk))
        return _Value(np.zeros(size), np.zeros((2, *size)))

    def _stacked(self, quantities: Sequence[_Value]) -> tuple[NDArray, NDArray]:
        """The values, (sides, n, k), and the responses, (sides, n, k, 2)."""
        size = (2 if self.layout.two_sided else 1, len(self._chunk))
        values = np.reshape([each.value for each in quantities], (len(quantities), *size))
        responses = np.reshape([each.response for each in quantities], (len(quantities), 2, *size))
        return self._rows_first(values), self._rows_first(responses)

    def _rows_first(self, array: NDArray) -> NDArray:
        """The usable rows of (..., sides, n), as (sides, n, ...)."""
        usable = array if self._usable.all() else array.compress(self._usable, -1)
        return np.moveaxis(usable, (-2, -1), (0, 1))
