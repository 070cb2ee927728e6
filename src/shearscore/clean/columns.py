"""Columns and rows that are too high or too low, even faintly, along much of their length."""

from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from shearscore.images.overview import robust_sigma

SEGMENT, ADDED = 64, 4
"""Pixels along a column. They are added in fours, and the median of those leaves out the
sources."""
RUNS = {2: (9.0, 12.0), 4: (3.8, 6.0), 8: (3.0, 6.0)}
"""For each number of segments that are added, in sigma: the most that one counts for, since it may
hold a galaxy, and the threshold of their sum."""
NARROW, WIDE, SHARPNESS = 9, 31, 0.65
"""A bad column stands out from the median of the nearest few by this share of what it does from
that of many, and by more than that median itself. The middle of a galaxy does not."""


def find_columns(pixels: NDArray) -> NDArray:
    """Which pixels lie in such a column or row. ``pixels`` are less the sky, and 0 where bad."""
    return _along_rows(pixels.T).T | _along_rows(pixels)


def _along_rows(pixels: NDArray) -> NDArray:
    ny, nx = pixels.shape
    count = nx // SEGMENT
    if count < min(RUNS) or ny < WIDE:
        return np.zeros(pixels.shape, bool)
    sums = reduce(np.add, (pixels[:, i : count * SEGMENT : ADDED] for i in range(ADDED)))
    middle = np.partition(sums.reshape(ny, count, -1), half := SEGMENT // ADDED // 2)[..., half]
    level = ndimage.median_filter(middle, (NARROW, 1), mode="mirror")
    excess = middle - level
    # Where a row is itself the median of its neighbours, its excess is 0, and so the scatter is
    # taken from the differences between rows.
    sigma = robust_sigma((middle[2:] - middle[:-2]).T) / 2**0.5
    with np.errstate(divide="ignore", invalid="ignore"):
        pull = np.nan_to_num(excess / sigma, posinf=0, neginf=0) * (np.abs(excess) > level)
    found = np.zeros(pull.shape, bool)
    if _runs(pull).any():
        broad = middle - ndimage.median_filter(middle, (WIDE, 1), mode="mirror")
        found = _runs(pull * (np.abs(excess) > SHARPNESS * np.abs(broad)))
        # Its ends lie somewhere in the next segments.
        found = ndimage.maximum_filter1d(found, 3, 1)
    return found[:, np.minimum(np.arange(nx) // SEGMENT, count - 1)]


def _runs(pull: NDArray) -> NDArray:
    found = np.zeros(pull.shape, bool)
    for length, (most, threshold) in RUNS.items():
        if length <= pull.shape[1]:
            total = np.pad(pull.clip(-most, most).cumsum(1), [(0, 0), (1, 0)])
            passed = np.abs(total[:, length:] - total[:, :-length]) > threshold * length**0.5
            for i in range(length):
                found[:, i : i + passed.shape[1]] |= passed
    return found
