"""Hot and cold pixels and cosmic rays, found by being sharper than anything under the PSF can be.

High differences remove the waves that the PSF lets through. Of any light from the sky they leave at
most a share of the brightest pixel nearby, the *leak*, which is that for a star. A pixel is a
defect if what is left passes that, and the noise. The test has the symmetry of a square and almost
never fires on a galaxy, so it has no response to shear.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from shearscore.clean.interpolation import interpolate, thick_part
from shearscore.images.overview import BLOCK, in_blocks, robust_sigma

REACH = 4
"""A filter reads this many pixels to each side, and pixels as near as that to a bad one are
spared."""
THRESHOLD = 6.5
"""In sigma. Noise passes it in about one pixel of a billion."""
SAFETY = 1.8
"""On the leak, for a PSF that is a little sharper than it is thought to be."""
EDGE_LEAK = 0.4
"""Mirrored about the image's edge, a source's light has a kink there, which leaks up to this."""
DEVIATION, SEED_DEVIATION, SHARE = 3.0, 2.0, 0.1
"""Near a defect, and on the pixel at which it was found, a pixel belongs to it if it is this many
sigma from the median about it, and has this share of the defect's height."""
ROUNDS, SAMPLING = 3, 4
TRACKS = [(0, 0, 0, 0, 0), (-1, 0, 0, 0, 1), (1, 0, 0, 0, -1), (-2, -1, 0, 1, 2), (2, 1, 0, -1, -2)]
"""A faint track is summed over five rows, at these offsets along them; and likewise over
columns."""
POINT, TRACK, SPECK = KINDS = range(3)
"""The tests. The last takes each pixel less the median of its eight neighbours. That leaks the
most, and has half the noise of a filter, so it finds the faintest defects on blank sky."""
SPECK_NOISE = 1.08
"""That noise, in sigma."""


def leaks(pictures: Iterable[NDArray]) -> NDArray:
    """The leak of each kind of filter: the largest for any of these PSFs."""
    largest = np.zeros(len(KINDS))
    for picture in (each for each in pictures if np.isfinite(each).all() and each.max() > 0):
        padded = np.pad(picture.astype(np.float32), REACH)
        nearby = ndimage.maximum_filter(padded, 5)[REACH:-REACH, REACH:-REACH]
        core = nearby > 0.1 * nearby.max()
        for kind, response in _filtered(padded):
            largest[kind] = max(largest[kind], (np.abs(response[core]) / nearby[core]).max())
        centre, median = _against_neighbours(padded, np.nonzero(picture > picture.max() / 2))
        largest[SPECK] = max(largest[SPECK], (centre / median.clip(0.01 * centre) - 1).max())
    return SAFETY * largest if largest.any() else np.array([1, 1, 100.0])


def find_sharp(pixels: NDArray, bad: NDArray, sigma: NDArray, leak: NDArray) -> NDArray:
    """Which pixels are defects.

    Args:
        pixels: Less the sky, and 0 where ``bad``.
        sigma: The noise of each pixel.
    """
    found = np.zeros_like(bad)
    if min(pixels.shape) <= 2 * REACH:
        return found
    spared, repaired, thresholds = _grown(bad, REACH), pixels, None
    for _ in range(ROUNDS):
        padded = np.pad(repaired, REACH, "reflect")
        responses = list(_filtered(padded))
        thresholds = thresholds or _thresholds(responses, pixels, spared, sigma)
        seeds = _seeds(padded, responses, thresholds, leak)
        seeds |= _specks(padded, thresholds.of_pixels * SPECK_NOISE / THRESHOLD, leak[SPECK])
        if not (seeds := seeds & ~spared).any():
            break
        new = _members(padded, seeds, sigma) & ~bad & ~found
        found |= new if new.any() else _grown(seeds, 1) & ~bad
        repaired = pixels.copy()
        interpolate(repaired[None], found, thick_part(found))
    return found


def _filtered(padded: NDArray) -> Iterator[tuple[int, NDArray]]:
    """Each filter's kind and response, which is 1 for a defect of height 1."""
    yield POINT, _laplacian(_laplacian(_laplacian(padded[1:-1, 1:-1]))) / 112
    for turned in (False, True):
        image = padded.T if turned else padded
        across = (6 * image[:, 2:-2] - 4 * (image[:, 1:-3] + image[:, 3:-1])) / 30
        across += (image[:, :-4] + image[:, 4:]) / 30
        ny, nx = (n - 2 * REACH for n in image.shape)
        for track in TRACKS[: -2 if turned else None]:
            rows = (across[2 + i : 2 + i + ny, 2 + j : 2 + j + nx] for i, j in enumerate(track))
            total = next(rows) + next(rows)
            for row in rows:
                total += row
            yield TRACK, total.T if turned else total


def _laplacian(image: NDArray) -> NDArray:
    around = image[2:, 1:-1] + image[:-2, 1:-1] + image[1:-1, 2:] + image[1:-1, :-2]
    return 4 * image[1:-1, 1:-1] - around


class _Thresholds(NamedTuple):
    """That of a filter at a pixel is the product of these."""

    of_filters: list[float]
    of_pixels: NDArray


def _thresholds(
    responses: list[tuple[int, NDArray]], pixels: NDArray, spared: NDArray, sigma: NDArray
) -> _Thresholds:
    """The noise is that of the filtered image itself, since resampling changes it, and it grows on
    a source as far as the sources' own photons are seen to raise it."""
    few, scatter = (slice(None, None, SAMPLING),) * 2, []
    unit = np.where(spared[few], np.float32(np.nan), 1 / sigma[few])
    for _, response in responses:
        mesh = robust_sigma(in_blocks(response[few] * unit, 2 * BLOCK // SAMPLING))
        known = np.sort(mesh[np.isfinite(mesh)])
        scatter.append(float(known[len(known) * 3 // 5] or np.inf) if len(known) else np.inf)
    height = _box_mean(pixels) / sigma
    lit = (height > 5) & (height < 100) & ~spared
    noise = THRESHOLD * sigma
    if np.count_nonzero(lit) > 200:
        excess = robust_sigma(responses[POINT][1][lit] / sigma[lit] / scatter[POINT]) ** 2 - 1
        if excess > 0:
            noise *= np.sqrt(1 + np.float32(excess / np.median(height[lit])) * height.clip(0))
    return _Thresholds(scatter, noise)


def _seeds(
    padded: NDArray, responses: list[tuple[int, NDArray]], thresholds: _Thresholds, leak: NDArray
) -> NDArray:
    seeds, noise = np.zeros(responses[POINT][1].shape, bool), thresholds.of_pixels
    least = noise.min()
    for (kind, response), scatter in zip(responses, thresholds.of_filters, strict=True):
        at = np.unravel_index(np.flatnonzero(np.abs(response) > scatter * least), seeds.shape)
        excess = np.abs(response[at]) - scatter * noise[at]
        at, excess = (at[0][excess > 0], at[1][excess > 0]), excess[excess > 0]
        allowed = np.where(
            _to_edge(at, seeds.shape) < REACH, max(leak[kind], EDGE_LEAK), leak[kind]
        )
        passed = excess > allowed * _windows(padded, at, 3).max(1, initial=0)
        seeds[at[0][passed], at[1][passed]] = True
    return seeds


def _specks(padded: NDArray, noise: NDArray, leak: float) -> NDArray:
    """Pixels that stand out from their neighbours, and do so plainly with those that they touch."""
    pixels = padded[REACH:-REACH, REACH:-REACH]
    at = np.nonzero(np.abs(pixels) > DEVIATION * noise)
    centre, median = _against_neighbours(padded, at)
    allowed = np.where(_to_edge(at, pixels.shape) > 0, leak, max(leak, 2 * EDGE_LEAK))
    pull = (np.abs(centre - median) - allowed * median.clip(0)) / noise[at]
    at, pull = (at[0][pull > DEVIATION], at[1][pull > DEVIATION]), pull[pull > DEVIATION]
    specks = np.zeros(pixels.shape, bool)
    if len(pull):
        touching = KDTree(np.column_stack(at)).query_pairs(1.5, output_type="ndarray")
        total = pull + np.bincount(touching.ravel(), pull[touching[:, ::-1]].ravel(), len(pull))
        count = 1 + np.bincount(touching.ravel(), minlength=len(pull))
        specks[at] = total > THRESHOLD * np.sqrt(count)
    return specks


def _against_neighbours(padded: NDArray, at: tuple[NDArray, ...]) -> tuple[NDArray, NDArray]:
    """The pixel at each place, and the median of the eight about it."""
    around = _windows(padded, at, 1)
    return around[:, 4], np.sort(np.delete(around, 4, 1))[:, 3:5].mean(1)


def _to_edge(at: tuple[NDArray, ...], shape: tuple[int, ...]) -> NDArray:
    return np.min([*at, *(n - 1 - each for n, each in zip(shape, at, strict=True))], 0)


def _box_mean(pixels: NDArray) -> NDArray:
    """Over 3 x 3 pixels."""
    padded = np.pad(pixels, 1, "edge")
    rows = padded[2:] + padded[1:-1] + padded[:-2]
    return (rows[:, 2:] + rows[:, 1:-1] + rows[:, :-2]) / 9


def _members(padded: NDArray, seeds: NDArray, sigma: NDArray) -> NDArray:
    """The pixels near ``seeds`` that stand out from their surroundings."""
    at = np.nonzero(_grown(seeds, 2))
    around = _windows(padded, at, 2)
    deviation = np.zeros(seeds.shape, np.float32)
    deviation[at] = np.abs(around[:, around.shape[1] // 2] - np.median(around, 1))
    height = _windows(np.pad(deviation, REACH), at, REACH).max(1)
    least = np.maximum(np.where(seeds[at], SEED_DEVIATION, DEVIATION) * sigma[at], SHARE * height)
    members = np.zeros_like(seeds)
    members[at] = deviation[at] > least
    return members


def _windows(padded: NDArray, at: tuple[NDArray, ...], reach: int) -> NDArray:
    """The pixels within ``reach`` of each place: (n, pixels)."""
    side, start = 2 * reach + 1, REACH - reach
    windows = sliding_window_view(padded[start:, start:], (side, side))
    return windows[at].reshape(-1, side**2)


def _grown(mask: NDArray, reach: int) -> NDArray:
    if not mask.any():
        return mask
    grown = mask.copy()
    for view in (grown, grown.T):
        for _ in range(reach):
            view[1:] |= view[:-1]
            view[:-1] |= view[1:]
    return grown
