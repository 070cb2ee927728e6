"""A catalogue's numbers, with the rows that cannot be used set aside and counted."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog.columns import Layout, Quantity
from shearscore.catalog.selection import cut_weight
from shearscore.errors import InputError, note

_NINES = np.array(
    [float(f"{'9' * whole}.{'9' * part}") for whole in range(1, 10) for part in range(5)]
)
NINES = np.concatenate([_NINES, _NINES.astype(np.float32)])
"""9, 99.99, 9999 and the like, as a file may hold them."""

Kind = Literal["shape", "response", "snr", "other"]


class Rows(NamedTuple):
    """The usable rows of a chunk. The first axis is the side of the noise correction."""

    value: NDArray  # (sides, n, 2 + k): e1, e2, then the spin-0 columns
    response: NDArray  # (sides, n, 2 + k, 2); 0 where the catalogue has none
    weight: NDArray  # (sides, n, 3): the weight, and its responses

    @property
    def size(self) -> int:
        return self.value.shape[1]

    def take(self, which: NDArray | slice) -> "Rows":
        return Rows(*(part[:, which] for part in self))

    def weighted(self) -> tuple[NDArray, NDArray]:
        """w e, (n, 2), and its response, (n, 2, 2). The product rule holds on each side alone."""
        shape, weight = self.value[..., :2], self.weight
        response = weight[..., :1, None] * self.response[:, :, :2]
        response += shape[..., None] * weight[..., None, 1:]
        return (weight[..., :1] * shape).mean(0), response.mean(0)

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(*(np.concatenate(each, 1) for each in zip(*parts, strict=True)))


@dataclass
class RowReader:
    """Reads one pass over a catalogue, chunk by chunk."""

    layout: Layout
    seen: int = 0
    flagged: int = 0
    cut: int = 0
    invalid: Counter[str] = field(default_factory=Counter)  # by the first bad column of each row
    _examples: dict[str, str] = field(default_factory=dict)

    def __call__(self, chunk: Table) -> tuple[Rows, NDArray]:
        """The usable rows, and which of the chunk's rows they are: (len(chunk),), boolean."""
        layout, count = self.layout, len(chunk)
        usable = self._column(chunk, layout.flags) == 0 if layout.flags else np.ones(count, bool)
        self.flagged += count - int(usable.sum())
        # Filled one column at a time, which is faster with the rows last in memory.
        block = np.zeros((3 + len(layout.spin0), 3, 1 + layout.two_sided, count))
        block[-1, 0] = 1

        def fill(target: NDArray, quantity: Quantity, kinds: Sequence[Kind]) -> None:
            for part, name, kind in zip(
                target, (quantity.value, *quantity.responses), kinds, strict=True
            ):
                if name is None:
                    continue
                # A user who marks a row as bad does so in the plain column, not in its sides.
                for side, source in enumerate((name, *layout.sides.get(name, ()))):
                    column = self._column(chunk, source)
                    bad = _is_sentinel(column, kind)
                    if quantity is layout.weight and name == quantity.value:
                        bad |= column < 0
                    self._drop(source, column, bad, usable)
                    part[side - 1 if side else slice(None)] = column
                if name in layout.sides and kind != "snr":
                    self._check_mean(chunk, name, part, usable)

        for target, quantity in zip(block, layout.shapes, strict=False):
            fill(target, quantity, ("shape", "response", "response"))
        for target, other in zip(block[2:], (*layout.spin0, layout.weight), strict=True):
            if other:
                fill(target, other, ("other",) * 3)
        if layout.cut:
            fill(snr := np.zeros_like(block[0]), layout.cut[0], ("snr", "other", "other"))
            self._select(block[-1], snr, layout.cut[1], usable)
        self.seen += count
        block = (block if usable.all() else block[..., usable]).transpose(2, 3, 0, 1)
        return Rows(block[:, :, :-1, 0], block[:, :, :-1, 1:], block[:, :, -1]), usable

    def finish(self) -> None:
        """Tell the user of rows that were bad and not flagged. Fail if no row was usable."""
        causes = "; ".join(
            f"{n} in {name}, such as {self._examples[name]}" for name, n in self.invalid.items()
        )
        if not self.seen:
            raise InputError("the catalogue has no rows; give one that has")
        if self.flagged == self.seen:
            raise InputError(
                f"none of the catalogue's {self.seen} rows has {self.layout.flags} of 0; see what "
                "its flags say"
            )
        if (
            self.layout.cut
            and self.cut
            and self.flagged + self.invalid.total() + self.cut == self.seen
        ):
            raise InputError(f"no row passes min_snr of {self.layout.cut[1]:g}; lower it")
        if self.flagged + self.invalid.total() == self.seen:
            raise InputError(f"every unflagged row has a bad value ({causes}); check the columns")
        if self.invalid:
            note(
                f"{self.invalid.total()} unflagged rows are left out for a missing value, a "
                f"sentinel or a negative weight: {causes}"
            )

    def _select(self, weight: NDArray, snr: NDArray, min_snr: float, usable: NDArray) -> None:
        """Multiply the cut into ``weight``. It and ``snr`` are (value and responses, sides, n)."""
        with np.errstate(invalid="ignore"):  # in rows that are not usable
            cut, slope = cut_weight(snr[0], min_snr)
            weight[1:] = cut * weight[1:] + weight[0] * slope * snr[1:]
            weight[0] *= cut
        below = usable & ~cut.any(0)
        self.cut += int(below.sum())
        usable &= ~below

    def _drop(self, name: str, column: NDArray, bad: NDArray, usable: NDArray) -> None:
        if len(rows := np.flatnonzero(bad & usable)):
            self.invalid[name] += len(rows)
            self._examples.setdefault(name, f"{column[rows[0]]:g} in row {self.seen + rows[0]}")
            usable[rows] = False

    def _check_mean(self, chunk: Table, name: str, sides: NDArray, usable: NDArray) -> None:
        """The sides are what is used, so an edit to the plain column must not pass unseen."""
        plain, sides = self._column(chunk, name)[usable], sides[:, usable]
        if len(plain) and np.abs(plain - sides.mean(0)).mean() > 0.01 * np.abs(plain).mean() + 1e-9:
            raise InputError(
                f"{name} is not the mean of {' and '.join(self.layout.sides[name])}; change all "
                "three alike, or remove every _plus and _minus column"
            )

    def _column(self, chunk: Table, name: str) -> NDArray:
        return numbers(chunk, name, self.seen)


def numbers(chunk: Table, name: str, first_row: int) -> NDArray:
    """A column as float64, with NaN for masked cells."""
    column = chunk[name]
    if getattr(column, "ndim", 0) != 1 or not hasattr(column, "dtype"):
        raise InputError(f"the column {name} is not one number in each row; name another")
    values, mask = np.asarray(column), np.ma.getmaskarray(column)
    if values.dtype.kind in "US":
        words = np.char.lower(values.astype("U"))
        values = np.where(words == "true", "1", np.where(words == "false", "0", values.astype("U")))
    try:
        if values.dtype.kind in "cMm":
            raise ValueError
        if not mask.any():
            return values.astype(np.float64, copy=False)
        filled = np.full(len(values), np.nan)
        filled[~mask] = values[~mask]
        return filled
    except (ValueError, TypeError):
        row = next((i for i, cell in enumerate(values) if not (mask[i] or _is_number(cell))), 0)
        raise InputError(
            f"the column {name} holds {str(column[row])!r} in row {first_row + row}, which is not "
            "a real number as the file writes them; correct it, or leave the cell empty"
        ) from None


def _is_number(cell: object) -> bool:
    try:
        float(str(cell))
    except ValueError:
        return False
    return True


def _is_sentinel(column: NDArray, kind: Kind) -> NDArray:
    """NaN, infinity, and the values that pipelines write for a failure.

    No shape or response is exactly a large whole number, but a flux may well be.
    """
    if kind == "snr":  # which is infinite without noise
        return _is_sentinel(column, "other") & (column != np.inf)
    size = np.abs(column)
    bad = ~(size < (1e29 if kind == "other" else 1e9))
    suspects = np.flatnonzero(size >= (9 if kind == "shape" else 99))
    values = column[suspects]
    nines = np.isin(np.abs(values), NINES)
    if kind == "other":
        bad[suspects] |= nines & ((values < 0) | (values >= 9999))
    else:
        bad[suspects] |= nines | (values == values.round())
    return bad
