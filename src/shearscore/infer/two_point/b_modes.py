"""A test for B modes, which lensing does not make, by COSEBIs (Schneider, Eifler and Krause 2010).

Let T+ be a polynomial in ln(theta) over the measured separations, for which the integrals of
theta T+ and theta^3 T+ vanish, and let

    T-(theta) = T+(theta) + integral to theta of t T+(t) (4 / theta^2 - 12 t^2 / theta^4) dt

Then the integral of theta (T+ xi+ + T- xi-) / 2 holds only E modes, and that with the opposite sign
of xi- only B modes. The polynomials of the lowest degrees are tested.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray
from scipy import linalg, stats

from shearscore.infer.two_point.pairs import PairSums, jackknife_covariance

MODES, POINTS_PER_STEP = 3, 50
UNLIKELY = 1e-4
"""A lower chance raises a doubt."""
LEAKING = 0.02
"""The share of the E modes that the steps of separation can turn into B modes."""


class BModes(NamedTuple):
    """Of all the bins together."""

    chi_squared: float
    chance: float  # of one so large, by Hotelling's distribution, which suits a jackknife
    over_e_modes: float

    @classmethod
    def of(cls, sums: PairSums, step_edges: NDArray) -> "BModes":
        """``sums`` are (samples, bins of separation, steps), of bins that follow each other."""
        whole_bins = sums.summed(2)
        # A step may hold few pairs, so it takes the mean response of its bin; or none, and it then
        # takes the bin's correlation.
        divisor = sums.weight * (whole_bins.response / whole_bins.weight)[..., None]
        filled = sums.npairs > 0.01
        plus, minus = (
            np.where(filled, fine / np.where(filled, divisor, 1), coarse[..., None])
            for fine, coarse in (
                (sums.plus, whole_bins.plus / whole_bins.response),
                (sums.minus, whole_bins.minus / whole_bins.response),
            )
        )
        of_plus, of_minus = filters(step_edges)
        plus, minus = plus.reshape(len(plus), -1) @ of_plus, minus.reshape(len(plus), -1) @ of_minus
        e_modes, b_modes, patches = plus + minus, plus - minus, len(plus) - 1
        chi_squared = b_modes[0] @ np.linalg.pinv(jackknife_covariance(b_modes)) @ b_modes[0]
        f_value = chi_squared * (patches - MODES) / (MODES * (patches - 1))
        ratio = np.linalg.norm(b_modes[0]) / (np.linalg.norm(e_modes[0]) or 1)
        return cls(chi_squared, float(stats.f.sf(f_value, MODES, patches - MODES)), float(ratio))

    def __str__(self) -> str:
        return f"B modes: chi^2 = {self.chi_squared:.1f} for {MODES} COSEBIs, p = {self.chance:.2g}"

    def doubts(self) -> list[str]:
        if not (self.chance < UNLIKELY and self.over_e_modes > LEAKING):
            return []
        return [
            f"the shears have B modes of {self.over_e_modes:.2g} times their E modes, with a "
            f"chance of {self.chance:.1g}, and lensing makes none; check the sign of g2 "
            "(--flip-g2), and the PSF with shearscore report"
        ]


def filters(step_edges: NDArray) -> tuple[NDArray, NDArray]:
    """The integrals of theta T+ / 2 and of theta T- / 2 over each step: (steps, MODES)."""
    count = POINTS_PER_STEP * (len(step_edges) - 1)
    x = (np.arange(count) + 0.5) / count
    log_range = np.log(step_edges[-1] / step_edges[0])
    theta2 = np.exp(2 * log_range * (x[:, None] - 1))  # in units of the largest
    measure = theta2 * log_range / count  # theta d(theta)
    polynomials = legvander(2 * x - 1, MODES + 1)
    plus = polynomials @ linalg.null_space(np.hstack([measure, measure * theta2]).T @ polynomials)

    def so_far(values: NDArray) -> NDArray:
        return (measure * values).cumsum(0) - measure * values / 2

    minus = plus + 4 * so_far(plus) / theta2 - 12 * so_far(theta2 * plus) / theta2**2
    first, second = (
        (measure * each / 2).reshape(-1, POINTS_PER_STEP, MODES).sum(1) for each in (plus, minus)
    )
    return first, second
