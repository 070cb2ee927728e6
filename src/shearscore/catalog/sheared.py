"""A catalogue's columns as they would be on each side of the noise correction, under a shear."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Column, Table
from numpy.typing import NDArray

from shearscore.catalog import metacal
from shearscore.catalog.columns import SIDES, Names, Quantity
from shearscore.catalog.entries import check_mean_of_sides, is_sentinel
from shearscore.catalog.layout import Layout, note_one_side
from shearscore.errors import InputError, listed, note

STEP = metacal.STEP
"""The shear by which columns are moved, so that they can be used beside metacalibration's. A cut's
response has a variance that goes as 1 / STEP, and an error that goes as STEP^2: twice this step
biases a cut on the size of blends by about 2e-3. ``experiments/cuts.py`` measures both."""
SHEARS = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
"""(g1, g2) in steps: none, and then in the order of metacalibration's suffixes."""
OUR_SHAPE = re.compile(r"e[12](_old\d*)?", re.I)
"""Also as ``reweight`` renames it. The stored responses of these hold the thinning."""


class _Plan(NamedTuple):
    """Where one column's values come from."""

    quantity: Quantity
    sides: dict[str, tuple[str, str]]  # for the names of the quantity, if it has sides
    is_shape: bool


class ShearedColumns:
    """A column x becomes x + g . dx/dg, with each side's own x and dx/dg. One that metacalibration
    has measured again takes those values, and any other stays as it is.

    Args:
        wanted: The only columns to give, if they are known.
        step: To study another than ``STEP``, on a catalogue that is not metacalibration's.
    """

    def __init__(
        self, head: Table, layout: Layout, wanted: Collection[str] | None, step: float = STEP
    ) -> None:
        self._layout, self._names = layout, Names(head.colnames)
        self._sides = len(SIDES) if layout.two_sided else 1
        self._copies = self._copies_by_name()
        self.step = step
        self._shown = [name for name in head.colnames if name not in self._copies]
        if wanted is not None:
            self._shown = list(dict.fromkeys(map(self.require, wanted)))
        self._read: set[str] = set()
        self._plans: dict[str, _Plan] = {}
        # A fault in a column matters only if that column is read.
        self._faults: dict[str, InputError] = {}
        self._unmoved: Counter[str] = Counter()

    def require(self, name: str) -> str:
        if (found := self._names.require(name)) in self._copies:
            raise InputError(
                f"{found} is one side or sheared copy of {self._copies[found]}, and a selection is "
                f"applied to each of them in turn; use {self._copies[found]}"
            )
        return found

    def tables(self, chunk: Table, rows: NDArray) -> Iterator[Table]:
        """These rows at each of ``SHEARS``, and within that on each side. Each table is a copy."""
        values = {}
        for name in self._shown:
            try:
                values[name] = self._values(name, chunk, rows)
            except InputError as fault:
                self._faults[name] = fault
                values[name] = [[chunk[name][rows]] * self._sides] * len(SHEARS)
        for shear, side in np.ndindex(len(SHEARS), self._sides):
            columns = [each[shear][side] for each in values.values()]
            table = _Watched(columns, names=list(values), meta=chunk.meta)
            table.watcher = self
            yield table
            for name in sorted(self._faults.keys() & self._read):
                raise self._faults[name]

    def mark(self, name: str) -> None:
        self._read.add(name)

    def moved_shapes(self) -> list[str]:
        """The shapes that were read, and were moved along their responses."""
        plans = {name: self._plans[name] for name in sorted(self._read & self._plans.keys())}
        return [
            name
            for name, plan in plans.items()
            if plan.is_shape and plan.quantity.responds and not plan.quantity.sheared
        ]

    def report(self) -> None:
        """Tell the user what was assumed of the columns that were read."""
        flags = {each.value for each in self._layout.flags}
        # A function that takes its table apart by other means may have read any column.
        read = [name for name in self._shown if name in self._read or not self._read]
        for name in (each for each in read if each in self._faults):
            note(f"if the selection uses {name}, the shear is biased, since {self._faults[name]}")
        plans = {name: self._plans[name] for name in read if name in self._plans.keys() - flags}
        fixed = [name for name, plan in plans.items() if not plan.quantity.responds]
        if fixed and not self._layout.by_steps:
            note(
                f"the selection takes {listed(fixed)} as independent of shear, for want of a "
                "response, dNAME_dg1 and _dg2; for a column that was measured on the galaxy's "
                "image the shear is then biased, so select by the columns that it was made from"
            )
        for name, (quantity, sides, _) in plans.items():
            if quantity.responds and self._layout.two_sided and not sides:
                note_one_side(name)
            if len(quantity.names) == 2:
                note(
                    f"the selection uses {name}, which has only the response {quantity.names[1]}; "
                    "without the off-diagonal one, the shear is biased"
                )
            if count := self._unmoved[name]:
                note(f"{name} is taken as independent of shear in {count} rows with no response")

    def _copies_by_name(self) -> dict[str, str]:
        """The columns that are a side or a sheared copy, each with the name of its original."""
        suffixes = (*metacal.SUFFIXES, *(SIDES if self._layout.two_sided else ()))
        stems = {
            name.strip().lower().removesuffix(metacal.UNSHEARED): name for name in self._names.all
        }
        originals = {stem + suffix: name for stem, name in stems.items() for suffix in suffixes}
        found = {name: originals.get(name.strip().lower()) for name in self._names.all}
        return {name: original for name, original in found.items() if original}

    def _plan(self, name: str) -> _Plan:
        names, shapes = self._names, {each.value: each for each in self._layout.shapes}
        is_shape = name in shapes or bool(OUR_SHAPE.fullmatch(name.strip()))
        if sheared := names.sheared(name):
            return _Plan(Quantity(name, sheared=sheared), {}, is_shape)
        if is_shape:
            responses = (names.response(name, 1), names.response(name, 2))
            quantity = shapes.get(name, Quantity(name, responses))
        else:
            quantity = names.spin0(name)
        return _Plan(quantity, names.sides([quantity]) if self._layout.two_sided else {}, is_shape)

    def _values(self, name: str, chunk: Table, rows: NDArray) -> Sequence[Sequence[Any]]:
        """The column, by shear and by side."""
        if name not in self._plans:
            self._plans[name] = self._plan(name)
        quantity, sides, is_shape = self._plans[name]
        if quantity.sheared:
            return [[chunk[each][rows]] * self._sides for each in (name, *quantity.sheared)]
        if not quantity.responds and not sides:
            return [[chunk[name][rows]] * self._sides] * len(SHEARS)

        def on_sides(column: str, pairs: Any = sides) -> NDArray:
            """(sides, n, ...)."""
            pair = pairs.get(column, [column] * self._sides)
            return np.stack([_floats(chunk, each, rows) for each in pair])

        value = on_sides(name)
        if sides:  # a user who marks a value as bad does so in the plain column
            plain = _floats(chunk, name, rows)
            value = np.where(_failed(plain), plain, value)
            check_mean_of_sides(name, sides[name], plain, value)
        slopes = [on_sides(each) if each else np.zeros_like(value) for each in quantity.responses]
        if any(each.shape != value.shape for each in slopes):
            raise InputError(f"{name} and its responses differ in their shape; give them one")
        response, failed = np.stack(slopes), _failed(value)
        unknown = _failed(response).any(0) & ~failed
        self._unmoved[name] += int(unknown.any(0).reshape(len(value[0]), -1).any(1).sum())
        if is_shape and self._layout.thinning:  # de/dg is the stored response plus e t
            rates = [on_sides(each.value, self._layout.sides) for each in self._layout.thinning]
            response = response + value * np.stack(rates)
        response = np.where(failed | unknown, 0, response)
        moved = value + self.step * np.tensordot(SHEARS, response, 1)
        unit = getattr(chunk[name], "unit", None)
        return [[Column(side, unit=unit, copy=False) for side in each] for each in moved]


class _Watched(Table):
    """Finds its columns as a catalogue's are found, and tells which are read."""

    watcher: ShearedColumns | None = None

    def __getitem__(self, item: Any) -> Any:
        if self.watcher is not None and isinstance(item, str):
            item = item if item in self.columns else self.watcher.require(item)
            self.watcher.mark(item)
        return super().__getitem__(item)


def _floats(chunk: Table, name: str, rows: NDArray) -> NDArray:
    """A cell may be a vector, such as a flux in each band."""
    column = chunk[name]
    if getattr(getattr(column, "dtype", None), "kind", "O") not in "biuf":
        raise InputError(f"the column {name} does not hold numbers; correct it, or remove it")
    values = np.asarray(column)[rows].astype(np.float64)
    values[np.ma.getmaskarray(column)[rows]] = np.nan
    return values


def _failed(values: NDArray) -> NDArray:
    return is_sentinel(values.ravel(), "other").reshape(values.shape)
