"""All that ``PeakKernel`` takes from the prepared planes at its peaks."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from shearscore.compiled.derivatives import (
    ALONG,
    AT,
    CURVING,
    TINY,
    Terms,
    inverse,
    root,
    sample,
    stepped,
    to_modes,
    with_tangents,
)
from shearscore.compiled.jit import any_int, helper, kernel
from shearscore.compiled.product import PADDED, mix
from shearscore.compiled.sampling import fill_kernels
from shearscore.detect.gate import FRAGILITY, SHARPNESS, SNR

PARTS = 3
"""A value, and its tangents to g1 and g2."""


class Patches(NamedTuple):
    """How a ``Sampler`` reads the planes."""

    reach: int
    width: float
    sigma: float
    order: int  # two more than that of the modes
    edge_factor: float  # C = D + this times the D of E, which is the second plane if there is one


@kernel
def at_peaks(
    images: Any,
    weights: NDArray,
    side: NDArray,
    position: NDArray,
    noise: NDArray,
    patches: Patches,
    terms: Terms,
    step: NDArray,
    gated: bool,
) -> tuple[NDArray, NDArray, NDArray]:
    """The modes (n, PARTS, modes), the gate (n, PARTS) and the thinning (n, 2).

    Args:
        images: A tuple of planes, each (planes, grid, grid).
        weights: Of the images: (sides, ``at`` and ``along``, images).
        noise: Of S at each peak.
        step: The peaks' motion, (n, direction, axis).
        gated: Find the gate, the thinning and ``step``, and leave out the peaks that the gate
            shuts. Otherwise follow the given ``step``, as one band of several does.
    """
    count, size, length = len(side), patches.order + 1, 2 * patches.reach + 1
    modes = np.zeros((count, PARTS, len(terms.ends)))
    gate, thinning = np.zeros((count, PARTS)), np.zeros((count, 2))
    in_y, in_x = np.empty((size, length)), np.zeros((length, max(size, PADDED // 2)))
    patch, rows = np.empty((length, length)), np.empty((size, length))
    d, derivatives = np.zeros((3, size, size)), np.zeros((PARTS, size - 2, size - 2))
    prepared, edge, first_tangent = any_int(0), any_int(1), any_int(1)
    for peak in range(count):
        x, y = round(position[peak, 0]), round(position[peak, 1])
        fill_kernels(position[peak, 0] - x, patches.width, patches.sigma, in_x[:, :size].T)
        fill_kernels(position[peak, 1] - y, patches.width, patches.sigma, in_y)
        x, y = x - patches.reach, y - patches.reach
        of_at, of_along = weights[side[peak], AT], weights[side[peak], ALONG]

        mix(images, of_at, prepared, y, x, patch)
        sample(in_y, patch, in_x, rows, d[AT])
        if gated and not _gate(d, any_int(AT), noise[peak]).real > 0:
            continue
        mix(images, of_along, prepared, y, x, patch)
        sample(in_y, patch, in_x, rows, d[ALONG])
        if patches.edge_factor:
            mix(images, of_along, edge, y, x, patch)
            sample(in_y, patch, in_x, rows, d[CURVING])
        for a in range(size):
            for b in range(size):
                d[CURVING, a, b] = d[ALONG, a, b] + patches.edge_factor * d[CURVING, a, b]

        if gated:
            _motion(d, step[peak], thinning[peak])
        with_tangents(d, step[peak], 0.0, 0.0, derivatives, first_tangent)
        to_modes(derivatives, terms, modes[peak])
        if gated:
            for part in range(1, PARTS):
                weight = _gate(derivatives, part, noise[peak])
                gate[peak, 0] = weight.real
                gate[peak, part] = weight.imag / TINY - weight.real * thinning[peak, part - 1]
    return modes, gate, thinning


@helper
def _motion(d: NDArray, step: NDArray, thinning: NDArray) -> None:
    """``peak_motion``: the step is -inverse(H at) times the gradient's change under shear."""
    xx, xy, yy = d[AT, 2, 0], d[AT, 1, 1], d[AT, 0, 2]
    determinant = xx * yy - xy**2
    ixx, ixy, iyy = yy / determinant, -xy / determinant, xx / determinant
    sheared = np.zeros((PARTS, 2, 2))
    with_tangents(d, np.zeros((2, 2)), 0.0, 0.0, sheared, any_int(1))
    for direction in range(2):
        x, y = sheared[1 + direction, 1, 0], sheared[1 + direction, 0, 1]
        step[direction, 0], step[direction, 1] = -(ixx * x + ixy * y), -(ixy * x + iyy * y)
    # Fxx - Fyy and Fxy + Fyx, with F = inverse(H at) H along.
    xx, xy, yy = d[ALONG, 2, 0], d[ALONG, 1, 1], d[ALONG, 0, 2]
    thinning[0], thinning[1] = ixx * xx - iyy * yy, (ixx + iyy) * xy + ixy * (xx + yy)


@helper
def _gate(d: NDArray, part: int, noise: float) -> complex:
    """``detect.gate.gate``, stepped along the tangent in ``part``."""
    n0, n1, n2, n3 = any_int(0), any_int(1), any_int(2), any_int(3)
    height = stepped(d, part, n0, n0)
    xx, xy, yy = stepped(d, part, n2, n0), stepped(d, part, n1, n1), stepped(d, part, n0, n2)
    xxx, xxy = stepped(d, part, n3, n0), stepped(d, part, n2, n1)
    xyy, yyy = stepped(d, part, n1, n2), stepped(d, part, n0, n3)

    brightness, determinant = root(height * height + 9 * noise**2), xx * yy - xy * xy
    sharpness = 2 * determinant * inverse(-(xx + yy) * brightness)
    ixx, ixy, iyy = yy * yy + xy * xy, -xy * (xx + yy), xx * xx + xy * xy
    factor = brightness * inverse(determinant * determinant)
    vx = factor * (xxx * ixx + 2 * xxy * ixy + xyy * iyy)
    vy = factor * (xxy * ixx + 2 * xyy * ixy + yyy * iyy)
    steps = _step(height * (1 / noise), SNR) * _step(sharpness, SHARPNESS)
    return steps * inverse(1 + (vx * vx + vy * vy) * FRAGILITY**-2)


@helper
def _step(value: complex, ends: tuple[float, float]) -> complex:
    t = (value - ends[0]) * (1 / (ends[1] - ends[0]))
    return 0j if t.real <= 0 else 1 + 0j if t.real >= 1 else t * t * (3 - 2 * t)
