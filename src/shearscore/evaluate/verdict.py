"""The one rule by which a bias is called met, failed or unsettled."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple, Self

from scipy import stats

from shearscore.conventions import REQUIREMENT

Verdict = Literal["met", "unsettled", "failed"]
Result = Mapping[str, float]
"""Figures by name. The error of ``key`` is ``key_err``."""
FALSE_ALARM = 0.01
"""The most often that a short run fails a measurement whose figures are all within their limits."""


class Margins(NamedTuple):
    """In errors: how far a figure must lie within its limit, and beyond it."""

    met: float = 2.0
    failed: float = 2.0

    @classmethod
    def of_short_run(cls, scenes: int, figures: int) -> Self:
        """Errors from a few scenes are themselves uncertain, so these margins are Student's."""
        tails = (stats.norm.sf(cls().met), FALSE_ALARM / (2 * figures))
        return cls(*stats.t.isf(tails, scenes - 1).tolist())


TWO_ERRORS = Margins()


def figure_of(result: Result, key: str) -> tuple[float, float]:
    """With its error, or NaN. An m that is known only by component is the mean of the two. So is
    its error, since both come from the same galaxies."""
    by_component = key not in result and key.split("_")[0] == "m"
    keys = [f"m{i}{key[1:]}" for i in "12"] if by_component else [key]
    value, error = (
        sum(result.get(each + end, math.nan) for each in keys) / len(keys) for end in ("", "_err")
    )
    return value, error


def size(result: Result, key: str, errors: float) -> float:
    """The figure's absolute value, plus this many errors."""
    value, error = figure_of(result, key)
    return abs(value) + errors * error


def verdict(result: Result, key: str = "m", margins: Margins = TWO_ERRORS) -> Verdict:
    """Of ``key``, which is "m" or "m_exact", and is the mean of two components.

    It is met if it lies two errors within the requirement, and neither component lies beyond that.
    It has failed if it, or either component, lies two errors beyond, and if it is undefined.
    """
    components = [f"m{i}{key[1:]}" for i in "12"]
    if math.isnan(figure_of(result, key)[0]):
        return "failed"
    if any(size(result, each, -margins.failed) > REQUIREMENT for each in (key, *components)):
        return "failed"
    if any(size(result, each, 0) > REQUIREMENT for each in components):
        return "unsettled"
    return "met" if size(result, key, margins.met) < REQUIREMENT else "unsettled"
