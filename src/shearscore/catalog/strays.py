"""Rows that are not separate galaxies: a row of totals or means, and rows that repeat others."""

import re
from collections.abc import Sequence

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog.columns import Names
from shearscore.catalog.entries import numbers
from shearscore.catalog.layout import Layout
from shearscore.errors import note

SUMMARY_LABEL = (
    r"(?i)^((grand |sub-? ?)?totals?([: (].*)?"
    r"|(sum|mean|average|avg|median|std|stdev|min|max|count) ?([:(].*)?)$"
)
"""What a person or a spreadsheet calls a row that sums up the others."""
FOOT = 8
"""Summaries are looked for in this many rows at the end of a chunk."""
MIN_SUMMED = 4
TOLERANCE = 1e-3
"""Allows for the rounding of a summary."""
MAX_FINGERPRINTS = 2**18
"""Past this many rows, repeats are counted in a sample, which holds all copies of a row or none."""
IDENTIFYING = ("id", "ra", "dec", "x", "y")
MIXER = np.uint64(0x9E3779B97F4A7C15)


def fingerprints(columns: Sequence[NDArray] | NDArray) -> NDArray:
    """For each row of some float64 columns, 64 bits that look random and follow from its values."""
    prints = np.ones(len(columns[0]), np.uint64)
    for column in columns:
        for _ in range(2):  # whole numbers differ only in their top bits, which spread slowly
            prints = (prints ^ column.view(np.uint64)) * MIXER
            prints ^= prints >> np.uint64(32)
    return prints


class Strays:
    """Watches one pass over a catalogue."""

    def __init__(self, layout: Layout) -> None:
        e1, e2 = layout.shapes
        self._shapes = [e1.value, e2.value]
        self._measured = [*e1.names, *e2.names]
        self._sums = np.zeros(len(self._measured))
        self._squares = np.zeros(len(self._measured))
        self._counts = np.zeros(len(self._measured))
        self._summaries: list[int] = []
        self._means: list[int] = []
        self._not_primary = 0
        self._fingerprints = np.zeros(0, np.uint64)
        self._halvings = 0  # of the share of rows whose fingerprints are kept

    @property
    def left_out(self) -> int:
        return len(self._summaries)

    def summaries(self, chunk: Table, first_row: int) -> NDArray:
        """Which rows are labelled as summaries, or hold the sums of all the rows above them."""
        values = np.stack([numbers(chunk, name, first_row) for name in self._measured])
        finite = np.isfinite(values)
        values = np.where(finite, values, 0)
        foot = max(len(chunk) - FOOT, 0)
        self._add(values[:, :foot], finite[:, :foot])

        found = np.zeros(len(chunk), bool)
        found[foot:] = _labelled(chunk, foot)
        for row in range(foot, len(chunk)):
            cells = values[:, row]
            if self._counts.min() >= MIN_SUMMED and finite[:, row].all() and not found[row]:
                found[row] = self._is_total(cells)
                # A round galaxy may look like the mean, and a mean does little harm: so it stays.
                if self._is_mean(cells):
                    self._means.append(first_row + row)
            if not found[row]:
                self._add(values[:, [row]], finite[:, [row]])
        self._summaries += (first_row + np.flatnonzero(found)).tolist()
        return found

    def look_for_repeats(self, chunk: Table, usable: NDArray, first_row: int) -> None:
        names = Names(chunk.colnames)
        if primary := names.first("detect_isPrimary"):
            self._not_primary += np.count_nonzero(numbers(chunk, primary, first_row)[usable] == 0)

        places = [
            name
            for name in chunk.colnames
            if name.lower() in IDENTIFYING
            and chunk[name].dtype.kind in "iuf"
            and chunk[name].ndim == 1
        ]
        prints = fingerprints([numbers(chunk, n, first_row) for n in (*self._measured, *places)])
        # Detections at the edge of their gate all have a shape of 0.
        shaped = np.any([numbers(chunk, name, first_row) != 0 for name in self._shapes], 0)
        kept = np.concatenate([self._fingerprints, self._sampled(prints[usable & shaped])])
        while len(kept) > MAX_FINGERPRINTS:
            self._halvings += 1
            kept = self._sampled(kept)
        self._fingerprints = kept

    def report(self) -> None:
        if self._summaries:
            rows = ", ".join(map(str, self._summaries))
            note(f"a row that sums up the others is no galaxy, and is left out: row {rows}")
        if self._means:
            note(
                f"row {self._means[0]} equals the mean of those above; remove it if it is no galaxy"
            )
        if repeats := len(self._fingerprints) - len(np.unique(self._fingerprints)):
            note(
                f"{'about ' * bool(self._halvings)}{repeats << self._halvings} rows repeat the "
                "values of another; they are counted as separate galaxies, so if they are copies, "
                "remove them, or the errors are too small"
            )
        if self._not_primary:
            note(
                f"{self._not_primary} rows are used whose detect_isPrimary is false; parents of "
                "blends and overlaps of patches count a galaxy twice, so remove them"
            )

    def _add(self, values: NDArray, finite: NDArray) -> None:
        self._sums += values.sum(1)
        self._squares += (values**2).sum(1)
        self._counts += finite.sum(1)

    def _is_total(self, cells: NDArray) -> bool:
        rounding = TOLERANCE * np.abs(self._sums / self._counts).max()
        return bool(cells.any()) and np.allclose(cells, self._sums, TOLERANCE, rounding)

    def _is_mean(self, cells: NDArray) -> bool:
        means = self._sums / self._counts
        scatter = np.sqrt(np.abs(self._squares / self._counts - means**2))
        varies = scatter > TOLERANCE * np.abs(means)
        return varies.sum() >= 2 and bool(
            (np.abs(cells - means) < TOLERANCE * scatter)[varies].all()
        )

    def _sampled(self, prints: NDArray) -> NDArray:
        return prints[prints <= np.uint64((2**64 - 1) >> self._halvings)]


def _text(cell: str | bytes) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else cell


def _labelled(chunk: Table, foot: int) -> NDArray:
    """Which rows from ``foot`` on have a summary's label, in a column where no other row has it."""
    found = np.zeros(len(chunk) - foot, bool)
    for column in chunk.itercols() if len(chunk) > MIN_SUMMED else ():
        if hasattr(column, "dtype") and column.dtype.kind in "US" and column.ndim == 1:
            cells = np.asarray(column)
            for row, cell in enumerate(cells[foot:]):
                if re.match(SUMMARY_LABEL, _text(cell).strip()):
                    found[row] |= np.count_nonzero(cells == cell) == 1
    return found
