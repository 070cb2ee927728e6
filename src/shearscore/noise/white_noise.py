"""One endless field of white noise for each key, of which any box can be drawn by itself."""

import itertools
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

TILE = 64
"""Each square of this many pixels starts at its own place in the generator's cycle."""
JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835
"""The cycle's length over the golden ratio, whose multiples lie evenly around it."""
STREAM = 0xF1E1D
"""Keeps our draws apart from a user's simulated noise, which may well have the same seed."""
KEPT_TILES = 1024
"""Neighbouring cells share the tiles under their borders. These take 16 MB."""
DRAWS = 2
"""The white fields that one image needs: behind its copy of the noise, and behind its addition."""


def draw_keys(image: int) -> range:
    """The keys of one image's white fields, which differ from those of any other image."""
    return range(DRAWS * image, DRAWS * (image + 1))


def white_noise(seed: int, key: int, rows: slice, columns: slice) -> NDArray:
    """Unit normal draws that depend on ``seed``, ``key`` and each pixel's place alone."""
    down, across = (range(each.start // TILE, -(-each.stop // TILE)) for each in (rows, columns))
    field = np.empty((len(down), TILE, len(across), TILE), np.float32)
    for (i, y), (j, x) in itertools.product(enumerate(down), enumerate(across)):
        field[i, :, j] = _tile(seed, key, y, x)
    y, x = rows.start % TILE, columns.start % TILE
    whole = field.reshape(len(down) * TILE, -1)
    return whole[y : y + rows.stop - rows.start, x : x + columns.stop - columns.start]


@lru_cache(maxsize=KEPT_TILES)
def _tile(seed: int, key: int, y: int, x: int) -> NDArray:
    bits = np.random.PCG64(_start(seed, key)).advance((y * 2**32 + x) * JUMP % 2**128)
    return np.random.Generator(bits).standard_normal((TILE, TILE), np.float32)


@lru_cache(maxsize=32)
def _start(seed: int, key: int) -> np.random.SeedSequence:
    start = _Start(seed, spawn_key=(STREAM, key))
    start.words = np.random.SeedSequence.generate_state(start, 4, np.uint64)
    return start


class _Start(np.random.SeedSequence):
    """Keeps the words that seed PCG64. Working them out takes a third as long as a tile does."""

    words: NDArray

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> NDArray:
        assert (n_words, dtype) == (len(self.words), self.words.dtype)
        return self.words
