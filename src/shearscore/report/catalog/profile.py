"""The tangential and the cross shear about a centre.

With phi the angle of the line from the centre, g_t + i g_x = -(g1 + i g2) exp(-2i phi). A mass
gives g_t > 0 and no g_x. These are TreeCorr's signs.

Each ring has the exact shear of ``infer/exact.py``, from sum(e_t) / sum(R_xx) = g / (1 + g^2).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from shearscore.infer.exact import reduced_shear
from shearscore.report.catalog.plane import Polar
from shearscore.report.catalog.sums import NO_BIN, BinnedSums, WeightedShapes, bin_of
from shearscore.report.catalog.trends import FLOOR, MAX_UNITS
from shearscore.report.catalog.verdicts import FEW, MIN_UNITS, NullTest, fit, least_of

RINGS, INNER_ROWS, WIDEST_RANGE = 8, 25, 30.0
"""By default the rings leave out this many rows at the centre, and span at most this factor."""
TITLE = "Cross shear about the centre"
TANGENTIAL, CROSS = 0, 1


def default_radii(distances: NDArray) -> tuple[float, float]:
    """From those of a sample of the rows."""
    inner = np.sort(distances)[min(INNER_ROWS, len(distances) // 10)]
    inner = max(inner, distances.max() / 1e4)
    return inner, min(distances.max(), WIDEST_RANGE * inner) * (1 + 1e-9)


@dataclass(frozen=True)
class ShearProfile:
    edges: NDArray  # (rings + 1,)
    counts: NDArray  # (rings,)
    g: NDArray  # (rings, 2): tangential and cross, NaN for a ring with too little response
    errors: NDArray
    linear: NDArray  # (rings,): sum(e_t) / sum(R_tt), whose R g takes the lens out of the shapes
    outcome: NullTest

    @property
    def radii(self) -> NDArray:
        return np.sqrt(self.edges[:-1] * self.edges[1:])

    def shear_at(self, polar: Polar) -> NDArray:
        """The (g1, g2) of the tangential shear of each place's ring, or 0: (n, 2)."""
        ring = bin_of(polar.distance, self.edges)
        tangential = np.where(ring == NO_BIN, 0, np.nan_to_num(self.linear[ring]))
        g = -tangential * np.exp(2j * np.nan_to_num(polar.angle_at_place))
        return np.stack([g.real, g.imag], 1)


class ProfileSums:
    def __init__(self, inner: float, outer: float) -> None:
        self._edges, self._counts = np.geomspace(inner, outer, RINGS + 1), np.zeros(RINGS, int)
        # Q turns to (tangential, cross). Q e has the response Q R Q^T, and Q R to a uniform shear.
        self._turned, self._uniform = BinnedSums(RINGS, MAX_UNITS), BinnedSums(RINGS, 1)

    def add(self, rows: WeightedShapes, polar: Polar, units: NDArray) -> None:
        ring = bin_of(polar.distance, self._edges)
        cos, sin = np.cos(2 * polar.angle_at_place), np.sin(2 * polar.angle_at_place)
        turn = -np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1)
        shape, half_turned = (turn @ rows.shape[..., None])[..., 0], turn @ rows.response
        self._turned.add(WeightedShapes(shape, half_turned @ turn.swapaxes(1, 2)), ring, units)
        self._uniform.add(WeightedShapes(shape, half_turned), ring, 0 * units)
        self._counts += np.bincount(ring[ring != NO_BIN], minlength=RINGS)

    def profile(self, mean_shear: NDArray) -> ShearProfile:
        shape, response = self._turned.terms.shape, self._turned.terms.response.diagonal(0, 2, 3)
        total = response.sum(1)
        # A response within two sigma of 0 would give a ratio with no mean.
        total = np.where(total > 2 * np.linalg.norm(response, axis=1), total, np.nan)
        linear, across = shape[..., TANGENTIAL].sum(1) / total[:, TANGENTIAL], total[:, CROSS, None]
        g = shape.sum(1) / across
        errors = np.linalg.norm(shape - response[..., CROSS, None] * g[:, None], axis=1) / across
        g[:, TANGENTIAL], slope = reduced_shear(g[:, TANGENTIAL])
        errors[:, TANGENTIAL] *= slope
        return ShearProfile(self._edges, self._counts, g, errors, linear, self._cross(mean_shear))

    def _cross(self, mean_shear: NDArray) -> NullTest:
        """Two tests share the verdict: of the mean of all rings, and of any other departure."""
        terms = self._turned.terms
        cross, response = terms.shape[..., CROSS], terms.mean_response.sum(1)
        if cross.any(0).sum() < MIN_UNITS:
            return NullTest(TITLE, remark=FEW)
        # In a ring that an edge cuts, a uniform shear has a cross part. So one is allowed for.
        uniform = self._uniform.terms.response[:, 0, CROSS] * np.linalg.norm(mean_shear)
        covariance = cross @ cross.T + uniform @ uniform.T + np.diag(FLOOR * response) ** 2
        zero, level = (fit(cross.sum(1), covariance, n * response[:, None]) for n in (0, 1))
        p = least_of(zero.p, zero.p_against(level))
        return NullTest(TITLE, p, remark="check the centre, the PSF model and the shapes' frame")
