"""Forecast, from a catalogue alone, the bias that a weight's curvature adds at |g| = 0.02.

If <f> = a g + b g^3, the mean response on the sky is a + 3 b g^2, and so m = -2 b g^2 / a. Moving
each galaxy along its own response shows b. That leaves out the second-order response of the
catalogue's shapes, and noise in the responses makes the forecast too large.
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
    for axis in (0, 1):
        along = 2 * np.eye(2)[axis]
        step = STEP * rows.response[..., axis].mean(0)
        response, weight = rows.response * along, rows.weight * [1, *along]
        for sign in (1, -1):
            yield Rows(rows.value + sign * step, response, weight)


def forecast(response: T, shifted_response: T) -> T:
    """m times ``response``."""
    return -2 / 3 * (shifted_response - response) * (REFERENCE_SHEAR / STEP) ** 2
