"""The gate: a weight that falls smoothly to 0 before a peak can appear or vanish.

A peak vanishes when it sinks below the threshold, or when it merges with a saddle. With the gate as
a factor on each shape, the sum of the shapes is a smooth function of the pixels, and so it has a
response that includes detection and blending.

D[a, b] is sigma^(a+b) times the derivative of the smoothed image S, a times along x and b along y.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from shearscore.errors import check_range

NOISE_FREE_LEVEL = 3.0
"""An image without noise is gated as if S had this noise, which is about LSST's after ten years."""


@dataclass(frozen=True)
class Gate:
    """Each pair is where a smooth step leaves 0 and where it reaches 1."""

    snr: tuple[float, float]  # of S over its noise
    sharpness: tuple[float, float]

    def __post_init__(self) -> None:
        for name, (low, high) in vars(self).items():
            check_range(
                f"the end of the gate's {name}",
                high,
                check_range(name, low, 0, above=True),
                above=True,
            )

    def __call__(self, derivatives: Tensor, noise: Tensor) -> Tensor:
        """From D (n, a, b) and the noise of S (n,): (n, 1)."""
        height = derivatives[:, 0, 0]
        xx, xy, yy = derivatives[:, 2, 0], derivatives[:, 1, 1], derivatives[:, 0, 2]
        sharp = sharpness(height, xx, xy, yy, noise)
        return (_step(height / noise, *self.snr) * _step(sharp, *self.sharpness))[:, None]


DEFAULT_GATE = Gate(snr=(4.0, 12.0), sharpness=(0.03, 0.5))
"""Of an estimator that has none of its own. A steeper gate gives the response heavy tails."""


def sharpness(height: Tensor, xx: Tensor, xy: Tensor, yy: Tensor, noise: Tensor | float) -> Tensor:
    """2 det H / (-trace H brightness), with H the Hessian in D and brightness^2 = S^2 + 9 noise^2.

    It is 1 for a bright star, smaller for a galaxy, and 0 where a peak meets a saddle.
    """
    brightness = torch.sqrt(height**2 + 9 * noise**2)
    return 2 * (xx * yy - xy**2) / (-(xx + yy) * brightness)


def _step(value: Tensor, low: float, high: float) -> Tensor:
    t = ((value - low) / (high - low)).clamp(0, 1)
    return t * t * (3 - 2 * t)
