"""The kernels of ``detect.sampling``."""

import math

import numpy as np
from numpy.typing import NDArray

from shearscore.compiled.jit import helper


@helper
def fill_kernels(shift: float, width: float, unit: float, out: NDArray) -> None:
    """``Sampler.kernels`` along one axis: (orders, side)."""
    orders, side = out.shape
    factor, first = unit / width, (-(side // 2) - shift) / width
    # From one sample to the next, a Gaussian changes by a ratio that itself falls geometrically.
    gaussian = np.exp(-0.5 * first * first) / (math.sqrt(2 * math.pi) * width)
    ratio, fall = np.exp(-(first + 0.5 / width) / width), np.exp(-1 / width**2)
    for j in range(side):
        u, lower, value = factor * (first + j / width), 0.0, gaussian
        for a in range(orders):  # He_(a+1) = u He_a - a He_(a-1)
            out[a, j] = value
            lower, value = value, u * value - a * factor**2 * lower
        gaussian, ratio = gaussian * ratio, ratio * fall
