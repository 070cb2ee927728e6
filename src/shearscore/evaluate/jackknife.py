"""A figure and its error, from its values on a whole sample and with each part left out."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray


def totals(parts: ArrayLike) -> NDArray:
    """Along the first axis: the sum of all the parts, and then the sum without each."""
    values = np.asarray(parts, float)
    return values.sum(0) - np.insert(values, 0, 0, 0)


def with_error(samples: ArrayLike) -> tuple[float, float]:
    """Element 0 is of the whole sample. With n others, the error is sqrt((n - 1) var(others))."""
    values = np.asarray(samples)
    whole, others = values[0], values[1:]
    return float(whole), math.sqrt((len(others) - 1) * others.var())


def with_errors(figures: Mapping[str, ArrayLike]) -> dict[str, float]:
    """Each figure, and its error under the same name with ``_err``."""
    result: dict[str, float] = {}
    with np.errstate(invalid="ignore"):
        for key, samples in figures.items():
            result[key], result[f"{key}_err"] = with_error(samples)
    return result


def ratio(tops: ArrayLike, bottoms: ArrayLike) -> tuple[float, float]:
    """The ratio of two sums over independent parts, and its error."""
    return with_error(totals(tops) / totals(bottoms))
