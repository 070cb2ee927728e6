"""Whether two images share their noise, which the noise correction takes to be each one's own.

Sources have passed through the PSF, and a second difference along both axes leaves little of them.
What is left of two independent images is uncorrelated. Two equal bands whose noise has the
correlation r get m = 0.6 r.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from shearscore.conventions import MAD_TO_SIGMA
from shearscore.images.planes import central_box
from shearscore.observations.canvas import Placement
from shearscore.observations.observation import Observation

SIDE = 256
"""Of the square at an image's centre in which it is compared with the others."""
SIGNIFICANT, LEAST_CORRELATION, M_PER_CORRELATION = 5.0, 0.03, 0.6
INDEPENDENT = 0.2
"""The share of the differences that are independent of each other, at the least."""
SOURCE, CLIP = 3.0, 4.0
"""In sigma: the smoothed light over which a place is left out, and the largest difference."""


def shared_noise(
    images: Sequence[Observation], placements: Sequence[Placement], names: Sequence[str]
) -> Iterator[str]:
    """The doubts, with one at most for each image."""
    waiting = [i for i, each in enumerate(images) if each.statistics.noisy]
    while len(waiting) > 1:
        box = central_box(images[waiting[0]].shape, SIDE)
        places = placements[waiting[0]].of_box(box)
        middle = places.mean((1, 2))[None]
        here = [i for i in waiting if i == waiting[0] or placements[i].covers(middle).item()]
        waiting = [i for i in waiting if i not in here]
        if len(here) < 2:
            continue
        rough = np.array([_rough(images[i], placements[i], places).ravel() for i in here])
        seen = (rough != 0).astype(np.float32)
        products, squares, counts = rough @ rough.T, rough**2 @ seen.T, seen @ seen.T
        correlation = np.tril(products / np.sqrt(squares * squares.T + 1e-30), -1)
        for i, j in enumerate(np.abs(correlation).argmax(1)):
            error = 1 / math.sqrt(INDEPENDENT * counts[i, j] + 1)
            if abs(r := correlation[i, j]) > LEAST_CORRELATION + SIGNIFICANT * error:
                yield (
                    f"{names[here[j]]} and {names[here[i]]} share their noise, with a correlation "
                    f"of {r:.2f}, which gives m of up to {M_PER_CORRELATION * r:.1g}; give images "
                    "that were made from different exposures"
                )


def _rough(image: Observation, placement: Placement, places: NDArray) -> NDArray:
    """Its differences at these places of the canvas, (2, ny, nx). They are 0 off its empty sky."""
    # Over so small a square the map is affine.
    _, ny, nx = places.shape
    origin, right, up = placement.to_pixels(places[:, [0, 0, -1], [0, -1, 0]].T)
    steps = np.column_stack([(up - origin) / max(ny - 1, 1), (right - origin) / max(nx - 1, 1)])
    corners = origin + np.array([[0, 0], [0, nx], [ny, 0], [ny, nx]]) @ steps.T
    low, high = (np.floor(corners.min(0)) - 2).clip(0), np.ceil(corners.max(0)) + 2
    patch = image.read(*(slice(int(a), int(b)) for a, b in zip(low[::-1], high[::-1], strict=True)))
    if patch.bad.all() or min(patch.bad.shape) < 4:
        return np.zeros((ny - 2, nx - 2), np.float32)
    pixels = np.where(patch.bad, 0, patch.pixels - np.median(patch.pixels[~patch.bad][::7]))
    smooth = ndimage.uniform_filter(pixels, 3)
    lit = patch.bad | (
        np.abs(smooth) > SOURCE * MAD_TO_SIGMA * np.median(np.abs(smooth.ravel()[::7]))
    )
    matrix, offset = steps[::-1], (origin - low)[::-1]
    whole = np.allclose(matrix, matrix.round(), atol=1e-4) and np.allclose(offset, offset.round())
    if whole:
        matrix, offset = matrix.round(), offset.round()
    pixels = ndimage.affine_transform(pixels, matrix, offset, (ny, nx), order=0 if whole else 3)
    lit = ndimage.affine_transform(lit, matrix, offset, (ny, nx), order=0, cval=True)
    rough = np.diff(np.diff(pixels, 2, 0), 2, 1) * ~ndimage.maximum_filter(lit, 5)[1:-1, 1:-1]
    level = np.median(np.abs(rough[rough != 0][::7])) * MAD_TO_SIGMA if rough.any() else 1
    return (rough / level).clip(-CLIP, CLIP).astype(np.float32)
