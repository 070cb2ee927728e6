"""The defects that were found in an image, kept in memory that grows only with their number."""

import zlib
from collections import Counter
from enum import IntFlag

import numpy as np
from numpy.typing import NDArray

from shearscore.images.overview import TILE, scaled
from shearscore.images.planes import Box


class Defect(IntFlag):
    """The names are those that a mask file gets, by which ``masks`` knows the saturated ones."""

    CR = 1
    COLUMN = 2
    STREAK = 4
    NO_DATA = 8
    SAT = 16
    BRIGHT_OBJECT = 32
    BAD = 64
    """In a mask file: a pixel that was known to be bad without a search."""


SATURATED = Defect.SAT | Defect.BRIGHT_OBJECT
WORDS = {
    Defect.CR: "in cosmic rays and hot or cold pixels",
    Defect.COLUMN: "in bad columns or rows",
    Defect.STREAK: "in trails",
    Defect.NO_DATA: "with a wild variance",
    Defect.SAT: "saturated",
    Defect.BRIGHT_OBJECT: "under listed stars",
}


class DefectMap:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self._tiles: dict[tuple[int, int], bytes] = {}
        self.counts = Counter[Defect]()
        """Of the pixels. One that has several defects counts for the first that was found."""

    def add(self, tile: Box, kind: Defect, where: NDArray) -> None:
        """``tile`` is one of the image's squares of ``TILE`` pixels."""
        if where.any():
            key = tile[0].start // TILE, tile[1].start // TILE
            values = self._unpacked(key).copy()
            inside = values[: where.shape[0], : where.shape[1]]
            if new := np.count_nonzero(where & (inside == 0)):
                self.counts[kind] += new
            inside[where] |= np.uint8(kind)
            self._tiles[key] = zlib.compress(values.tobytes(), 1)

    def within(self, box: Box) -> NDArray:
        """The sum of each pixel's ``Defect``s."""
        found = np.zeros([each.stop - each.start for each in box], np.uint8)
        rows, columns = (range(each.start, each.stop) for each in scaled(box, TILE))
        for key in ((i, j) for i in rows for j in columns if (i, j) in self._tiles):
            ends = [
                (max(part.start, TILE * i), min(part.stop, TILE * (i + 1)), part.start, TILE * i)
                for part, i in zip(box, key, strict=True)
            ]
            into = tuple(slice(low - start, high - start) for low, high, start, _ in ends)
            out_of = tuple(slice(low - start, high - start) for low, high, _, start in ends)
            found[into] = self._unpacked(key)[out_of]
        return found

    def masks(self, box: Box) -> tuple[NDArray, NDArray]:
        """Which pixels are bad, and which of those are saturated."""
        found = self.within(box)
        return found != 0, found & np.uint8(SATURATED) != 0

    @property
    def found(self) -> int:
        """The pixels that the search masked, and not the user's table of stars."""
        return self.counts.total() - self.counts[Defect.BRIGHT_OBJECT]

    def describe(self) -> str:
        return ", ".join(
            f"{self.counts[kind]} {WORDS[kind]}" for kind in Defect if self.counts[kind]
        )

    def _unpacked(self, key: tuple[int, int]) -> NDArray:
        if key not in self._tiles:
            return np.zeros((TILE, TILE), np.uint8)
        return np.frombuffer(zlib.decompress(self._tiles[key]), np.uint8).reshape(TILE, TILE)
