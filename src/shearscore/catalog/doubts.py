"""The doubts that a catalogue carries in its metadata, and those that its responses raise."""

import math
import re
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.conventions import REQUIREMENT

KEY = re.compile("doubt[0-9a-f]{3}", re.IGNORECASE)
"""The digits come from the text, so that catalogues which are stacked keep each other's doubts."""
COUNT_COLUMN = "n_doubts"
"""What a CSV file keeps of them."""
MAX_DOUBTS = 50
POORLY_KNOWN = 1 / 3
"""A ratio's error bar is wrong once its denominator is unsure by this share."""
FEW_ROWS, FEW_SHARE, MOST_OF_SCATTER = 30, 0.01, 0.8
"""A response is held by a few rows if at most this many, and this share of all, make up most of the
sum of the rows' squared responses."""


def as_meta(doubts: Iterable[str]) -> dict[str, str]:
    meta: dict[str, str] = {}
    for doubt in list(dict.fromkeys(doubts))[:MAX_DOUBTS]:
        # FITS holds only printable ASCII, and astropy garbles a straight quote at a line's end.
        text = re.sub("[^ -~]", lambda other: ascii(other[0])[1:-1], doubt).replace("'", "`")
        number = zlib.crc32(text.encode())
        while (key := f"doubt{number % 16**3:03x}") in meta:
            number += 1
        meta[key] = text
    return meta


def in_meta(meta: Mapping[str, Any]) -> list[str]:
    return [str(text).replace("`", "'") for key, text in meta.items() if KEY.fullmatch(str(key))]


def without_doubts(meta: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in meta.items() if not KEY.fullmatch(str(key))}


def stored_doubts(head: Table) -> list[str]:
    """``head`` is a catalogue, or its first chunk."""
    if (doubts := in_meta(head.meta)) or COUNT_COLUMN not in head.colnames:
        return doubts
    column = head[COUNT_COLUMN]
    if column.dtype.kind not in "iuf" or not (column > 0).any():
        return []
    return [
        f"the catalogue was written with {np.nanmax(column):.0f} doubts, whose words CSV cannot "
        "hold; to read them, measure again with an output that ends in .fits"
    ]


class ResponseCheck:
    """Gathers each row's response, as the mean of de1/dg1 and de2/dg2 under the row's weight.

    Its doubts are not stored, since each later step finds them anew for the rows that it uses.
    """

    def __init__(self) -> None:
        self.count, self.total, self._squares, self._largest = 0, 0.0, 0.0, np.zeros(0)

    def add(self, response: NDArray) -> None:
        response = response[np.isfinite(response) & (response != 0)].astype(float)
        self.count += len(response)
        self.total += float(response.sum())
        self._squares += float(response @ response)
        both = np.append(self._largest, response)
        self._largest = both[np.argsort(-np.abs(both))[:FEW_ROWS]]

    def add_rows(self, table: Table) -> None:
        """Of one of our own catalogues, whose flagged rows hold NaN."""
        self.add(np.asarray(table["de1_dg1"] + table["de2_dg2"]) / 2)

    @property
    def error(self) -> float:
        """Of the total, as a share of it."""
        scatter = self._squares - self.total**2 / max(self.count, 1)
        return math.sqrt(max(scatter, 0)) / abs(self.total) if self.total else math.inf

    def doubts(self, rows: str = "the catalogue") -> list[str]:
        if not self.count:
            return []
        look = "look at the rows with the largest |de1_dg1| on the image"
        few = self._largest[: int(FEW_SHARE * self.count)]
        held = np.cumsum(few**2) > MOST_OF_SCATTER * self._squares
        few = few[: held.argmax() + 1 if held.any() else 0]
        if self.total <= 0:
            return [
                f"the mean response of {rows} is {self.total / self.count:.2g}, and must be "
                "positive, so the shear has no meaning; that comes from defects, a wrong PSF or "
                f"noise, or too few galaxies, so {look}"
            ]
        if abs(share := few.sum() / self.total) > 5 * REQUIREMENT:
            return [
                f"{len(few)} of the {self.count} rows of {rows} make up {share:.0%} of the summed "
                f"response, and bias the shear by as much if they are no galaxies; {look}, and "
                "mask any defects there"
            ]
        if self.error > POORLY_KNOWN:
            return [
                f"the mean response of {rows} is known only to {self.error:.0%}, so the shear's "
                "error bar cannot be trusted; use more galaxies, or if there are many, "
                f"{look}"
            ]
        return []
