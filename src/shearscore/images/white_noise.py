"""One endless field of white noise for each key, of which any box can be drawn by itself."""

import itertools

import numpy as np
from numpy.typing import NDArray

TILE = 64
"""Each square of this many pixels starts at its own place in the generator's cycle."""
JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835
"""The cycle's length over the golden ratio, whose multiples lie evenly around it."""
STREAM = 0xF1E1D
"""Keeps our draws apart from a user's simulated noise, which may well have the same seed."""


def white_noise(seed: int, key: int, rows: slice, columns: slice) -> NDArray:
    """Unit normal draws that depend on ``seed``, ``key`` and each pixel's place alone."""
    down, across = (range(each.start // TILE, -(-each.stop // TILE)) for each in (rows, columns))
    tiles = np.empty((len(down), len(across), TILE, TILE), np.float32)
    bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(STREAM, key)))
    generator, start = np.random.Generator(bits), bits.state
    for (i, y), (j, x) in itertools.product(enumerate(down), enumerate(across)):
        bits.state = start
        bits.advance((y * 2**32 + x) * JUMP % 2**128)
        generator.standard_normal(dtype=np.float32, out=tiles[i, j])
    field = tiles.swapaxes(1, 2).reshape(len(down) * TILE, -1)
    y, x = rows.start % TILE, columns.start % TILE
    return field[y : y + rows.stop - rows.start, x : x + columns.stop - columns.start]
