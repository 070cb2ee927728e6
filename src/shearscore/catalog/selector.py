"""Any function of the columns as a selection, with its response.

A selection s(x) multiplies each row's weight w, on each side of the noise correction. A sharp cut
has no derivative, so its response is a difference between shears of +h and -h, as in
metacalibration (Sheldon and Huff 2017):

    d(w s)/dg = s dw/dg + [w+ (s+ - s) - w- (s- - s)] / 2h,    s+- = s(x +- h dx/dg)

w+ and w- equal w, unless the weight or the flags were themselves measured on sheared images.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog import metacal
from shearscore.catalog.expression import Expression
from shearscore.catalog.layout import Layout
from shearscore.catalog.reader import Usable
from shearscore.catalog.sheared import SHEARS, STEP, ShearedColumns
from shearscore.errors import InputError, listed, note

Function = Callable[[Table], Any]
"""A table to one value for each of its rows."""
PROBED_ROWS = 256


class Selector:
    """Evaluates a function over one pass of a catalogue."""

    def __init__(self, function: Function, head: Table, layout: Layout, step: float = STEP) -> None:
        if not callable(function):
            raise InputError(
                f"select is a {type(function).__name__}; give a function of the table, such as "
                "lambda c: c['size'] > 0.05, since it must be applied again under a shear"
            )
        self._function, self.name, wanted = function, "select", None
        if isinstance(function, Expression):
            self.name, wanted = (
                repr(function.text),
                None if function.calls_functions else function.columns,
            )
        self._columns = ShearedColumns(head, layout, wanted, step)
        self.step = self._columns.step
        self._missing, self._probed = 0, wanted is not None

    def values(self, chunk: Table, usable: Usable) -> NDArray:
        """At each of ``SHEARS``: (5, sides, n). A value that is missing is NaN."""
        values = np.empty((len(SHEARS), *usable.rows.weight.shape))
        if not usable.rows.size:
            return values
        tables = self._columns.tables(chunk, usable.where)
        for table, index in zip(tables, np.ndindex(values.shape[:2]), strict=True):
            size, part = len(table), None if self._probed else table[:PROBED_ROWS].copy()
            with np.errstate(all="ignore"):  # NaN gets a note of its own
                values[index] = self._as_numbers(self._function(table), size)
                if part is not None:
                    self._probe(part, values[index])
        self._missing += int(np.isnan(values[0]).any(0).sum())
        return values

    def shares(self, chunk: Table, usable: Usable) -> NDArray:
        """``values`` as weights. NaN is 0 for that side and shear alone, so it has a response."""
        values = self.values(chunk, usable)
        if (bad := (values < 0) | np.isinf(values)).any():
            row = np.flatnonzero(bad.any((0, 1)))[0]
            raise InputError(
                f"{self.name} gives {values[..., row][bad[..., row]][0]:g} for row "
                f"{usable.numbers[row]}; return True or False, or a finite weight of at least 0"
            )
        return np.nan_to_num(values, copy=False)

    def doubts(self) -> list[str]:
        """A cut on the shape takes away most of the response. The cubic term and the error of
        the finite step then weigh several times more in what is left."""
        if not (shapes := self._columns.moved_shapes()):
            return []
        return [
            f"{self.name} depends on the shape, {listed(shapes)}. To drop the most elliptical "
            "third gives the plain ratio an m of about 0.005, and a tight cut can put any shear "
            "off by tens of per cent; select by size, snr or colour, or use shearscore reweight"
        ]

    def finish(self) -> None:
        self._columns.report()
        if self._missing:
            note(f"{self.name} is NaN or missing for {self._missing} rows, which it leaves out")

    def _as_numbers(self, result: Any, size: int) -> NDArray:
        values = np.asarray(result) if not isinstance(result, Table | tuple) else np.array(None)
        if values.dtype.kind not in "biuf":
            kind = f"an array of {values.dtype}" if values.ndim else f"a {type(result).__name__}"
            raise InputError(
                f"{self.name} returns {kind}; return True or False, or a weight, for each row"
            )
        if values.shape not in ((size,), (size, 1)):
            raise InputError(
                f"{self.name} returns the shape {values.shape} for a table of {size} rows; return "
                "one value for each row of the table that it is given, which is a part of the "
                "catalogue, and make any array that it needs a column"
            )
        masked = np.ma.getmaskarray(result) if np.ma.isMaskedArray(result) else False
        return np.where(masked, np.nan, values).reshape(size)

    def _probe(self, table: Table, whole: NDArray) -> None:
        """A row's value must not depend on the other rows, nor on chance."""
        self._probed, size = True, len(table) // 2
        try:
            again = self._as_numbers(self._function(table[:size]), size) if size else whole[:0]
        except (ValueError, IndexError, KeyError):  # it serves the real table, which is enough
            return
        if not np.allclose(again, whole[:size], 1e-3, 1e-6, equal_nan=True):
            note(
                f"{self.name} gives a row another value when it is called again on fewer rows, so "
                "the result depends on how the catalogue is split; work out any median or random "
                "number beforehand"
            )


def selected(usable: Usable, shares: NDArray, step: float) -> Usable:
    """The rows under a selection, ``shares``, at each of ``SHEARS``: (5, sides, n).

    A row that only a sheared image selects stays, with a weight of 0 that has a response.
    """
    kept = shares.any((0, 1))
    rows, share, sheared = usable.rows.take(kept), shares[0][:, kept], shares[1:][..., kept]
    weight = rows.weight if usable.sheared_weight is None else usable.sheared_weight[..., kept]
    crossing = np.moveaxis(metacal.response(weight * (sheared - share), step), 0, -1)
    where = usable.where.copy()
    where[where] = kept
    return Usable(
        rows._replace(
            weight=share * rows.weight,
            weight_response=share[..., None] * rows.weight_response + crossing,
        ),
        where,
        usable.numbers[kept],
        None if usable.blends is None else usable.blends[kept],
        passed=share.any(0),
    )
