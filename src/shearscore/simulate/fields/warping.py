"""Turn, shift and shear fields of white noise, so that they move with a scene and stay white.

A map that keeps areas is three slides: of the rows, of the columns and of the rows again. A slide
is a phase on each Fourier mode, so it mixes the pixels by an orthogonal matrix. Fields are
(..., n, n), and wrap around. Only their inscribed circle moves as the scene does.
"""

import cmath

import numpy as np
from numpy.typing import NDArray
from scipy import fft

ROWS, COLUMNS = -1, -2
"""The axes along which each of them slides."""


def turned(fields: NDArray, angle: float) -> NDArray:
    """About the centre, from x towards y."""
    quarters = round(angle / (np.pi / 2))
    fields, rest = np.rot90(fields, -quarters, (-2, -1)), angle - quarters * np.pi / 2
    return _three_slides(fields, -np.tan(rest / 2), np.sin(rest)) if rest else fields


def shifted(fields: NDArray, shifts: NDArray) -> NDArray:
    """Each of the fields (m, ..., n, n) by its own (x, y) in pixels: (m, 2)."""
    side, between = fields.shape[-1], tuple(range(1, fields.ndim - 2))
    along_x, along_y = (np.expand_dims(_phases(side, each), between) for each in shifts.T)
    return _slid(_slid(fields, along_x[..., None, :], ROWS), along_y[..., None], COLUMNS)


def sheared(fields: NDArray, g: complex, first_turn: float = 0.0) -> NDArray:
    """About the centre. A shear along g2 has the shortest slides, so any other is turned to it."""
    size, tilt = abs(g), (cmath.phase(g) - np.pi / 2) / 2
    diagonal, off_diagonal = np.array([1, size]) / np.sqrt(1 - size**2)
    fields = turned(fields, first_turn - tilt)
    if size:
        fields = _three_slides(fields, (diagonal - 1) / off_diagonal, off_diagonal)
    return turned(fields, tilt)


def _three_slides(fields: NDArray, of_rows: float, of_columns: float) -> NDArray:
    """By the matrix [[1, a], [0, 1]] [[1, 0], [b, 1]] [[1, a], [0, 1]]."""
    side = fields.shape[-1]
    distance = np.arange(side) - (side - 1) / 2
    rows, columns = _phases(side, of_rows * distance), _phases(side, of_columns * distance).T
    for axis, phases in ((ROWS, rows), (COLUMNS, columns), (ROWS, rows)):
        fields = _slid(fields, phases, axis)
    return fields


def _slid(fields: NDArray, phases: NDArray, axis: int) -> NDArray:
    return fft.irfft(fft.rfft(fields, axis=axis) * phases, fields.shape[axis], axis)


def _phases(side: int, shift: NDArray) -> NDArray:
    """(line, mode), for lines that each slide by their ``shift``."""
    angle = (-2 * np.pi * np.outer(shift, fft.rfftfreq(side))).astype(np.float32)
    if side % 2 == 0:
        angle[:, -1] = 0  # the Nyquist mode is real, and would lose power
    phases = np.empty(angle.shape, np.complex64)
    phases.real, phases.imag = np.cos(angle), np.sin(angle)
    return phases
