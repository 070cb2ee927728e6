"""Long, straight lines at any angle, bright or dark: the trails of satellites, and their like.

A fast Radon transform of a small copy of the image proposes lines. One is a trail if it is there
all along, which a row of galaxies is not.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from shearscore.images.overview import binned
from shearscore.images.planes import Box

COARSER = (1, 4)
"""The copy is searched as it is, and binned further for wide trails."""
CLIP = 2.0
"""In sigma of a bin. No source counts for more."""
THRESHOLD = 7.0
SHORTEST, LEAST_HEIGHT = 48, 0.15
"""In bins, and in sigma of a pixel. A fainter trail does no measurable harm."""
EVENNESS = 0.4
"""A trail raises the lower quartile of the bins along it by this share of what it does the
upper."""
ACROSS = 20
"""The bins on each side of a line that are looked at."""
EDGE_HEIGHT = 0.08
"""In sigma of a pixel: a trail is masked out to where it falls to this."""
MAX_TRIES, MAX_PASSES = 10, 4


class Trail(NamedTuple):
    start: NDArray  # (x, y), in pixels
    end: NDArray
    half_width: float

    def covers(self, box: Box, step: int = 1) -> NDArray:
        """Which pixels of the box, or bins of ``step`` pixels, have their centres on the trail."""
        y, x = (
            (np.arange(each.start, each.stop, dtype=np.float32) + 0.5) * step - 0.5 for each in box
        )
        length = float(np.hypot(*(self.end - self.start)))
        cos, sin = ((self.end - self.start) / length).tolist()
        x, y = x - float(self.start[0]), y[:, None] - float(self.start[1])
        along = x * cos + y * sin
        return (np.abs(y * cos - x * sin) <= self.half_width) & (along >= 0) & (along <= length)


def find_trails(thumbnail: NDArray, step: int) -> list[Trail]:
    """``thumbnail`` is less the sky, in sigma of a pixel, and NaN where it is bad. Its bins have
    ``step`` pixels along a side."""
    trails: list[Trail] = []
    thumbnail, whole = thumbnail.copy(), (slice(0, len(thumbnail)), slice(0, thumbnail.shape[1]))
    for factor in COARSER:
        for _ in range(MAX_PASSES if max(thumbnail.shape) >= factor * SHORTEST else 0):
            known, image = len(trails), binned(thumbnail, factor)
            for ends in _proposals(image):
                if trail := _confirmed(image, ends, factor * step):
                    trails.append(trail)
                    wider = trail._replace(half_width=trail.half_width + step / 2)
                    thumbnail[wider.covers(whole, step)] = np.nan
                    image = binned(thumbnail, factor)
            if len(trails) == known:
                break
    return trails


def radon(image: NDArray) -> NDArray:
    """Sums along lines that rise by 0 to n - 1 rows over n columns, where n is the width rounded up
    to a power of 2. [rise, y] is that of the line which starts in row y - n (Brady 1998).

    A line over 2 m columns is two lines over m, each with half of its rise.
    """
    height, width = image.shape
    n = 2 ** math.ceil(math.log2(width))
    sums = np.zeros((n, 1, n + height), np.float32)
    sums[:width, 0, n:] = image.T
    while len(sums) > 1:
        left, right = sums[::2], sums[1::2]
        sums = left.repeat(2, 1)
        for rise in range(sums.shape[1]):
            lift = (rise + 1) // 2
            sums[:, rise, : n + height - lift] += right[:, rise // 2, lift:]
    return sums[0]


def _proposals(image: NDArray) -> Iterator[NDArray]:
    """The likeliest lines, each as the (x, y) of two points, in bins."""
    if np.count_nonzero(usable := np.isfinite(image)) < SHORTEST:
        return
    low, middle = np.quantile(image[usable][::7], [0.16, 0.5])
    clipped = np.where(usable, ((image - middle) / (middle - low or np.inf)).clip(-CLIP, CLIP), 0)
    found = []
    for turned in (False, True):
        plane = clipped.T if turned else clipped
        # This is a ridge two bins wide. Away from the edges, it sums to 0 over a broad source.
        ridge = np.zeros(plane.shape, np.float32)
        ridge[2:-3] = plane[2:-3] + plane[3:-2] - plane[:-5] - plane[5:]
        ridge /= ridge.std() or 1
        for flipped in (False, True):
            sums = radon(ridge[:, ::-1] if flipped else ridge)
            n, (height, width) = len(sums), plane.shape
            rise, start = np.nonzero(np.abs(sums) > THRESHOLD * SHORTEST**0.5)
            slope, first = (rise + 1e-6) / (n - 1), start - n + 0.5
            length = np.minimum(width, (height - first) / slope) - np.maximum(0, -first / slope)
            # Sources are wider than a bin, so the noise adds up faster than that of single bins.
            pull = np.abs(sums[rise, start]) / np.sqrt(1.3 * length.clip(SHORTEST))
            for i in np.argsort(-pull)[: min(np.count_nonzero(pull > THRESHOLD), 2000)]:
                x = np.array([0, width - 1.0])
                ends = np.column_stack([x[::-1] if flipped else x, first[i] + slope[i] * x])
                found.append((pull[i], ends[:, ::-1] if turned else ends))
    tried: list[NDArray] = []
    for _, ends in sorted(found, key=lambda each: -each[0]):
        if all(np.abs(ends - other).max() > ACROSS / 2 for other in tried):
            tried.append(ends)
            yield ends
            if len(tried) == MAX_TRIES:
                return


def _confirmed(image: NDArray, ends: NDArray, step: int) -> Trail | None:
    length = float(np.hypot(*(ends[1] - ends[0])))
    direction = (ends[1] - ends[0]) / length
    normal = np.array([-direction[1], direction[0]])
    along, across = np.arange(math.ceil(length) + 1.0), np.arange(-ACROSS, ACROSS + 1.0)
    noise = (np.nanmedian(image[::3, ::3]) - np.nanquantile(image[::3, ::3], 0.16)) or np.inf

    def strip(shifts: tuple[float, float], across: NDArray) -> NDArray:
        """(along, across), for the line with its ends moved sideways."""
        offset = np.linspace(*shifts, len(along))[:, None] + across
        x, y = (ends[0] + along[:, None, None] * direction + offset[..., None] * normal).T
        return ndimage.map_coordinates(image, [y.T, x.T], order=1, cval=np.nan)

    def ridges(values: NDArray) -> NDArray:
        return values[:, 3:-3] - (values[:, :-6] + values[:, 6:]) / 2

    def strength(shifts: tuple[float, float]) -> float:
        left, centre, right = strip(shifts, np.array([-3.0, 0, 3])).T
        return float(np.nansum(np.arcsinh((centre - (left + right) / 2) / noise / CLIP)))

    sign, shifts = math.copysign(1, strength((0, 0))), (0.0, 0.0)
    for size in (1.5, 1.0, 0.5, 0.25):
        trials = [
            (shifts[0] + size * i, shifts[1] + size * j) for i in (0, -1, 1) for j in (0, -1, 1)
        ]
        shifts = max(trials, key=lambda each: sign * strength(each))
    values = sign * strip(shifts, across)
    ridge = ridges(values)
    on_line, beside = ridge[:, ACROSS - 3], ridge[:, np.abs(across[3:-3]) > 8]
    first, last = _extent(on_line, noise)
    on_line, beside = (
        each[np.isfinite(each)] for each in (on_line[first:last], beside[first:last])
    )
    if len(on_line) < SHORTEST or not len(beside):
        return None
    quartiles = np.quantile(beside, [0.25, 0.5, 0.75])
    lower, height, upper = np.quantile(on_line, [0.25, 0.5, 0.75]) - quartiles
    plain = height * math.sqrt(len(on_line)) > THRESHOLD * (quartiles[2] - quartiles[0])
    if not (plain and height > LEAST_HEIGHT and lower > EVENNESS * upper):
        return None

    profile = np.ma.median(np.ma.masked_invalid(values[first:last]), 0).filled(0)
    profile -= np.median(profile[np.abs(across) > ACROSS / 2])
    faint = np.append(profile < min(EDGE_HEIGHT, height / 3), True)
    up, down = faint[ACROSS:].argmax(), np.append(faint[ACROSS::-1], True).argmax()
    middle = np.array(shifts)[:, None] + (up - down) / 2
    start, end = ends + middle * normal
    # One that is seen over most of the image is taken to cross it.
    spare = length if last - first > length / 2 else max(SHORTEST / 4, 0.1 * length)
    start, end = (start + (end - start) * each / length for each in (first - spare, last + spare))
    return Trail(
        (start + 0.5) * step - 0.5, (end + 0.5) * step - 0.5, float(step * (up + down - 0.5) / 2)
    )


def _extent(ridge: NDArray, noise: float) -> tuple[int, int]:
    """The run of bins whose sum most exceeds that of a third of the trail's height."""
    clipped = np.nan_to_num(ridge / noise).clip(-CLIP, CLIP)
    height = ndimage.uniform_filter1d(clipped, 2 * SHORTEST).max()
    total = np.append(0, np.cumsum(np.where(np.isnan(ridge), 0, clipped - height / 3)))
    gains = total - np.minimum.accumulate(total)
    last = int(gains.argmax())
    return int(total[: last + 1].argmin()), last
