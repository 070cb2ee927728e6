"""Where a shear moves a point. Positions are (..., 2), as (x, y) in pixels from 0."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from shearscore.errors import check_range

MAX_SHEAR = 0.5


def shear_matrix(g1: ArrayLike, g2: ArrayLike) -> NDArray:
    """S = [[1 + g1, g2], [g2, 1 - g1]] / sqrt(1 - |g|^2), which keeps areas: (..., 2, 2)."""
    g1, g2 = np.asarray(g1, float), np.asarray(g2, float)
    matrix = np.stack([np.stack([1 + g1, g2], -1), np.stack([g2, 1 - g1], -1)], -2)
    return matrix / np.sqrt(1 - g1**2 - g2**2)[..., None, None]


def rotation_matrix(angle: NDArray) -> NDArray:
    """A turn from x towards y: (..., 2, 2)."""
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack([np.stack([cos, -sin], -1), np.stack([sin, cos], -1)], -2)


def reduced_shear(jacobian: NDArray) -> NDArray:
    """The shape g1 + i g2 that a circle takes under each matrix (..., 2, 2)."""
    xx, xy, yx, yy = (jacobian[..., row, column] for row in (0, 1) for column in (0, 1))
    return ((xx - yy) + 1j * (xy + yx)) / ((xx + yy) + 1j * (xy - yx))


def check_shear(g1: float, g2: float) -> float:
    return check_range("the shear |g1 + i g2|", math.hypot(g1, g2), 0, MAX_SHEAR)


def image_centre(shape: tuple[int, int]) -> NDArray:
    """The point (x, y) about which an image of ``shape`` (ny, nx) shears."""
    return (np.array(shape[::-1]) - 1) / 2


def sheared(positions: ArrayLike, shape: tuple[int, int], g1: float, g2: float) -> NDArray:
    """Where unsheared ``positions`` appear in a field: centre + S (position - centre)."""
    check_shear(g1, g2)
    centre = image_centre(shape)
    return centre + (np.asarray(positions) - centre) @ shear_matrix(g1, g2)


def unsheared(positions: ArrayLike, shape: tuple[int, int], g1: float, g2: float) -> NDArray:
    """The inverse of ``sheared``."""
    return sheared(positions, shape, -g1, -g2)
