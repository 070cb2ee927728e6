"""Bad columns, cosmic rays, hot pixels, trails and saturation: what they do to the pixels and to
the mask. ``counts``, where it is given, is what each defect adds, in place of a random amount."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

MASK_BITS = {"BAD": 0, "SAT": 1, "CR": 3}
"""As Rubin numbers them."""
COLUMN_COUNTS, RAY_COUNTS = (-30.0, 30.0), (10.0, 300.0)
"""The range of what a bad column reads, and of what a cosmic ray adds to a pixel."""
LONGEST_RAY = 12
"""In pixels."""
WILD_VARIANCE = 1e15
TRAIL_SIGMA, LONGEST_BLEED = 2.0, 100
"""In pixels: of a trail's Gaussian cross-section, and how far a bleed may run to each side."""


def add_bad_columns(
    image: NDArray,
    mask: NDArray,
    share: float,
    rng: np.random.Generator,
    counts: float | None = None,
) -> None:
    """Whole columns, each stuck at one value, or else off by ``counts``. There is at least one."""
    width = image.shape[1]
    columns = rng.permutation(width)[: max(1, round(share * width))]
    stuck = rng.uniform(*COLUMN_COUNTS, len(columns))
    image[:, columns] = stuck if counts is None else image[:, columns] + counts
    mask[:, columns] |= 1 << MASK_BITS["BAD"]


def add_cosmic_rays(
    image: NDArray,
    mask: NDArray,
    rows: range,
    height: int,
    share: float,
    rng: np.random.Generator,
    counts: float | None = None,
    longest: int = LONGEST_RAY,
) -> None:
    """Short straight tracks over ``share`` of an image of ``height``, of which this is ``rows``.

    Those that are one pixel long are hot pixels.
    """
    width = image.shape[1]
    # Tracks overlap, so covering a share s takes -ln(1 - s) hits a pixel.
    hits = -np.log1p(-share) * height * width
    count = max(1, round(hits / ((1 + longest) / 2)))
    start = rng.uniform(0, [width, height], (count, 2))
    angle = rng.uniform(0, 2 * np.pi, count)
    length = rng.integers(1, longest + 1, count)
    faintest, brightest = RAY_COUNTS
    added = np.exp(rng.uniform(np.log(faintest), np.log(brightest), count))
    added = added if counts is None else np.full(count, counts)
    step = np.stack([np.cos(angle), np.sin(angle)], 1)
    step /= np.abs(step).max(1, keepdims=True)  # so that each step enters a new pixel
    for along in range(longest):
        x, y = (np.floor(start + along * step).astype(int) % [width, height]).T
        hit = (along < length) & (y >= rows.start) & (y < rows.stop)
        pixels = (y[hit] - rows.start, x[hit])
        image[pixels] += added[hit]
        mask[pixels] |= 1 << MASK_BITS["CR"]


def add_trails(
    image: NDArray,
    mask: NDArray,
    rows: range,
    height: int,
    number: int,
    rng: np.random.Generator,
    counts: float,
) -> None:
    """Lines right across the image, at any angle, masked out to a hundredth of their peak."""
    width = image.shape[1]
    for x, y, angle in rng.uniform([0.2, 0.2, 0], [0.8, 0.8, np.pi], (number, 3)):
        across = (np.array(rows)[:, None] - y * height) * np.cos(angle)
        profile = np.exp(
            -0.5 * ((across - (np.arange(width) - x * width) * np.sin(angle)) / TRAIL_SIGMA) ** 2
        )
        image += counts * profile
        mask[profile > 0.01] |= 1 << MASK_BITS["BAD"]


def diffuse_light(
    rows: range, shape: tuple[int, int], pixel_scale: float, rng: np.random.Generator
) -> NDArray:
    """A sum of waves of 1 to 5 arcmin, with a mean and an rms of 1."""
    y, x = np.array(rows)[:, None] * pixel_scale / 60, np.arange(shape[1]) * pixel_scale / 60
    light = np.ones((len(rows), shape[1]), np.float32)
    for length, angle, phase in rng.uniform([1, 0, 0], [5, np.pi, 2 * np.pi], (8, 3)):
        light += np.cos(2 * np.pi * (x * np.cos(angle) + y * np.sin(angle)) / length + phase) / 2
    return light


def spoil_variance(
    variance: NDArray, rows: range, height: int, number: int, rng: np.random.Generator
) -> None:
    """Squares of 3 x 3 pixels whose variance is a sentinel, though the pixels are sound."""
    for x, y in rng.integers([variance.shape[1] - 2, height - 2], size=(number, 2)):
        variance[max(y - rows.start, 0) : max(y + 3 - rows.start, 0), x : x + 3] = WILD_VARIANCE


def with_bleeds(signal: NDArray, level: float) -> NDArray:
    """The charge over ``level`` runs up and down its column, and fills pixels while it lasts."""
    runs, bled = ndimage.label(signal > level, [[0, 1, 0]] * 3)[0], signal.copy()
    for rows, column in ndimage.find_objects(runs):
        reach = min(int((signal[rows, column] / level - 1).sum() / 2), LONGEST_BLEED)
        # Twice the level, so that no noise brings a full pixel back under it.
        bled[max(rows.start - reach, 0) : rows.stop + reach, column] = 2 * level
    return bled


def saturate(image: NDArray, mask: NDArray, level: float) -> None:
    full = image >= level
    image[full] = level
    mask[full] |= 1 << MASK_BITS["SAT"]
