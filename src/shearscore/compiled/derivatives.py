"""From the derivatives D at a point to modes and their tangents, as in ``detect.response``.

A formula of a few D is differentiated by a complex step: f(D + i h T) = f(D) + i h f'(D) T, for a
tangent T and a tiny h.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shearscore.compiled.jit import helper
from shearscore.compiled.product import PADDED, product
from shearscore.estimators.shapelets import mode_matrix

TINY = 1e-30
"""h."""
AT, ALONG, CURVING = range(3)
"""The images of ``Sampled``, on the first axis of one array."""


class Terms(NamedTuple):
    """The terms of ``mode_matrix`` that are not 0, in the order of their modes."""

    ends: NDArray  # (modes,): one past each mode's last term
    place: NDArray  # of D[a, b], among the flattened D
    coefficient: NDArray


@cache
def terms_of(modes: tuple[str, ...], order: int) -> Terms:
    matrix = mode_matrix(modes, order + 1).numpy().T
    used = np.abs(matrix) > 1e-14
    return Terms(used.sum(1).cumsum(), used.nonzero()[1].astype(np.uint32), matrix[used])


@helper
def to_modes(derivatives: NDArray, terms: Terms, out: NDArray) -> None:
    """(parts, a, b) -> (parts, modes)."""
    for part in range(len(derivatives)):
        d, term = derivatives[part].ravel(), np.uintp(0)
        for mode in range(len(terms.ends)):
            total = 0.0
            while term < np.uintp(terms.ends[mode]):
                total += terms.coefficient[term] * d[terms.place[term]]
                term += np.uintp(1)
            out[part, mode] = total


@helper
def sample(in_y: NDArray, image: NDArray, in_x: NDArray, rows: NDArray, out: NDArray) -> None:
    """out[a, b] = in_y[b] @ image @ in_x[:, a], for a + b up to the highest order.

    ``rows`` holds the first product. ``in_x`` may be padded to a length at which that is fast.
    """
    size, last = len(in_y), len(in_y) - 1
    product(in_y, image, rows)
    # The highest order along x is wanted for b = 0 alone, and would often start a new tile.
    sums = np.empty((size, last if size == in_x.shape[1] > PADDED else in_x.shape[1]), in_x.dtype)
    product(rows, in_x[:, : sums.shape[1]], sums)
    for a in range(last):
        for b in range(size - a):
            out[a, b] = sums[b, a]
    out[last, 0] = 0
    for j in range(len(in_x)):
        out[last, 0] += rows[0, j] * in_x[j, last]


@helper
def with_tangents(d: NDArray, step: NDArray, x: float, y: float, out: NDArray, first: int) -> None:
    """``derivatives_with_tangents``, for a + b up to the order of ``out``.

    Args:
        d: (3, a, b), by ``AT``, ``ALONG`` and ``CURVING``.
        step: (direction, axis), for g1 and g2.
        x, y: The point's place from the pivot, in units of sigma.
        out: (parts, a, b). D goes to part 0, and its tangents to ``first`` and the next.
    """
    size = out.shape[1]
    for a in range(size):
        for b in range(size - a):
            by_g1 = -d[CURVING, a + 2, b] + d[CURVING, a, b + 2] - (a - b) * d[ALONG, a, b]
            by_g2 = -2 * d[CURVING, a + 1, b + 1]
            if a:
                by_g2 -= a * d[ALONG, a - 1, b + 1]
            if b:
                by_g2 -= b * d[ALONG, a + 1, b - 1]
            # g1 carries the sky by (x, -y), and g2 by (y, x).
            sky_x, sky_y = d[ALONG, a + 1, b], d[ALONG, a, b + 1]
            by_g1 -= x * sky_x - y * sky_y
            by_g2 -= y * sky_x + x * sky_y
            slope_x, slope_y = d[AT, a + 1, b], d[AT, a, b + 1]
            out[0, a, b] = d[AT, a, b]
            out[first, a, b] = by_g1 + step[0, 0] * slope_x + step[0, 1] * slope_y
            out[first + 1, a, b] = by_g2 + step[1, 0] * slope_x + step[1, 1] * slope_y


@helper
def stepped(derivatives: NDArray, part: int, a: int, b: int) -> complex:
    """D[a, b] + i h T[a, b], for the tangent in ``part``."""
    return complex(derivatives[0, a, b], TINY * derivatives[part, a, b])


@helper
def inverse(z: complex) -> complex:
    """Of a stepped number. Unlike 1 / z, it does not raise at 0."""
    value = 1 / z.real
    return complex(value, -z.imag * value * value)


@helper
def root(z: complex) -> complex:
    value = np.sqrt(z.real)
    return complex(value, z.imag / (2 * value))
