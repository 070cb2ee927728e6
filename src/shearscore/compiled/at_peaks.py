"""All that ``PeakFinder`` takes from the prepared planes at its peaks."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from shearscore.calibrate.tangents import COMPONENTS, Cause
from shearscore.compiled.derivatives import (
    CAUSE,
    TANGENT,
    TINY,
    VALUE,
    WITH_EDGE,
    ModeCoefficients,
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
from shearscore.detect.gate import PlainGate


class PatchReading(NamedTuple):
    """How a ``Sampler`` reads the planes."""

    reach: int
    width: float
    sigma: float  # in samples
    sigma_arcsec: float
    order: int  # two more than that of the modes
    edge_factor: float  # C = D + this times the D of E, which is the second plane if there is one


class Reading(NamedTuple):
    """What is taken at each peak."""

    patches: PatchReading
    terms: ModeCoefficients
    tangents: NDArray
    gate: PlainGate


@kernel
def at_peaks(
    images: Any,
    weights: NDArray,
    side: NDArray,
    position: NDArray,
    noise: NDArray,
    reading: Reading,
    step: NDArray,
    gated: bool,
) -> tuple[NDArray, NDArray, NDArray]:
    """The modes (n, parts, modes), the gate (n, parts) and the thinning (n, directions).

    The parts are a value, and then its slope in each direction.

    Args:
        images: A tuple of planes, each (planes, grid, grid).
        weights: Of the images: (sides, the value image and the tangent image, images).
        noise: Of S at each peak.
        step: The peaks' motion, (n, direction, axis).
        gated: Find the gate, the thinning and ``step``, and leave out the peaks that the gate
            shuts. Otherwise follow the given ``step``, as one band of several does.
    """
    patches, terms, tangents, limits = reading
    count, size, length = len(side), patches.order + 1, 2 * patches.reach + 1
    parts = 1 + COMPONENTS * len(tangents)
    modes = np.zeros((count, parts, terms.matrix.shape[1]))
    gate, thinning = np.zeros((count, parts)), np.zeros((count, parts - 1))
    in_y, in_x = np.empty((size, length)), np.zeros((length, max(size, PADDED // 2)))
    patch, rows = np.empty((length, length)), np.empty((size, length))
    d, derivatives = np.zeros((3, size, size)), np.zeros((parts, size - 2, size - 2))
    prepared, edge, sigma = any_int(0), any_int(1), patches.sigma_arcsec
    for peak in range(count):
        x, y = round(position[peak, 0]), round(position[peak, 1])
        fill_kernels(position[peak, 0] - x, patches.width, patches.sigma, in_x[:, :size].T)
        fill_kernels(position[peak, 1] - y, patches.width, patches.sigma, in_y)
        x, y = x - patches.reach, y - patches.reach
        of_value, of_tangent = weights[side[peak], VALUE], weights[side[peak], TANGENT]

        mix(images, of_value, prepared, y, x, patch)
        sample(in_y, patch, in_x, rows, d[VALUE])
        if gated and not _gate(d, any_int(VALUE), noise[peak], limits).real > 0:
            continue
        mix(images, of_tangent, prepared, y, x, patch)
        sample(in_y, patch, in_x, rows, d[TANGENT])
        if patches.edge_factor:
            mix(images, of_tangent, edge, y, x, patch)
            sample(in_y, patch, in_x, rows, d[WITH_EDGE])
        for a in range(size):
            for b in range(size):
                d[WITH_EDGE, a, b] = d[TANGENT, a, b] + patches.edge_factor * d[WITH_EDGE, a, b]

        for number in range(len(tangents)):
            cause, first = tangents[number, CAUSE], COMPONENTS * number
            own = step[peak, first : first + COMPONENTS]
            if gated:
                _motion(d, cause, sigma, own, thinning[peak, first : first + COMPONENTS])
            with_tangents(d, cause, own, 0.0, 0.0, sigma, derivatives, 1 + first)
        to_modes(derivatives, terms, modes[peak])
        if gated:
            for part in range(1, parts):
                weight = _gate(derivatives, part, noise[peak], limits)
                gate[peak, 0] = weight.real
                gate[peak, part] = weight.imag / TINY - weight.real * thinning[peak, part - 1]
    return modes, gate, thinning


@helper
def _motion(d: NDArray, cause: int, sigma: float, step: NDArray, thinning: NDArray) -> None:
    """``peak_motion`` for one tangent: the step is -inverse(H) times the gradient's change."""
    xx, xy, yy = d[VALUE, 2, 0], d[VALUE, 1, 1], d[VALUE, 0, 2]
    determinant = xx * yy - xy**2
    ixx, ixy, iyy = yy / determinant, -xy / determinant, xx / determinant
    change = np.zeros((1 + COMPONENTS, 2, 2))
    with_tangents(d, cause, np.zeros((COMPONENTS, 2)), 0.0, 0.0, sigma, change, any_int(1))
    for component in range(COMPONENTS):
        x, y = change[1 + component, 1, 0], change[1 + component, 0, 1]
        step[component, 0], step[component, 1] = -(ixx * x + ixy * y), -(ixy * x + iyy * y)
    if cause == Cause.SHEAR:
        # Fxx - Fyy and Fxy + Fyx, with F = inverse(H value) H tangent.
        xx, xy, yy = d[TANGENT, 2, 0], d[TANGENT, 1, 1], d[TANGENT, 0, 2]
        thinning[0], thinning[1] = ixx * xx - iyy * yy, (ixx + iyy) * xy + ixy * (xx + yy)


@helper
def _gate(d: NDArray, part: int, noise: float, gate: PlainGate) -> complex:
    """``detect.gate.Gate``, stepped along the tangent in ``part``."""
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
    steps = _step(height * (1 / noise), gate.snr_low, gate.snr_high)
    steps = steps * _step(sharpness, gate.sharpness_low, gate.sharpness_high)
    return steps * inverse(1 + (vx * vx + vy * vy) * (1 / gate.fragility**2))


@helper
def _step(value: complex, low: float, high: float) -> complex:
    t = (value - low) * (1 / (high - low))
    return 0j if t.real <= 0 else 1 + 0j if t.real >= 1 else t * t * (3 - 2 * t)
