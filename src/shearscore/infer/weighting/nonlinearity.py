"""Forecast, from a catalogue alone, the bias that a weight's curvature adds at |g| = 0.02.

If <f> = a g + b g^3, the mean response on the sky is a + 3 b g^2, and so m = -2 b g^2 / a. Moving
each galaxy along its own response, and thinning it at its own rate, shows b. That leaves out the
second-order response of the catalogue's shapes, and noise in the responses makes it too large.
"""

from collections.abc import Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.rows import Rows
from shearscore.conventions import REFERENCE_SHEAR

STEP = REFERENCE_SHEAR * 1.2**0.5
"""With this step, the forecast is right for a term in g^5 as well."""
T = TypeVar("T", float, NDArray)


def shifted(rows: Rows) -> Iterator[Rows]:
    """The rows at plus and minus ``STEP`` along g1 and g2. Only the response along that axis is
    kept, doubled, so the mean trace over all four is comparable with that of ``rows``."""
    for direction in np.eye(2):
        along = rows._replace(
            shape_response=2 * direction * rows.shape_response,
            spin0_response=2 * direction * rows.spin0_response,
            weight_response=2 * direction * rows.weight_response,
        )
        for g in (STEP * direction, -STEP * direction):
            moved, share_left = rows.moved(g), 1 - rows.thinning.mean(0) @ g
            yield along._replace(
                shape=moved.shape, spin0=moved.spin0, weight=share_left * rows.weight
            )


def forecast(response: T, shifted_response: T) -> T:
    """m times ``response``."""
    return -2 / 3 * (shifted_response - response) * (REFERENCE_SHEAR / STEP) ** 2
