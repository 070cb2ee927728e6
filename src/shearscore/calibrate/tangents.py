"""The changes of an image along which a measurement is differentiated.

Each has two components, so a measurement with m of them is a value and then 2m slopes, in their
order. All code between the pixels and the catalogue takes such a set, and treats it alike.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

COMPONENTS = 2


class Cause(IntEnum):
    SHEAR = 0
    """(g1, g2)."""
    PSF_ERROR = 1
    """(q1, q2), in square arcsec. The PSF model's second moment is too large by q1 along x and too
    small by q1 along y, and its cross moment is too large by q2. That multiplies the deconvolved
    image by exp[q1 (kx^2 - ky^2) / 2 + q2 kx ky]."""


class Tangent(NamedTuple):
    cause: Cause
    image: int = 0
    """Which *tangent image* changes: 0 is that of the noise correction, and 1 is the noise-free
    image, which only a simulation has."""


Tangents = tuple[Tangent, ...]

SHEAR = Tangent(Cause.SHEAR)
PSF_ERROR = Tangent(Cause.PSF_ERROR)
NOISE_FREE_SHEAR = Tangent(Cause.SHEAR, image=1)

OF_CATALOGS: Tangents = (SHEAR, PSF_ERROR)
"""Those that a user's measurement takes."""


def directions(tangents: Sequence[Tangent], wanted: Tangent) -> slice:
    """Where the slopes along ``wanted`` lie, on the last axis of a response."""
    first = COMPONENTS * tangents.index(wanted)
    return slice(first, first + COMPONENTS)


BY_SHEAR, BY_PSF = (directions(OF_CATALOGS, each) for each in (SHEAR, PSF_ERROR))


def as_array(tangents: Sequence[Tangent]) -> NDArray:
    """For compiled loops: (m, 2), with each one's cause and image."""
    return np.array(tangents, np.intp).reshape(-1, 2)
