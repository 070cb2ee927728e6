"""Find the maxima of the smoothed image S, between the samples of its grid."""

from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from shearscore.detect.gate import Gate, sharpness
from shearscore.detect.sampling import Points, Sampler
from shearscore.errors import InputError

SEED_STEP = 0.8
"""In samples. A shallow peak on a slope need not be a maximum of the grid. So a search starts from
every sample at which S curves down and Newton's step is shorter than this along both axes."""
NEAR_PEAK = 0.85
"""Within a step of its peak, S is at least this share as high."""
MAX_MOVE = 1.5
"""A search that goes further has left its patch, and a nearer sample finds its peak."""
MAX_STEPS, CONVERGED = 12, 1e-3
"""Newton's error is the square of its last step, which must be shorter than this many samples. Most
peaks need three steps. One that is about to merge with a saddle needs more."""
SAME_PEAK = 0.25
"""In samples. Two true peaks that close are about to merge, and the gate is shut."""
MAX_CANDIDATES = 10_000
"""Searches in one image of one cell. A source starts about two, so this is 30 times a deep
field."""


def find_peaks(
    smooth: Tensor,
    prepared: Tensor,
    sampler: Sampler,
    least_noise: float,
    region: tuple[slice, slice],
    gate: Gate,
) -> Points:
    """Every maximum in ``region`` (rows, columns) of each image that the gate could let through.

    Args:
        smooth, prepared: S, and the image that ``sampler`` smooths to S: both (images, ny, nx).
        least_noise: The lowest noise of S in the region.
    """
    samples, shift = _candidates(smooth, sampler.unit, least_noise, region, gate)
    check_candidates(int(samples.image.bincount(minlength=1).max()))
    first = _distinct(Points(samples.image, samples.position + shift))
    samples, shift = samples.take(first), shift[first]
    sampler = replace(sampler, order=2, slack=MAX_MOVE)
    patches = sampler.patches(prepared, samples)
    found, searching = torch.zeros(len(shift), dtype=torch.bool), torch.arange(len(shift))
    for _ in range(MAX_STEPS):
        d = sampler.at(patches, sampler.kernels(shift[searching]))[..., 0, 0]
        step, concave = _newton(d[:, 1, 0], d[:, 0, 1], d[:, 2, 0], d[:, 1, 1], d[:, 0, 2])
        shift[searching] += sampler.unit * step
        alive = concave & (shift[searching].abs().amax(1) < MAX_MOVE)
        done = sampler.unit * step.abs().amax(1) < CONVERGED
        found[searching] = alive & done
        if not (going_on := alive & ~done).any():
            break
        searching, patches = searching[going_on], patches[going_on]
    peaks = Points(samples.image, samples.position + shift.double()).take(found)
    return peaks.take(_distinct(peaks))


def check_candidates(count: int) -> None:
    if count > MAX_CANDIDATES:
        raise InputError(
            f"one cell has {count} candidate peaks, and the limit is {MAX_CANDIDATES}; check the "
            "noise and the pixel scale, or mask the crowded region"
        )


def _candidates(
    smooth: Tensor, sigma: float, noise: float, region: tuple[slice, slice], gate: Gate
) -> tuple[Points, Tensor]:
    """Samples near a maximum, and the first step from each, by finite differences."""
    rows, columns = region
    high = np.zeros(smooth.shape, bool)
    high[:, rows, columns] = smooth.numpy()[:, rows, columns] > NEAR_PEAK * gate.snr_low * noise
    flat, index, nx = smooth.numpy().ravel(), np.flatnonzero(high), smooth.shape[2]

    def s(dx: int, dy: int) -> Tensor:
        return torch.from_numpy(flat[index + (dy * nx + dx)])

    middle, right, left, up, down = s(0, 0), s(1, 0), s(-1, 0), s(0, 1), s(0, -1)
    xx, yy = right + left - 2 * middle, up + down - 2 * middle
    xy = (s(1, 1) + s(-1, -1) - s(1, -1) - s(-1, 1)) / 4
    step, concave = _newton((right - left) / 2, (up - down) / 2, xx, xy, yy)
    # This leaves out the ripples of rounding on a plateau.
    curved = sigma**2 * sharpness(middle, xx, xy, yy, noise) > gate.sharpness_low / 4
    near = concave & curved & (step.abs().amax(1) < SEED_STEP)
    image, y, x = torch.from_numpy(np.stack(np.unravel_index(index[near.numpy()], smooth.shape)))
    return Points(image, torch.stack([x, y], 1)), step[near]


def _newton(x: Tensor, y: Tensor, xx: Tensor, xy: Tensor, yy: Tensor) -> tuple[Tensor, Tensor]:
    """The step -inverse(H) grad S, (n, 2), and whether H is negative."""
    determinant = xx * yy - xy**2
    step = torch.stack([xy * y - yy * x, xy * x - xx * y], 1) / determinant[:, None]
    return step, (determinant > 0) & (xx < 0)


def _distinct(points: Points) -> Tensor:
    """Which to keep, of those that are the same."""
    places = torch.cat([points.position, points.image[:, None]], 1).numpy()
    kept = torch.ones(len(places), dtype=torch.bool)
    kept[KDTree(places).query_pairs(SAME_PEAK, output_type="ndarray")[:, 1]] = False
    return kept
