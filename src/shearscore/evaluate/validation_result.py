"""The figures of a validation, their errors and the verdict."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from scipy import stats

from shearscore.conventions import ADDITIVE_REQUIREMENT, REQUIREMENT
from shearscore.evaluate.jackknife import with_error
from shearscore.evaluate.own_image import FieldSums, GroupSums
from shearscore.infer.shear import REFERENCE_SHAPE_NOISE

LIMITS = {
    "m1": REQUIREMENT,
    "m2": REQUIREMENT,
    "c1": ADDITIVE_REQUIREMENT,
    "c2": ADDITIVE_REQUIREMENT,
}
FALSE_PASS = stats.norm.sf(2)
"""The most often that an m beyond its limit is called met: two sigma."""
FALSE_ALARM = 0.01
"""The most often that figures which are all within their limits are called failed."""


@dataclass(frozen=True)
class Validation:
    """The measured shear is (1 + m) g + c, at |g| = 0.02 and in the axes of the pixels.

    ``n_eff`` is per usable square arcmin. Each ``_err`` is one standard error, from the scatter
    between ``n_scenes`` independent scenes.
    """

    m1: float
    m1_err: float
    m2: float
    m2_err: float
    c1: float
    c1_err: float
    c2: float
    c2_err: float
    n_eff: float
    n_eff_err: float
    n_scenes: int
    seconds: float

    @classmethod
    def of(cls, scenes: Sequence[tuple[GroupSums, FieldSums]], seconds: float) -> Self:
        def totals(values: Sequence) -> np.ndarray:
            """On the last axis: of all scenes, and then with each left out."""
            each = np.array(values, float).T
            return each.sum(-1, keepdims=True) - np.insert(each, 0, 0, -1)

        groups, fields = zip(*scenes, strict=True)
        excess, expected = map(totals, zip(*groups, strict=True))
        shape, response, variance, area = map(totals, zip(*fields, strict=True))
        with np.errstate(divide="ignore", invalid="ignore"):
            (m1, m2), (c1, c2) = excess / expected, shape / response
            n_eff = REFERENCE_SHAPE_NOISE**2 * response**2 / (variance * area)
            figures = {}
            for name, values in {"m1": m1, "m2": m2, "c1": c1, "c2": c2, "n_eff": n_eff}.items():
                figures[name], figures[f"{name}_err"] = with_error(values)
        return cls(**figures, n_scenes=len(scenes), seconds=seconds)

    @property
    def verdict(self) -> Literal["met", "unsettled", "failed"]:
        """``"failed"`` if any m or c surely exceeds its limit. ``"met"`` if both m are surely
        within theirs, and each c is within two sigma of its own. The margins are Student's, so they
        widen when the scenes are few."""
        if self.exceeded:
            return "failed"
        plausible_c = all(
            self._size(name, -self._two_sigma) < ADDITIVE_REQUIREMENT for name in ("c1", "c2")
        )
        return "met" if self.largest_m < REQUIREMENT and plausible_c else "unsettled"

    @property
    def exceeded(self) -> list[str]:
        """The names of the figures that are surely beyond their limits."""
        margin = stats.t.isf(FALSE_ALARM / (2 * len(LIMITS)), self.n_scenes - 1)
        return [name for name, limit in LIMITS.items() if self._size(name, -margin) > limit]

    @property
    def largest_m(self) -> float:
        """The largest |m| that the errors leave possible."""
        return float(np.max([self._size(name, self._two_sigma) for name in ("m1", "m2")]))

    @property
    def _two_sigma(self) -> float:
        return stats.t.isf(FALSE_PASS, self.n_scenes - 1)

    def _size(self, name: str, errors: float) -> float:
        return abs(getattr(self, name)) + errors * getattr(self, f"{name}_err")
