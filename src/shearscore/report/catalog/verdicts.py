"""How unlikely a set of sums is if it is only noise, and the verdict that follows.

A covariance here is the sum of the squares of the independent units' own terms, with no mean taken
out. So one wild unit cannot raise a chi-squared by more than 1, and the tail of the statistic is
lighter than that of the chi-squared distribution, however few or heavy-tailed the units are.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

FALSE_ALARM = 0.01
"""The most often that noise alone turns anything on a page red. The tests share it equally."""
MIN_UNITS = 30
"""With fewer independent units, no fault could be told from noise."""
FEW = "there are too few independent rows"

Verdict = Literal["passed", "unsettled", "failed", "untested"]


@dataclass(frozen=True)
class NullTest:
    title: str
    p: float | None = None
    """The chance of so large a departure from shape noise alone. None if there was no test."""
    p_with_lensing: float | None = None
    """The same if lensing may add to it, for a test in which it can."""
    remark: str = ""
    """Why there was no test, or what to suspect if it fails."""

    def verdict(self, n_tests: int) -> Verdict:
        if self.p is None:
            return "untested"
        if self.p >= (threshold := FALSE_ALARM / n_tests):
            return "passed"
        return "unsettled" if (self.p_with_lensing or 0) >= threshold else "failed"


class Fit(NamedTuple):
    chi2: float
    freedom: int
    parameters: NDArray
    errors: NDArray

    @property
    def p(self) -> float:
        return float(stats.chi2.sf(self.chi2, self.freedom)) if self.freedom > 0 else 1.0

    def p_against(self, wider: "Fit") -> float:
        """That a model with more parameters should fit so much better by chance."""
        return self._replace(chi2=self.chi2 - wider.chi2, freedom=self.freedom - wider.freedom).p


def fit(sums: NDArray, covariance: NDArray, templates: NDArray) -> Fit:
    """Generalised least squares of ``sums`` (n,) on ``templates`` (n, parameters)."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > 1e-12 * variances.max()
    whiten = (axes[:, kept] / np.sqrt(variances[kept])).T
    data, model = whiten @ sums, whiten @ templates
    inverse = np.linalg.pinv(model)
    parameters = inverse @ data
    chi2 = float(np.square(data - model @ parameters).sum())
    fitted = round(np.trace(inverse @ model))
    return Fit(chi2, len(data) - fitted, parameters, np.linalg.norm(inverse, axis=1))


def least_of(*p: float) -> float:
    """The chance that the least of several is so small, by Bonferroni's bound."""
    return min(1.0, len(p) * min(p))
