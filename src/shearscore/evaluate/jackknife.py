"""A figure and its error, from its values on a whole sample and with each part left out."""

import math

import numpy as np
from numpy.typing import ArrayLike


def with_error(samples: ArrayLike) -> tuple[float, float]:
    """Element 0 is of the whole sample. With n others, the error is sqrt((n - 1) var(others))."""
    values = np.asarray(samples)
    whole, others = values[0], values[1:]
    return float(whole), math.sqrt((len(others) - 1) * others.var())
