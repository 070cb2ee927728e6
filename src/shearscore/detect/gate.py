"""The gate: a weight that falls smoothly to 0 before a peak can appear or vanish.

A peak vanishes when it sinks below the threshold, or when it merges with a saddle. With the gate as
a factor on each shape, the sum of the shapes is a smooth function of the pixels, and so it has a
response that includes detection and blending.

    gate = step(S / noise) step(sharpness) / (1 + (fragility / its limit)^2)

D[a, b] is sigma^(a+b) times the derivative of the smoothed image S, a times along x and b along y.
H and T are its terms of second and third order, and the brightness is sqrt(S^2 + 9 noise^2).
"""

from dataclasses import astuple, dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from shearscore.errors import check_range

ORDER = 3
"""Of the highest derivative that the gate takes."""
NOISE_FREE_LEVEL = 3.0
"""An image without noise is gated as if S had this noise, which is about LSST's after ten years."""
LOWEST_SNR = 2.0
"""Below this, a cell has more peaks of noise than the search holds."""


class PlainGate(NamedTuple):
    """A ``Gate``, as compiled loops take it."""

    snr_low: float
    snr_high: float
    sharpness_low: float
    sharpness_high: float
    fragility: float


@dataclass(frozen=True)
class Gate:
    """Each smooth step leaves 0 at its low end, and reaches 1 at its high end. Steeper ones give
    the response heavy tails, and noisy peaks more weight than they deserve.

    Estimator files before format 3 hold no gate, and mean these defaults.
    """

    snr_low: float = 4.0
    snr_high: float = 14.0
    sharpness_low: float = 0.03
    sharpness_high: float = 0.75
    fragility: float = 3.0  # at which the gate is half shut

    def __post_init__(self) -> None:
        check_range("snr_low", self.snr_low, LOWEST_SNR)
        check_range("snr_high", self.snr_high, self.snr_low, above=True)
        check_range("sharpness_low", self.sharpness_low, 0, 1, above=True)
        check_range("sharpness_high", self.sharpness_high, self.sharpness_low, above=True)
        check_range("fragility", self.fragility, 0, above=True)

    def __call__(self, d: Tensor, noise: Tensor) -> Tensor:
        """From D (n, a, b) and the noise of S (n,): (n, 1)."""
        height = d[:, 0, 0]
        sharp = sharpness(height, d[:, 2, 0], d[:, 1, 1], d[:, 0, 2], noise)
        steps = _step(height / noise, self.snr_low, self.snr_high)
        steps = steps * _step(sharp, self.sharpness_low, self.sharpness_high)
        return (steps / (1 + _fragility_squared(d, noise) / self.fragility**2))[:, None]

    @property
    def plain(self) -> PlainGate:
        return PlainGate(*map(float, astuple(self)))


def sharpness(height: Tensor, xx: Tensor, xy: Tensor, yy: Tensor, noise: Tensor | float) -> Tensor:
    """2 det H / (-trace H brightness).

    It is 1 for a bright star, smaller for a galaxy, and 0 where a peak meets a saddle.
    """
    return 2 * (xx * yy - xy**2) / (-(xx + yy) * _brightness(height, noise))


def _fragility_squared(d: Tensor, noise: Tensor) -> Tensor:
    """|v|^2, with v_i = brightness T_ijk (H^-2)_jk.

    Along a line S = -h x^2 / 2 + t x^3 / 6, a tilt of h^2 / 2t merges the peak with its saddle. A
    shear g tilts S by about g times the brightness. So 1 / |v| is about the shear that the peak can
    take. The sharpness alone falls only as the root of that, which is a cliff on the scale of 0.02.
    A lone source has T = 0 but for noise, and is spared.
    """
    xx, xy, yy = d[:, 2, 0], d[:, 1, 1], d[:, 0, 2]
    ixx, ixy, iyy = yy**2 + xy**2, -xy * (xx + yy), xx**2 + xy**2  # H^-2 times det(H)^2
    vx = d[:, 3, 0] * ixx + 2 * d[:, 2, 1] * ixy + d[:, 1, 2] * iyy
    vy = d[:, 2, 1] * ixx + 2 * d[:, 1, 2] * ixy + d[:, 0, 3] * iyy
    return _brightness(d[:, 0, 0], noise) ** 2 * (vx**2 + vy**2) / (xx * yy - xy**2) ** 4


def _brightness(height: Tensor, noise: Tensor | float) -> Tensor:
    return torch.sqrt(height**2 + 9 * noise**2)


def _step(value: Tensor, low: float, high: float) -> Tensor:
    t = ((value - low) / (high - low)).clamp(0, 1)
    return t * t * (3 - 2 * t)
