"""Metacalibration measures each column again on four sheared images, and stores no derivative."""

import numpy as np
from numpy.typing import NDArray

from shearscore.errors import InputError

STEP = 0.01
SUFFIXES = ("_1p", "_1m", "_2p", "_2m")
"""Of the columns at g1 = +STEP, g1 = -STEP, g2 = +STEP and g2 = -STEP."""
UNSHEARED = "_noshear"
"""Some catalogues give the plain columns a suffix too."""
STEP_COLUMNS = ("shear_type", "mdet_step", "mcal_step", "mcal_type")
"""Metadetection gives each sheared image rows of its own, and names the image in one of these."""


def response(sheared: NDArray, step: float = STEP) -> NDArray:
    """Central differences: the four columns, (4, n), to the responses to g1 and g2, (2, n)."""
    plus_1, minus_1, plus_2, minus_2 = sheared
    return np.stack([plus_1 - minus_1, plus_2 - minus_2]) / (2 * step)


def rows_of_sheared_images(column: str) -> InputError:
    return InputError(
        f"the column {column} shows that the catalogue has separate rows for each sheared image, "
        "as metadetection writes, and these are not separate galaxies; its response is a "
        "difference of means, (<e>_1p - <e>_1m) / 0.02, so keep the noshear rows, and give them "
        "that response as R11 and R22"
    )
