"""A number for each detection that follows from its place, and not from how a survey was cut up.

On the sky it is (13,000,000 j + i) x 100 + n, where i and j count cells of 0.1" from a right
ascension of 0 and from the south pole, and n counts the earlier rows in that cell. That is below
2^53, so a double holds it. Without a WCS the cells are the pixels.
"""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

ID_COLUMN = "id"
CELLS_PER_DEGREE, CELLS_PER_ROW, PER_CELL = 36_000, 13_000_000, 100


def identifiers(columns: Any, image: str | None = None) -> NDArray:
    """For rows with ``ra`` and ``dec``, or else with ``x`` and ``y``.

    Pixels do not tell two images apart, so the name of the ``image`` then adds 62 random bits.
    """
    first = 0
    if "ra" in columns:
        places = CELLS_PER_DEGREE * np.array([columns["ra"], columns["dec"]], float)
        places[1] += CELLS_PER_DEGREE * 90
    else:
        places = np.array([columns["x"], columns["y"]], float).clip(0) + 0.5
        if image is not None:
            first = int.from_bytes(hashlib.sha256(image.encode()).digest()[:8]) >> 2
    i, j = np.floor(places).astype(np.int64)
    cells = j * CELLS_PER_ROW + i
    order = np.argsort(cells, kind="stable")
    earlier = np.empty_like(cells)
    earlier[order] = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
    return first + cells * PER_CELL + earlier
