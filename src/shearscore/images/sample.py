"""What a sample of an image's pixels says of its noise and its sky."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from shearscore.images.planes import Box

LAG = 3
"""Differences between pixels this far apart hold the noise, and little of a source's wings."""
BOXES, SIDE = 4, 96
"""The sample is up to this many boxes along each axis, each of this many pixels."""


def sample_boxes(shape: tuple[int, ...]) -> list[Box]:
    def along(length: int) -> list[slice]:
        count = min(BOXES, math.ceil(length / SIDE))
        centres = [(2 * i + 1) * length // (2 * count) for i in range(count)]
        half = min(SIDE, length // count + 1) // 2
        return [slice(max(0, centre - half), min(length, centre + half)) for centre in centres]

    return list(itertools.product(along(shape[0]), along(shape[1])))


@dataclass(frozen=True)
class PixelStatistics:
    """In the units of the pixels."""

    quartiles: tuple[float, float, float] = (0.0, 0.0, 0.0)
    peak: float = 0.0  # above the median
    scatter: float = 0.0  # the standard deviation of a pixel, from the differences between them
    noisy: bool = False  # whether that scatter is noise, and not the slopes of noise-free sources

    @classmethod
    def of(cls, boxes: Sequence[NDArray], stated_sigma: float | None) -> "PixelStatistics":
        """The ``boxes`` are NaN where they are bad."""
        filled = [np.where(box == 0, np.nan, box) for box in boxes]
        values = _finite(filled)
        steps = np.abs(_finite([box[:, LAG:] - box[:, :-LAG] for box in filled]))
        bends = _finite([np.diff(box, 2) for box in filled])
        if not (len(steps) and len(bends)):
            return cls()
        low, median, high = np.percentile(values, [25, 50, 75]).tolist()
        peak = float(values.max()) - median
        scatter = float(np.median(steps)) / stats.norm.ppf(0.75) / math.sqrt(2)
        # For white noise, a second difference has sqrt(6) times the scatter. Light is smoother.
        rough = np.median(np.abs(bends)) / stats.norm.ppf(0.75) > 0.3 * math.sqrt(6) * scatter
        rounding = steps[steps > 0].min(initial=np.inf)
        least = 1e-6 * peak if stated_sigma is None else 0.1 * stated_sigma
        noisy = rough and stated_sigma != 0 and scatter > max(least, 4 * rounding)
        return cls((low, median, high), peak, scatter, bool(noisy))

    @property
    def smooth_noise(self) -> bool:
        """Whether the pixels vary as noise does that was resampled onto much finer ones. It lies
        evenly about its median, as light does not, and changes within a few pixels."""
        low, median, high = self.quartiles
        even = 0.6 * (high - median) < median - low < 1.6 * (high - median)
        return not self.noisy and even and self.scatter > max(0.1 * (high - low), 1e-4 * self.peak)

    def sky(self) -> float | None:
        """The level of the sky, if it is plainly not 0."""
        low, median, high = self.quartiles
        # Sources only add light, so three quarters of the pixels must be off, even in a crowd.
        tolerance = self.scatter if self.noisy else max(self.scatter, 0.01 * self.peak)
        return median if low > tolerance or high < -tolerance else None


def _finite(arrays: Sequence[NDArray]) -> NDArray:
    return np.concatenate([each[np.isfinite(each)] for each in arrays])
