"""Pan-STARRS's files: their asinh pixels, and the variance that they call a weight."""

import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from shearscore.errors import InputError
from shearscore.io.images.headers import numbers
from shearscore.io.images.parts import Header, Images

POGSON = 2.5 / math.log(10)
LARGEST_ASINH = 30.0
"""A stored value of this size would mean 1e12 times the noise."""


def is_softened(header: Header) -> bool:
    return any(each.value > 0 for each in numbers(header, "BSOFTEN"))


def linear(values: NDArray, header: Header, path: Path) -> NDArray:
    """The fluxes of stored values v: BOFFSET + 2 BSOFTEN sinh(v ln(10) / 2.5)."""
    stated = {key: value for value, key in numbers(header, "BSOFTEN", "BOFFSET")}
    if "BOFFSET" not in stated:
        raise InputError(
            f"{path} has BSOFTEN and no BOFFSET, and its asinh pixels need both; restore that "
            "card, or remove BSOFTEN if the pixels are linear"
        )
    if (largest := np.abs(values[np.isfinite(values)]).max(initial=0)) > LARGEST_ASINH:
        raise InputError(
            f"{path} has BSOFTEN, which means asinh pixels, and holds a value of {largest:.4g}, "
            "which is too large for one; if the pixels were made linear, remove BSOFTEN and BOFFSET"
        )
    return stated["BOFFSET"] + 2 * stated["BSOFTEN"] * np.sinh(values.astype(float) / POGSON)


def is_variance(weight: Images) -> bool:
    """Whether this is one of the survey's weight images, which hold the variance."""
    is_theirs = any(key in weight.header for key in ("PSCAMERA", "FPA.ZP", "BSOFTEN"))
    return is_theirs and bool(re.search(r"[._]wt\.fits", weight.path.name))
