"""``Deconvolver.prepare`` and ``Recentre.carry``: a stamp's view, from its Fourier modes."""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32
from numpy.typing import NDArray
from torch import Tensor

from shearscore.calibrate.recentre import STEP_GAINS
from shearscore.calibrate.tangents import COMPONENTS
from shearscore.compiled.derivatives import CAUSE, IMAGE
from shearscore.compiled.jit import any_int, helper, kernel
from shearscore.compiled.product import PADDED, mix, product

MOMENTS = 3
"""The powers of u from 0."""
Y, X = range(2)


class Folded(NamedTuple):
    """An image as a sum of terms Y M X, with M the modes, on the first half of each axis.

    Each operator has two parts: that of the cosines or real parts of M, and that of the sines or
    imaginary parts. One is even about the grid's middle and the other odd, which gives the rest.
    """

    in_y: NDArray  # (2, half, K * terms)
    in_x: NDArray  # (2, K, terms * padded half)
    parity: float  # of the first part

    @classmethod
    def of(cls, parity: float, *terms: tuple[Tensor, Tensor]) -> "Folded":
        """From each term's Y (grid, 2K) and X (2K, grid)."""
        in_y, in_x = (np.stack(each) for each in zip(*terms, strict=True))
        (count, grid, _), half = in_y.shape, in_y.shape[1] // 2
        in_y = in_y.reshape(count, grid, 2, -1)[:, :half].transpose(2, 1, 3, 0)
        in_x = in_x.reshape(count, -1, 2, grid)[..., :half].transpose(2, 1, 0, 3)
        in_x = np.pad(in_x, [(0, 0)] * 3 + [(0, max(0, PADDED - half))])
        by_part = (each.reshape(2, each.shape[1], -1).copy() for each in (in_y, in_x))
        return cls(next(by_part), next(by_part), parity)


class ViewPlan(NamedTuple):
    plain: Folded  # J
    tangents: tuple[Folded, ...]  # the two components for each ``Cause`` in turn
    grid: NDArray  # its coordinates
    wavenumbers: NDArray
    shift_basis: NDArray
    window: float
    area: float
    steps: int
    view_size: int


@kernel
def centred_views(
    images: Any, weights: NDArray, plan: ViewPlan, tangents: NDArray
) -> tuple[NDArray, NDArray]:
    """The views with their tangents, (sides, n, parts, view, view), and the centroids (y, x).

    ``images`` and ``weights`` are those of ``centred_modes``.
    """
    sides, count = len(weights), len(images[0])
    grid, width = len(plan.grid), 2 * plan.plain.in_y.shape[2]
    parts, zero = 1 + COMPONENTS * len(tangents), any_int(0)
    views = np.empty((sides, count, parts, plan.view_size, plan.view_size), float32)
    centres = np.empty((sides, count, 2))
    flat = np.empty((1, width**2), float32)
    modes = flat.reshape(width, width)
    stack = np.empty((2 * parts, grid, grid), float32)  # J and each T, then J^2 and each J T
    for stamp in range(count):
        for side in range(sides):
            mix(images, weights[side, 0], stamp, zero, zero, flat)
            _on_grid(modes, plan.plain, stack[0])
            for number in range(len(tangents)):
                cause, image = tangents[number, CAUSE], tangents[number, IMAGE]
                if number == 0 or image != tangents[number - 1, IMAGE]:
                    mix(images, weights[side, 1 + image], stamp, zero, zero, flat)
                for component in range(COMPONENTS):
                    operator = plan.tangents[COMPONENTS * cause + component]
                    _on_grid(modes, operator, stack[1 + COMPONENTS * number + component])
            for part in range(parts):
                pixels, each, made = (
                    stack[0].ravel(),
                    stack[part].ravel(),
                    stack[parts + part].ravel(),
                )
                for i in range(len(made)):
                    made[i] = pixels[i] * each[i]
            motion = _centroid(stack, plan, centres[side, stamp])
            _view(stack[:parts], plan, centres[side, stamp], motion, views[side, stamp])
    return views, centres


@helper
def _on_grid(modes: NDArray, operator: Folded, out: NDArray) -> None:
    (_, half, depth), parity = operator.in_y.shape, float32(operator.parity)
    columns = np.empty((len(modes), operator.in_x.shape[2]), float32)
    by_part = columns.reshape(2, depth, -1)
    parts = np.empty((2, 2, half, by_part.shape[2]), float32)
    for along_x in range(2):
        product(modes[:, along_x::2], operator.in_x[along_x], columns)
        for along_y in range(2):
            product(operator.in_y[along_y], by_part[along_y], parts[along_y, along_x])
    for y in range(half):
        for x in range(half):
            # By their parity in y and then in x, if the first parts are the even ones.
            ee, eo = parts[0, 0, y, x], parts[0, 1, y, x]
            oe, oo = parts[1, 0, y, x], parts[1, 1, y, x]
            far_y, far_x = np.uintp(len(out) - 1 - y), np.uintp(len(out) - 1 - x)
            out[y, x], out[y, far_x] = ee + eo + oe + oo, parity * (ee - eo + oe - oo)
            out[far_y, x], out[far_y, far_x] = parity * (ee + eo - oe - oo), ee - eo - oe + oo


@helper
def _centroid(stack: NDArray, plan: ViewPlan, centre: NDArray) -> NDArray:
    """``Recentre._centroid``. The motion is (parts, axis), with 0 for the image itself."""
    images, grid, _ = stack.shape
    parts = images // 2
    in_y, in_x = np.empty((MOMENTS, grid), float32), np.zeros((grid, PADDED), float32)
    rows, flat = (
        np.empty((images * MOMENTS, grid), float32),
        np.empty((images * MOMENTS, PADDED), float32),
    )
    sums = flat.reshape(images, MOMENTS, PADDED)  # of W u_y^i u_x^j: [image, i, j]
    light, squares, motion = sums[:parts], sums[parts:], np.zeros((parts, 2))
    y = x = 0.0
    for step in range(plan.steps):
        for j in range(grid):
            u_y, u_x = (
                float32(plan.grid[j] / plan.window - y),
                float32(plan.grid[j] / plan.window - x),
            )
            of_y, of_x = np.exp(float32(-0.5) * u_y * u_y), np.exp(float32(-0.5) * u_x * u_x)
            for power in range(MOMENTS):
                in_y[power, j], in_x[j, power] = of_y, of_x
                of_y, of_x = of_y * u_y, of_x * u_x
        for image in range(images):
            product(in_y, stack[image], rows[MOMENTS * image : MOMENTS * (image + 1)])
        product(rows, in_x, flat)

        total, dipole_y, dipole_x = light[0, 0, 0], light[0, 1, 0], light[0, 0, 1]
        yy, xy, xx = light[0, 2, 0] - total, light[0, 1, 1], light[0, 0, 2] - total
        brightness = squares[0, 0, 0] + 1e-20
        gain = STEP_GAINS[step % len(STEP_GAINS)] / np.sqrt(plan.area * brightness)
        for part in range(1, parts):
            dy, dx = motion[part, Y], motion[part, X]
            moved = 0.5 * (squares[0, 1, 0] * dy + squares[0, 0, 1] * dx)
            growth = (squares[part, 0, 0] + moved) / brightness
            motion[part, Y] += gain * (light[part, 1, 0] + yy * dy + xy * dx - dipole_y * growth)
            motion[part, X] += gain * (light[part, 0, 1] + xy * dy + xx * dx - dipole_x * growth)
        y, x = y + gain * dipole_y, x + gain * dipole_x
    centre[Y], centre[X] = plan.window * y, plan.window * x
    return motion


@helper
def _view(stack: NDArray, plan: ViewPlan, centre: NDArray, motion: NDArray, out: NDArray) -> None:
    """Y J X^T, and along each tangent, Y T X^T + dx Y J X'^T + dy Y' J X^T."""
    (parts, grid, _), size, count = stack.shape, plan.view_size, len(plan.wavenumbers)
    waves = np.empty((4, 2 * count), float32)  # for Y, Y', X and X'
    for axis in range(2):
        turn, phase = np.exp(1j * plan.wavenumbers[1] * centre[axis]), 1 + 0j
        for j, k in enumerate(plan.wavenumbers):
            waves[2 * axis, j], waves[2 * axis, count + j] = phase.real, phase.imag
            waves[2 * axis + 1, j], waves[2 * axis + 1, count + j] = -k * phase.imag, k * phase.real
            phase *= turn
    matrices = np.empty((4, size * grid), float32)
    product(waves, plan.shift_basis, matrices)
    y, y_slope = matrices[0].reshape(size, grid), matrices[1].reshape(size, grid)
    x, x_slope = np.empty((grid, size), float32), np.empty((grid, size), float32)
    for i in range(size):
        for j in range(grid):
            x[j, i], x_slope[j, i] = matrices[2, i * grid + j], matrices[3, i * grid + j]

    columns, by_step = np.empty((grid, size), float32), np.empty((2, size, size), float32)
    product(stack[0], x_slope, columns)
    product(y, columns, by_step[X])
    product(stack[0], x, columns)
    product(y_slope, columns, by_step[Y])
    product(y, columns, out[0])
    by_y, by_x = by_step[Y].ravel(), by_step[X].ravel()
    for part in range(1, parts):
        product(stack[part], x, columns)
        product(y, columns, out[part])
        dy, dx = float32(plan.window * motion[part, Y]), float32(plan.window * motion[part, X])
        made = out[part].ravel()
        for i in range(len(made)):
            made[i] += dy * by_y[i] + dx * by_x[i]
