"""``detect.peaks``: the maxima of S. That is made here from J, which spares an FFT."""

from typing import Any

import numpy as np
from numpy import float32
from numpy.typing import NDArray

from shearscore.compiled.derivatives import sample
from shearscore.compiled.jit import any_int, helper, kernel
from shearscore.compiled.product import PADDED, TILE_ROWS, mix, product
from shearscore.compiled.sampling import fill_kernels
from shearscore.detect.gate import PlainGate
from shearscore.detect.peaks import (
    CONVERGED,
    MAX_CANDIDATES,
    MAX_MOVE,
    MAX_STEPS,
    NEAR_PEAK,
    SAME_PEAK,
    SEED_STEP,
)

ORDERS = 3
"""Newton's method takes derivatives to the second."""
X, Y, SAMPLE_X, SAMPLE_Y = range(4)
"""Of a search: where it is, and the sample that it started from."""


@kernel
def find_peaks(
    images: Any,
    weights: NDArray,
    box: tuple[int, int, int, int],
    reach: int,
    width: float,
    sigma: float,
    noise: float,
    gate: PlainGate,
) -> tuple[NDArray, int]:
    """The peaks' x and y, (n, 2), and the number of candidates.

    Args:
        images, weights: Tuples of planes, whose first is J, and their weights in the value image.
        box: The first and the last but one row, and the same of the columns.
        reach, width, sigma: Those of the ``Sampler``, in samples.
        noise: The lowest of S.
    """
    low, high, left, right = box
    margin = reach + 1
    prepared = np.empty((high - low + 2 * margin, right - left + 2 * margin), float32)
    mix(images, weights, any_int(0), low - margin, left - margin, prepared)
    searches = np.empty((MAX_CANDIDATES, 4))
    candidates = _candidates(_smoothed(prepared, reach, width), sigma, noise, gate, searches)
    if candidates > MAX_CANDIDATES:
        return np.empty((0, 2)), candidates

    found = 0
    for i in range(_distinct(searches[:candidates])):
        if _search(prepared, reach, width, sigma, searches[i]):
            _move(searches, i, found)
            found += 1
    peaks = np.empty((_distinct(searches[:found]), 2))
    for i in range(len(peaks)):
        peaks[i, X], peaks[i, Y] = searches[i, X] + left - 1, searches[i, Y] + low - 1
    return peaks, candidates


@helper
def _smoothed(prepared: NDArray, reach: int, width: float) -> NDArray:
    """S, without the ``reach`` samples at each edge. Searches count their places on it."""
    gaussian, span = np.empty((1, 2 * reach + 1), float32), 2 * reach
    fill_kernels(0.0, width, 1.0, gaussian)
    # A convolution is a product with a banded matrix. This piece of it gives a few samples.
    along_y, along_x = (
        np.zeros((PADDED, PADDED + span), float32),
        np.zeros((PADDED + span, PADDED), float32),
    )
    for i in range(PADDED):
        for j in range(span + 1):
            along_y[i, i + j] = along_x[i + j, i] = gaussian[0, j]
    ny, nx = len(prepared) - span, prepared.shape[1] - span
    rows, smooth = np.empty((ny, nx + span), float32), np.empty((ny, nx), float32)
    for y in range(0, ny, TILE_ROWS):
        n = min(TILE_ROWS, ny - y)
        product(along_y[:n, : n + span], prepared[y : y + n + span], rows[y : y + n])
    n = min(PADDED, nx)
    for start in range(0, nx, PADDED):
        x = min(start, nx - n)
        product(rows[:, x : x + n + span], along_x[: n + span, :n], smooth[:, x : x + n])
    return smooth


@helper
def _candidates(s: NDArray, sigma: float, noise: float, gate: PlainGate, searches: NDArray) -> int:
    """Their number. As many as fit go into ``searches``."""
    count, threshold = 0, float32(NEAR_PEAK * gate.snr_low * noise)
    for y in range(1, len(s) - 1):
        for x in range(1, s.shape[1] - 1):
            middle = s[y, x]
            if not middle > threshold:
                continue
            right, left, up, down = s[y, x + 1], s[y, x - 1], s[y + 1, x], s[y - 1, x]
            xx, yy = right + left - 2.0 * middle, up + down - 2.0 * middle
            xy = (s[y + 1, x + 1] + s[y - 1, x - 1] - s[y - 1, x + 1] - s[y + 1, x - 1]) / 4
            dx, dy, concave = _newton((right - left) / 2, (up - down) / 2, xx, xy, yy)
            if not (concave and max(abs(dx), abs(dy)) < SEED_STEP):
                continue
            sharpness = 2 * (xx * yy - xy**2) / (-(xx + yy) * np.sqrt(middle**2 + 9 * noise**2))
            if sigma**2 * sharpness > gate.sharpness_low / 4:
                if count < len(searches):
                    search = searches[count]
                    search[X], search[Y], search[SAMPLE_X], search[SAMPLE_Y] = x + dx, y + dy, x, y
                count += 1
    return count


@helper
def _search(prepared: NDArray, reach: int, width: float, sigma: float, search: NDArray) -> bool:
    """Whether Newton's method leads to a maximum."""
    side, x, y = 2 * reach + 1, int(search[SAMPLE_X]), int(search[SAMPLE_Y])
    patch, d = prepared[y : y + side, x : x + side], np.empty((ORDERS, ORDERS))
    in_y, rows = np.empty((ORDERS, side), float32), np.empty((ORDERS, side), float32)
    in_x = np.zeros((side, PADDED), float32)
    for _ in range(MAX_STEPS):
        fill_kernels(search[X] - x, width, sigma, in_x[:, :ORDERS].T)
        fill_kernels(search[Y] - y, width, sigma, in_y)
        sample(in_y, patch, in_x, rows, d)
        dx, dy, concave = _newton(d[1, 0], d[0, 1], d[2, 0], d[1, 1], d[0, 2])
        search[X] += sigma * dx
        search[Y] += sigma * dy
        if not (concave and max(abs(search[X] - x), abs(search[Y] - y)) < MAX_MOVE):
            return False
        if sigma * max(abs(dx), abs(dy)) < CONVERGED:
            return True
    return False


@helper
def _newton(x: float, y: float, xx: float, xy: float, yy: float) -> tuple[float, float, bool]:
    determinant = xx * yy - xy**2
    concave = determinant > 0 and xx < 0
    return (xy * y - yy * x) / determinant, (xy * x - xx * y) / determinant, concave


@helper
def _distinct(searches: NDArray) -> int:
    """Move to the front those that no earlier one is near, and count them. They come by rows."""
    kept = np.ones(len(searches), np.bool_)
    for i in range(len(searches)):
        for j in range(i - 1, -1, -1):
            if searches[i, SAMPLE_Y] - searches[j, SAMPLE_Y] > 2 * MAX_MOVE + SAME_PEAK:
                break
            dx, dy = searches[i, X] - searches[j, X], searches[i, Y] - searches[j, Y]
            kept[i] &= dx * dx + dy * dy > SAME_PEAK**2
    count = 0
    for i in range(len(searches)):
        if kept[i]:
            _move(searches, i, count)
            count += 1
    return count


@helper
def _move(searches: NDArray, source: int, target: int) -> None:
    for column in range(searches.shape[1]):
        searches[target, column] = searches[source, column]
