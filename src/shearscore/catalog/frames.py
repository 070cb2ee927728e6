"""The axes that shapes refer to, and the turn from those of the pixels to those of the sky."""

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog.columns import FRAME_KEY, RESPONSE_COLUMNS, SHAPE_COLUMNS, SIDES
from shearscore.conventions import SIGNS
from shearscore.errors import InputError

MAX_DISTORTION = 0.01
"""The shear of a WCS is taken out to first order. Up to this, what is left adds under 1e-3 to m."""


def frame_meta(frame: str) -> dict[str, str]:
    return {FRAME_KEY: frame, "signs": SIGNS[frame]}


def decompose(jacobian: NDArray) -> tuple[NDArray, NDArray]:
    """Split d(west, north) / d(x, y), (n, 2, 2), into a shear in the pixels' axes, (n, 2), and
    the orthogonal matrix that then acts on (g1, g2), (n, 2, 2)."""
    (ux, uy), (vx, vy) = jacobian.transpose(1, 2, 0)
    sign = np.sign(ux * vy - uy * vx)
    vx, vy = sign * vx, sign * vy
    # With the flip taken out, u + iv = a (z + shear conj(z)).
    a, b = (ux + vy) + 1j * (vx - uy), (ux - vy) + 1j * (vx + uy)
    shear, turn = b / a, a / a.conj()
    if (largest := np.abs(shear).max(initial=0)) > MAX_DISTORTION:
        raise InputError(
            f"the WCS shears the pixels by {largest:.3g}, and the limit is {MAX_DISTORTION:g}; "
            "resample the image, or give --frame pixels and correct for it yourself"
        )
    matrix = np.array([[turn.real, -turn.imag], [sign * turn.imag, sign * turn.real]])
    return np.stack([shear.real, shear.imag], 1), matrix.transpose(2, 0, 1)


def to_sky(catalog: Table, jacobian: NDArray, spin0: tuple[str, ...]) -> None:
    """Turn a catalogue's shapes and responses, in place. ``jacobian`` is (1 or n, 2, 2)."""
    shear, turn = decompose(jacobian)
    for suffix in (each for each in ("", *SIDES) if f"e1{each}" in catalog.colnames):

        def read(*names: str, suffix: str = suffix) -> NDArray:
            return np.stack([np.asarray(catalog[name + suffix]) for name in names], 1)

        response = read(*RESPONSE_COLUMNS).reshape(-1, 2, 2)
        shape = read(*SHAPE_COLUMNS)[..., None] + response @ shear[..., None]
        new: dict[tuple[str, ...], NDArray] = {
            SHAPE_COLUMNS: turn @ shape,
            RESPONSE_COLUMNS: turn @ response @ turn.swapaxes(1, 2),
        }
        for name in spin0:
            slopes = (f"d{name}_dg1", f"d{name}_dg2")
            new[(name,)] = read(name) + (read(*slopes) * shear).sum(1, keepdims=True)
            new[slopes] = turn @ read(*slopes)[..., None]
        for names, values in new.items():
            for name, column in zip(names, values.reshape(-1, len(names)).T, strict=True):
                catalog[name + suffix] = column
    catalog.meta |= frame_meta("sky")
