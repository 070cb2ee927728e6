"""A first pass over a catalogue: its flags, and a sample from which bins and grids are laid out."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.columns import PSF_COLUMNS, Names
from shearscore.catalog.entries import numbers
from shearscore.catalog.layout import KNOWN_SNRS
from shearscore.infer.sample import EvenSample
from shearscore.report.catalog.source import PlacedChunk, ReportedCatalog
from shearscore.report.catalog.sums import WeightedShapes

KNOWN_NAMES = {
    **{name: (name,) for name in PSF_COLUMNS},
    "snr": KNOWN_SNRS,
    "size": ("size", "T", "mcal_T"),
    "mask_fraction": ("mask_fraction", "mfrac"),
}
"""For each quantity that the page uses, the columns that may hold it."""
MAX_FLAG_VALUES = 1000


@dataclass(frozen=True)
class Census:
    flags: Counter[int]  # the rows with each value of the first column of flags
    columns: dict[str, str]  # of the quantities that the catalogue has
    n_usable: int
    # Of an even sample of the usable rows:
    response: NDArray  # (n,)
    places: NDArray  # (2, n), NaN for a row that has none
    values: dict[str, NDArray]  # of each quantity, likewise

    @classmethod
    def take(cls, source: ReportedCatalog) -> "Census":
        names, flags, count = Names(source.catalog.head().colnames), Counter[int](), 0
        columns = {key: name for key, each in KNOWN_NAMES.items() if (name := names.first(*each))}
        sample = EvenSample(3 + len(columns))
        for part in source.parts():
            if source.layout.flags and len(flags) < MAX_FLAG_VALUES:
                flags.update(_flag_counts(part, source.layout.flags[0].value))
            usable, response = part.usable, WeightedShapes.of(part.usable).mean_response
            others = np.vstack([part.places, *map(part.column, columns.values())])
            sample.add(np.vstack([response, others[:, usable.where]]), usable.numbers)
            count += usable.n_passed
        response, first, second, *rest = sample.values
        by_key = dict(zip(columns, rest, strict=True))
        return cls(flags, columns, count, response, np.stack([first, second]), by_key)

    @property
    def placed(self) -> NDArray:
        """The places of those that have one."""
        return self.places[:, np.isfinite(self.places).all(0)]


def _flag_counts(part: PlacedChunk, name: str) -> dict[int, int]:
    if (column := part.table[name]).ndim > 1:  # FITS's bits
        values = 1.0 * np.any(column, 1)
    else:
        values = numbers(part.table, name, part.first_row)
    found = np.unique(values[np.abs(values) < 2**63], return_counts=True)
    return {int(value): int(count) for value, count in zip(*found, strict=True)}
