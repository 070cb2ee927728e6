"""Pixels that hold no data and say so only by their value: exactly 0, or one such as -9999."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from shearscore.catalog.entries import NINES
from shearscore.images.sample import PixelStatistics

RUN = 8
"""Noise does not give this many zeros in a row or a column."""
CORE = 3.0
"""In arcsec from a stamp's centre. Zeros farther out may be its padding."""
STEP = 1e-3
"""Zeros cut a galaxy if a pixel beside them has this share of its peak."""
FILLS = -np.append(NINES[NINES >= 99], [2**15 - 1, 2**15, 2**31 - 1, 2**31])
"""What programs write where they have no value."""
FILL_SIGMA = 10
"""One of those is data unless it lies this many sigma under the sky."""
CAUSE = (
    "hold pixels with no data: not finite, in a strip of zeros, filled as with -9999, or without "
    "a positive weight"
)


def fills(stored: NDArray, floor: float) -> NDArray:
    """True at each of ``FILLS`` that is under ``floor``."""
    values = np.ma.getdata(stored)
    found = values < min(floor, FILLS.max() + 1)
    found[found] = np.isin(values[found], FILLS)
    return found


def fill_floor(sample: PixelStatistics) -> float:
    return sample.quartiles[1] - FILL_SIGMA * sample.scatter


def holds_fills(stamps: NDArray) -> NDArray:
    """Of each stamp: (n,)."""
    suspects = fills(stamps, 0)
    found = suspects.any((1, 2))
    for row in np.flatnonzero(found):
        others = PixelStatistics.of([np.where(suspects[row], np.nan, stamps[row])], None)
        found[row] = fills(stamps[row], fill_floor(others)).any()
    return found


def zero_runs(pixels: NDArray) -> NDArray:
    """True in each run of zeros, along either of the last two axes."""
    zero = pixels == 0
    if np.count_nonzero(zero) < RUN:
        return np.zeros_like(zero)
    along_y, along_x = (
        ndimage.maximum_filter1d(
            ndimage.minimum_filter1d(zero, RUN, axis, mode="constant"),
            RUN,
            axis,
            mode="constant",
            origin=RUN % 2 - 1,
        )
        for axis in (-2, -1)
    )
    return along_y | along_x


def cut_by_zeros(stamps: NDArray, pixel_scale: float) -> NDArray:
    """Whether a run of zeros cuts through the light of each stamp: (n,).

    This also holds without noise, where zeros alone prove nothing: light may fade to 0.
    """
    reach = round(CORE / pixel_scale)
    rows, columns = (slice(max(0, n // 2 - reach), n // 2 + reach) for n in stamps.shape[1:])
    cut = np.zeros(len(stamps), bool)
    for row in np.flatnonzero((stamps[:, rows, columns] == 0).sum((1, 2)) >= RUN):
        size = np.abs(stamps[row], dtype=float)
        beside = ndimage.binary_dilation(zero_runs(size[rows, columns]))
        step = size[rows, columns][beside].max(initial=0)
        # Counted photons and rounded values fall to 0 from their smallest step.
        smallest = size[size > 0].min(initial=np.inf)
        cut[row] = step > max(STEP * size.max(), 10 * smallest)
    return cut
