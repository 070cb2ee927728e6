"""Forward differentiation of a network, on a few rows at a time.

A *dual* is a float32 array (1 + directions, features, rows): values, and then their slopes along
each direction. Each function here applies the chain rule to the slopes.
"""

from collections.abc import Callable

import numpy as np
from numpy import float32
from numpy.typing import NDArray

from shearscore.compiled import elementary
from shearscore.compiled.elementary import HALF, ONE
from shearscore.compiled.jit import helper
from shearscore.compiled.product import product


@helper
def linear(layer: NDArray, x: NDArray) -> NDArray:
    """``layer`` holds the weights, and then the bias as one more column."""
    depth, features, rows = x.shape
    out = np.empty((depth, len(layer), rows), float32)
    for part in range(depth):
        product(layer[:, :features], x[part], out[part])
    for i in range(len(layer)):
        bias = layer[i, features]
        for row in range(rows):
            out[0, i, row] += bias
    return out


@helper
def pick(x: NDArray, first: int, count: int) -> NDArray:
    """``count`` features from ``first``."""
    out = np.empty((len(x), count, x.shape[2]), float32)
    _copy(x, first, count, out, 0)
    return out


@helper
def join(a: NDArray, b: NDArray) -> NDArray:
    """The features of both."""
    out = np.empty((len(a), a.shape[1] + b.shape[1], a.shape[2]), float32)
    _copy(a, 0, a.shape[1], out, 0)
    _copy(b, 0, b.shape[1], out, a.shape[1])
    return out


@helper
def spread(x: NDArray, count: int) -> NDArray:
    """One feature, ``count`` times."""
    out = np.empty((len(x), count, x.shape[2]), float32)
    for i in range(count):
        _copy(x, 0, 1, out, i)
    return out


@helper
def affine(x: NDArray, factor: float, offset: float) -> NDArray:
    """factor x + offset."""
    out = np.empty_like(x)
    for part in range(len(x)):
        given, made = x[part].ravel(), out[part].ravel()
        added = float32(0 if part else offset)
        for i in range(len(made)):
            made[i] = float32(factor) * given[i] + added
    return out


@helper
def plus(a: NDArray, factor: float, b: NDArray) -> NDArray:
    """a + factor b."""
    assert a.shape == b.shape
    out = np.empty_like(a)
    first, second, made = a.ravel(), b.ravel(), out.ravel()
    for i in range(len(made)):
        made[i] = first[i] + float32(factor) * second[i]
    return out


@helper
def times(a: NDArray, b: NDArray) -> NDArray:
    assert a.shape == b.shape
    out = np.empty_like(a)
    u, v = a[0].ravel(), b[0].ravel()
    for part in range(len(a)):
        du, dv, made = a[part].ravel(), b[part].ravel(), out[part].ravel()
        share = ONE if part else HALF  # of the values, this makes u v
        for i in range(len(made)):
            made[i] = share * (du[i] * v[i] + u[i] * dv[i])
    return out


@helper
def squared(cosine: NDArray, sine: NDArray) -> NDArray:
    return plus(times(cosine, cosine), 1.0, times(sine, sine))


def _elementwise(value_and_slope: Callable[[float32], tuple]) -> Callable[[NDArray], NDArray]:
    function = helper(value_and_slope)

    @helper
    def apply(x: NDArray) -> NDArray:
        out, slope = np.empty_like(x), np.empty(x[0].size, float32)
        given, made = x[0].ravel(), out[0].ravel()
        for i in range(len(made)):
            made[i], slope[i] = function(given[i])
        for part in range(1, len(x)):
            given, made = x[part].ravel(), out[part].ravel()
            for i in range(len(made)):
                made[i] = slope[i] * given[i]
        return out

    return apply


@_elementwise
def exp(x: float32) -> tuple:
    y = elementary.exp(x)
    return y, y


@_elementwise
def log(x: float32) -> tuple:
    return elementary.log(x), ONE / x


@_elementwise
def rsqrt(x: float32) -> tuple:
    y = ONE / np.sqrt(x)
    return y, -HALF * y * y * y


@_elementwise
def asinh(x: float32) -> tuple:
    return np.arcsinh(x), ONE / np.sqrt(ONE + x * x)


@_elementwise
def sigmoid(x: float32) -> tuple:
    y = ONE / (ONE + elementary.exp(-x))
    return y, y * (ONE - y)


@_elementwise
def silu(x: float32) -> tuple:
    y = ONE / (ONE + elementary.exp(-x))
    return x * y, y + x * y * (ONE - y)


@helper
def _copy(x: NDArray, first: int, count: int, out: NDArray, place: int) -> None:
    assert first + count <= x.shape[1]
    for part in range(len(x)):
        given, made = x[part, first : first + count].ravel(), out[part, place:].ravel()
        for i in range(len(given)):
            made[i] = given[i]
