"""Metacalibration measures each column again on four sheared images, and stores no derivative."""

import numpy as np
from numpy.typing import NDArray

STEP = 0.01
SUFFIXES = ("_1p", "_1m", "_2p", "_2m")
"""Of the columns at g1 = +STEP, g1 = -STEP, g2 = +STEP and g2 = -STEP."""
UNSHEARED = "_noshear"
"""Some catalogues give the plain columns a suffix too."""


def response(sheared: NDArray, step: float = STEP) -> NDArray:
    """Central differences: the four columns, (4, n), to the responses to g1 and g2, (2, n)."""
    plus_1, minus_1, plus_2, minus_2 = sheared
    return np.stack([plus_1 - minus_1, plus_2 - minus_2]) / (2 * step)
