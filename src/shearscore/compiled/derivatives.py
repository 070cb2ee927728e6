"""From the derivatives D at a point to modes and their tangents, as in ``detect.response``.

A formula of a few D is differentiated by a complex step: f(D + i h T) = f(D) + i h f'(D) T, for a
tangent T and a tiny h.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shearscore.calibrate.tangents import Cause
from shearscore.compiled.jit import helper
from shearscore.compiled.product import PADDED, product
from shearscore.estimators.shapelets import mode_matrix

TINY = 1e-30
"""h."""
VALUE, TANGENT, WITH_EDGE = range(3)
"""The images of ``Sampled``, on the first axis of one array."""
CAUSE, IMAGE = range(2)
"""The columns of ``tangents.as_array``."""


class ModeCoefficients(NamedTuple):
    """The rows of ``mode_matrix`` that are not 0."""

    place: NDArray  # of each one's D[a, b], among the flattened D
    matrix: NDArray  # (places, modes)


@cache
def mode_coefficients(modes: tuple[str, ...], order: int) -> ModeCoefficients:
    matrix = mode_matrix(modes, order + 1).numpy()
    place = np.flatnonzero(np.abs(matrix).max(1) > 1e-14)
    return ModeCoefficients(place.astype(np.uint32), np.ascontiguousarray(matrix[place]))


@helper
def to_modes(derivatives: NDArray, terms: ModeCoefficients, out: NDArray) -> None:
    """(parts, a, b) -> (parts, modes)."""
    flat = derivatives.reshape(len(derivatives), -1)
    used = np.empty((len(flat), len(terms.place)))
    for part in range(len(used)):
        for i in range(len(terms.place)):
            used[part, i] = flat[part, terms.place[i]]
    product(used, terms.matrix, out)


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
def with_tangents(
    d: NDArray,
    cause: int,
    step: NDArray,
    x: float,
    y: float,
    sigma: float,
    out: NDArray,
    first: int,
) -> None:
    """``derivatives_with_tangents`` for one tangent, and for a + b up to the order of ``out``.

    Args:
        d: (3, a, b), by ``VALUE``, ``TANGENT`` and ``WITH_EDGE``.
        step: (component, axis).
        x, y: The point's place from the pivot, in units of sigma.
        sigma: In arcsec.
        out: (parts, a, b). D goes to part 0, and its slopes to ``first`` and the next.
    """
    size, per_area = out.shape[1], 1 / sigma**2
    for a in range(size):
        for b in range(size - a):
            if cause == Cause.SHEAR:
                one = -d[WITH_EDGE, a + 2, b] + d[WITH_EDGE, a, b + 2] - (a - b) * d[TANGENT, a, b]
                two = -2 * d[WITH_EDGE, a + 1, b + 1]
                if a:
                    two -= a * d[TANGENT, a - 1, b + 1]
                if b:
                    two -= b * d[TANGENT, a + 1, b - 1]
                # g1 carries the sky by (x, -y), and g2 by (y, x).
                sky_x, sky_y = d[TANGENT, a + 1, b], d[TANGENT, a, b + 1]
                one -= x * sky_x - y * sky_y
                two -= y * sky_x + x * sky_y
            else:
                one = 0.5 * per_area * (d[TANGENT, a, b + 2] - d[TANGENT, a + 2, b])
                two = -per_area * d[TANGENT, a + 1, b + 1]
            slope_x, slope_y = d[VALUE, a + 1, b], d[VALUE, a, b + 1]
            out[0, a, b] = d[VALUE, a, b]
            out[first, a, b] = one + step[0, 0] * slope_x + step[0, 1] * slope_y
            out[first + 1, a, b] = two + step[1, 0] * slope_x + step[1, 1] * slope_y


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
