"""What a simulated scene adds up to, and the m, c and n_eff that follow from many scenes.

The measured shear is (1 + m) g + c. A figure is an array for ``jackknife.with_errors``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from shearscore.conventions import REFERENCE_SHAPE_NOISE, REFERENCE_SHEAR
from shearscore.evaluate.jackknife import totals
from shearscore.infer.exact import reduced_shear
from shearscore.infer.sums import cofactors


class BiasSums(NamedTuple):
    """Of the shapes and the responses, on axes that are mirrored so that g1 = g2 > 0."""

    e1: float
    e2: float
    de1_dg1: float
    de1_dg2: float
    de2_dg1: float
    de2_dg2: float


class NoiseSums(NamedTuple):
    """Of a field without shear."""

    e1: float
    e2: float
    response: float
    variance: float  # of one component of the sum of the shapes
    area: float  # usable, in square arcmin


def bias_figures(
    scenes: Sequence[BiasSums] | ArrayLike,
    shear: float,
    exact: bool = True,
    quoted_at: float = REFERENCE_SHEAR,
) -> dict[str, NDArray]:
    """From scenes under a shear of this size. Each m is the mean of an m1 and an m2.

    - ``m_exact`` is that of the exact shear.
    - ``m`` is that of the plain ratio, at the shear ``quoted_at``.
    - ``m_nonlinear`` is its cubic term there. It is the two's difference, which goes as g^2.

    Without ``exact`` there is only ``m``, at the scenes' own shear.
    """
    total = totals(scenes)
    shape, response = total[:, :2], total[:, 2:].reshape(-1, 2, 2)

    def bias(g: NDArray) -> NDArray:
        return g / (shear / np.sqrt(2)) - 1

    with np.errstate(divide="ignore", invalid="ignore"):
        plain = bias(_solve(response, shape))
        if not exact:
            return _by_component(plain, "")
        d = _solve(cofactors(response), shape)
        length = np.hypot(*d.T)[:, None]
        m_exact = bias(d * reduced_shear(length)[0] / length)
    cubic = (plain - m_exact).mean(1, keepdims=True)
    quoted = cubic * (quoted_at / shear) ** 2
    figures = _by_component(plain - cubic + quoted, "") | _by_component(m_exact, "_exact")
    return figures | {"m_nonlinear": quoted[:, 0]}


def noise_figures(scenes: Sequence[NoiseSums] | ArrayLike) -> dict[str, NDArray]:
    """c1, c2, and n_eff to a square arcmin."""
    e1, e2, response, variance, area = totals(scenes).T
    with np.errstate(divide="ignore", invalid="ignore"):
        n_eff = REFERENCE_SHAPE_NOISE**2 * response**2 / (variance * area)
        return {"c1": e1 / response, "c2": e2 / response, "n_eff": n_eff}


def _solve(matrix: NDArray, right: NDArray) -> NDArray:
    """Of 2 x 2 matrices. A singular one gives NaN, and not an exception."""
    return np.einsum("nji,nj->ni", cofactors(matrix), right) / np.linalg.det(matrix)[:, None]


def _by_component(m: NDArray, ending: str) -> dict[str, NDArray]:
    return {f"m{ending}": m.mean(1), f"m1{ending}": m[:, 0], f"m2{ending}": m[:, 1]}
