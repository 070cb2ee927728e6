"""How the noise varies over an image, as its own pixels show it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from shearscore.images.overview import Overview, under
from shearscore.images.planes import Box

LEAST_BLOCKS = 36
VARIES, CONTRADICTED = (0.08, 0.04), (0.2, 0.05)
"""The noise is taken to vary, or to contradict what is stated, if it is off by the first share in
the second share of the blocks."""


@dataclass(frozen=True)
class NoisePattern:
    """A variance map, read a box at a time. Its level and correlation are left to ``sky_noise``."""

    shape: tuple[int, ...]
    mesh: NDArray

    def __getitem__(self, box: Box) -> NDArray:
        return under(self.mesh, box) ** 2


def unexplained(overview: Overview, limits: tuple[float, float]) -> tuple[float, float] | None:
    """The range of the noise over its stated pattern, if that is plainly not even."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = (overview.sigma / overview.stated)[overview.usable]
    if len(ratio := ratio[np.isfinite(ratio) & (ratio > 0)]) < LEAST_BLOCKS:
        return None
    ratio, (by, share) = ratio / np.median(ratio), limits
    if np.mean(np.abs(np.log(ratio)) > np.log1p(by)) < share:
        return None
    low, high = np.quantile(ratio, [0.02, 0.98])
    return float(low), float(high)
