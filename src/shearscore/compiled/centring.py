"""``detect.centring``: a stamp's modes about its centre, from its Fourier modes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from shearscore.calibrate.tangents import COMPONENTS
from shearscore.compiled.derivatives import (
    CAUSE,
    IMAGE,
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
from shearscore.detect.centring import LEAST_CURVATURE, LONGEST_STEP, NOISE_DAMPING, STEP_ORDER


@kernel
def centred_modes(
    images: Any,
    weights: NDArray,
    edge_factor: NDArray,
    wave: NDArray,
    k_step: float,
    sigma: float,
    noise: NDArray,
    steps: int,
    order: int,
    terms: ModeCoefficients,
    tangents: NDArray,
) -> tuple[NDArray, NDArray]:
    """The modes with their tangents, (sides, n, 1 + directions, modes), and the centres in sigma.

    Args:
        images: A tuple of stamps' Fourier modes, each (n, 1, 2K * 2K).
        weights: Of the images in the value image and in each of m tangent images: (sides, 1 + m,
            images).
        edge_factor: The factor on each Fourier mode that gives C.
        wave, k_step: The weight of each of K wavenumbers, and their spacing times sigma.
        sigma: In arcsec.
        noise: Of S, (n,).
    """
    (sides, mixed, _), count, width = weights.shape, len(noise), 2 * len(wave)
    parts = 1 + COMPONENTS * len(tangents)
    modes = np.empty((sides, count, parts, terms.matrix.shape[1]))
    centres = np.zeros((sides, count, 2))
    # The value image, and then each tangent image without and with its edge.
    flat = np.empty((2 * mixed - 1, 1, width**2), np.float32)
    planes = flat.reshape(len(flat), width, width)
    low = np.zeros((parts, STEP_ORDER + 1, STEP_ORDER + 1))
    high = np.zeros((parts, order + 1, order + 1))
    zero = any_int(0)
    for stamp in range(count):
        for side in range(sides):
            for image in range(mixed):
                mix(images, weights[side, image], stamp, zero, zero, flat[max(0, 2 * image - 1)])
            for part in range(2, len(flat), 2):
                for i in range(width**2):
                    flat[part, 0, i] = flat[part - 1, 0, i] * edge_factor[i]
            centre, motion = centres[side, stamp], np.zeros((parts - 1, 2))
            for _ in range(steps):
                _derivatives(planes, tangents, wave, k_step, sigma, centre, motion, low)
                for part in range(1, parts):
                    x, y = _step(low, part, noise[stamp])
                    motion[part - 1, 0] += x.imag / TINY
                    motion[part - 1, 1] += y.imag / TINY
                centre[0] += x.real
                centre[1] += y.real
            _derivatives(planes, tangents, wave, k_step, sigma, centre, motion, high)
            to_modes(high, terms, modes[side, stamp])
    return modes, centres


@helper
def _step(d: NDArray, part: int, noise: float) -> tuple[complex, complex]:
    """``detect.centring.step``."""
    none, once, twice = any_int(0), any_int(1), any_int(2)
    height = stepped(d, part, none, none)
    x, y = stepped(d, part, once, none), stepped(d, part, none, once)
    laplacian = stepped(d, part, twice, none) + stepped(d, part, none, twice)
    steepness = x * x + y * y
    curvature = 0.5 * (steepness - height * laplacian)
    damping = LEAST_CURVATURE * height * height + NOISE_DAMPING * noise**2
    limit = height * height * steepness * LONGEST_STEP**-2
    factor = height * inverse(root(curvature * curvature + damping * damping + limit + 1e-100))
    return x * factor, y * factor


@helper
def _derivatives(
    planes: NDArray,
    tangents: NDArray,
    wave: NDArray,
    k_step: float,
    sigma: float,
    centre: NDArray,
    motion: NDArray,
    out: NDArray,
) -> None:
    """``Centring._derivatives``.

    The sums are in float32, which rounds a star's mode of order 14 by 1e-4 of its m00. The least
    noise that the adaptive encoder assumes there is a thousand times that.
    """
    size, count = out.shape[1] + 2, len(wave)
    in_y = np.empty((size, 2 * count), np.float32)
    in_x = np.zeros((2 * count, max(size, PADDED)), np.float32)
    turn_x, turn_y = np.exp(1j * k_step * centre[0]), np.exp(1j * k_step * centre[1])
    phase_x = phase_y = 1 + 0j
    for j in range(count):  # (i k)^a exp(i k centre)
        of_x, of_y, k = wave[j] * phase_x, wave[j] * phase_y, k_step * j
        for a in range(size):
            in_y[a, j], in_y[a, count + j] = of_y.real, of_y.imag
            in_x[2 * j, a], in_x[2 * j + 1, a] = of_x.real, -of_x.imag
            of_x = complex(-k * of_x.imag, k * of_x.real)
            of_y = complex(-k * of_y.imag, k * of_y.real)
        phase_x, phase_y = phase_x * turn_x, phase_y * turn_y

    d, rows = np.empty((3, size, size)), np.empty_like(in_y)
    sample(in_y, planes[0], in_x, rows, d[VALUE])
    for number in range(len(tangents)):
        cause, image, first = tangents[number, CAUSE], tangents[number, IMAGE], COMPONENTS * number
        if number == 0 or image != tangents[number - 1, IMAGE]:
            sample(in_y, planes[1 + 2 * image], in_x, rows, d[TANGENT])
            sample(in_y, planes[2 + 2 * image], in_x, rows, d[WITH_EDGE])
        own = motion[first : first + COMPONENTS]
        with_tangents(d, cause, own, centre[0], centre[1], sigma, out, 1 + first)
