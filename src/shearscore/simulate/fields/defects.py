"""Bad columns, cosmic rays and saturation: what they do to the pixels and to the mask."""

import numpy as np
from numpy.typing import NDArray

MASK_BITS = {"BAD": 0, "SAT": 1, "CR": 3}
"""As Rubin numbers them."""
COLUMN_COUNTS, RAY_COUNTS = (-30.0, 30.0), (10.0, 300.0)
"""The range of what a bad column reads, and of what a cosmic ray adds to a pixel."""
LONGEST_RAY = 12
"""In pixels."""


def add_bad_columns(image: NDArray, mask: NDArray, share: float, rng: np.random.Generator) -> None:
    """Whole columns, each stuck at one value. There is at least one."""
    width = image.shape[1]
    columns = rng.permutation(width)[: max(1, round(share * width))]
    image[:, columns] = rng.uniform(*COLUMN_COUNTS, len(columns))
    mask[:, columns] |= 1 << MASK_BITS["BAD"]


def add_cosmic_rays(
    image: NDArray, mask: NDArray, rows: range, height: int, share: float, rng: np.random.Generator
) -> None:
    """Short straight tracks over ``share`` of an image of ``height``, of which this is ``rows``."""
    width = image.shape[1]
    # Tracks overlap, so covering a share s takes -ln(1 - s) hits a pixel.
    hits = -np.log1p(-share) * height * width
    count = max(1, round(hits / ((1 + LONGEST_RAY) / 2)))
    start = rng.uniform(0, [width, height], (count, 2))
    angle = rng.uniform(0, 2 * np.pi, count)
    length = rng.integers(1, LONGEST_RAY + 1, count)
    faintest, brightest = RAY_COUNTS
    counts = np.exp(rng.uniform(np.log(faintest), np.log(brightest), count))
    step = np.stack([np.cos(angle), np.sin(angle)], 1)
    step /= np.abs(step).max(1, keepdims=True)  # so that each step enters a new pixel
    for along in range(LONGEST_RAY):
        x, y = (np.floor(start + along * step).astype(int) % [width, height]).T
        hit = (along < length) & (y >= rows.start) & (y < rows.stop)
        pixels = (y[hit] - rows.start, x[hit])
        image[pixels] += counts[hit]
        mask[pixels] |= 1 << MASK_BITS["CR"]


def saturate(image: NDArray, mask: NDArray, level: float) -> None:
    full = image >= level
    image[full] = level
    mask[full] |= 1 << MASK_BITS["SAT"]
