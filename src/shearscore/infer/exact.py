"""The exact shear, which has no cubic term, and the doubts about it and about the plain ratio.

Let the galaxies have no preferred direction, and let the estimator turn with the sky. A small shear
across g then only turns the lensed sky. So with e_t the shape along g, and R_xx the response across
it,

    sum(e_t) / sum(R_xx) = g / (1 + g^2)

at any g. The matrix of R's cofactors swaps its responses along g and across it, whichever way g
points. So

    d = cof(sum of R)^-1 (sum of e)        g = 2 d / (1 + sqrt(1 - 4 |d|^2))
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.columns import CUBIC_KEY, SQUARE, SYMMETRY_KEY, meta_value
from shearscore.catalog.layout import Layout
from shearscore.conventions import REFERENCE_SHEAR, REQUIREMENT
from shearscore.errors import InputError, note
from shearscore.infer.sums import RESPONSE, SHAPE, Moments, cofactors, spin4

SURE = 4.0
"""In standard errors: beyond chance."""
USUAL_CUBIC = {"fpfs": 0.7, "fpfs-field": 1.9, "lsst-i": 3.6, "lsst-field": 2.5}
ELLIPSE_CUBIC = 1.0
"""The plain ratio has m = A |g|^2. These are the A of our estimators on COSMOS galaxies, and that
of a noise-free ellipticity, which stands for any other."""
TOLERATED_TERM = 1.5e-3
"""An estimator whose cubic term at the reference shear is over this asks for the exact shear."""
LARGEST_CUBIC = 15.0
"""No population that we tried has an |A| near this."""


def reduced_shear(ratio: NDArray) -> tuple[NDArray, NDArray]:
    """The g for which g / (1 + g^2) is ``ratio``, and dg / d(ratio). NaN if there is none."""
    ratio = np.where(abs(ratio) < 0.5, ratio, np.nan)
    g = 2 * ratio / (1 + np.sqrt(1 - 4 * ratio**2))
    return g, (1 + g**2) ** 2 / (1 - g**2)


def exact_shear(moments: Moments) -> tuple[NDArray, NDArray]:
    """g and its covariance."""
    moments.solve()  # which refuses a singular response
    d, cov = moments.across().solve()
    if not (size := np.hypot(*d)) < 0.5:
        raise InputError(
            f"the shapes over the response across them give {size:.3g}, and no shear gives 0.5 or "
            "more; use more galaxies, check the response columns, or leave out --exact"
        )
    stretch = 2 / (1 + np.sqrt(1 - 4 * size**2))  # |g| / |d|, which is 1 + |g|^2
    g = stretch * d
    slope = stretch * (np.eye(2) + 2 * np.outer(g, g) / (1 - g @ g))  # dg/dd
    return g, slope @ cov @ slope.T


@dataclass(frozen=True)
class ExactConditions:
    """What a catalogue's columns and metadata say of the identity."""

    obstacle: str | None  # why it cannot be used, if so
    is_stated: bool  # whether the estimator's symmetry is known
    usual_cubic: float

    @classmethod
    def of(cls, meta: Mapping[str, Any], layout: Layout) -> Self:
        symmetry, name = meta_value(meta, SYMMETRY_KEY), str(meta_value(meta, "estimator"))
        obstacle = None
        if layout.by_steps:
            obstacle = "metadetection gives only the mean response"
        elif layout.diagonal_only:
            obstacle = "the catalogue lacks the responses de1_dg2 and de2_dg1"
        elif symmetry == SQUARE:
            obstacle = "the estimator has only the symmetry of a square, as a D4 CNN has"
        is_stated = symmetry is not None or name in USUAL_CUBIC
        cubic = meta_value(meta, CUBIC_KEY) or USUAL_CUBIC.get(name, ELLIPSE_CUBIC)
        return cls(obstacle, is_stated, float(cubic))

    def require(self) -> None:
        if self.obstacle:
            raise InputError(
                f"there is no exact shear, since {self.obstacle}; leave out --exact (exact=True), "
                "or measure with one of shearscore's own estimators"
            )
        if not self.is_stated:
            note(
                "the exact shear takes the estimator to turn with the sky by any angle, which the "
                "catalogue does not state; moments and model fits do, and a D4 CNN does not"
            )

    def advise(self) -> None:
        """For the plain ratio, whatever the shear."""
        if (
            abs(term := self.usual_cubic * REFERENCE_SHEAR**2) > TOLERATED_TERM
            and not self.obstacle
        ):
            note(
                f"with this estimator the plain ratio has m = {term:+.2g} at a shear of "
                f"{REFERENCE_SHEAR}; use --exact (exact=True)"
            )

    def plain_doubts(self, moments: Moments, rows: str) -> list[str]:
        """Of the plain ratio, if the shear is surely so large that its cubic term matters."""
        size, error = moments.with_error(lambda total: np.hypot(*_plain(total)))
        if not (least := size - SURE * error) > 0:
            return []
        cubic = self.usual_cubic
        if not self.obstacle:
            m, m_error = moments.with_error(_cubic_bias)
            departure = abs(m - cubic * size**2)
            if departure > SURE * m_error and abs(m) < LARGEST_CUBIC * size**2:
                cubic = m / size**2
        if abs(cubic) * least**2 <= REQUIREMENT:
            return []
        remedy = "use --exact (exact=True)"
        if self.obstacle:
            remedy = f"--exact cannot serve, since {self.obstacle}, so use --cubic (cubic=)"
        return [
            f"the shear of {rows} is {size:.3f}, at which the plain ratio has a bias of about "
            f"m = {cubic * size**2:+.2g}; {remedy}"
        ]


def exact_doubts(moments: Moments, rows: str) -> list[str]:
    """Of the exact shear, if the response prefers a direction that the shear does not explain.

    Write the response as de = k dg + q conj(dg). Shear alone gives q / k = -(A + 1) g^2 / 2, with g
    complex. Any other q biases the exact shear by up to m = 2 |q / k|, and not the plain ratio.
    """

    def shear(total: NDArray) -> complex:
        return complex(*_plain(total))

    def anisotropy(total: NDArray) -> complex:
        response = total[RESPONSE].reshape(2, 2)
        return complex(*spin4(response)) / (response.trace() / 2)

    def askew(total: NDArray) -> float:
        return (anisotropy(total) * np.exp(-2j * np.angle(shear(total)))).imag

    size, error = moments.with_error(lambda total: abs(shear(total)))
    explained = (LARGEST_CUBIC + 1) / 2 * (size + SURE * error) ** 2
    tests = [(moments.with_error(lambda total: abs(anisotropy(total))), explained)]
    if size > 2 * SURE * error:  # so that its direction is known
        tests.append((moments.with_error(askew), 0))
    for (found, error), allowed in tests:
        if 2 * (abs(found) - SURE * error - allowed) > REQUIREMENT:
            return [
                f"the response of {rows} differs with direction by {2 * abs(found):.2g}, which the "
                "shear does not explain, and the exact shear may be off by that share; the "
                "galaxies, a cut or the estimator prefer a direction, so leave out --exact"
            ]
    return []


def _plain(total: NDArray) -> NDArray:
    return np.linalg.solve(total[RESPONSE].reshape(2, 2), total[SHAPE])


def _cubic_bias(total: NDArray) -> float:
    """The plain ratio over the exact shear, less 1."""
    d = np.linalg.solve(cofactors(total[RESPONSE].reshape(2, 2)), total[SHAPE])
    return float(np.hypot(*_plain(total)) / reduced_shear(np.hypot(*d))[0] - 1)
