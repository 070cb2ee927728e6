"""The axes that shapes refer to, and the turn from those of the pixels to those of the sky."""

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog.columns import (
    FRAME_KEY,
    PSF_COLUMNS,
    PSF_RESPONSE_COLUMNS,
    RESPONSE_COLUMNS,
    SHAPE_COLUMNS,
    SIDES,
    STAR_RESIDUAL_COLUMNS,
    THINNING_COLUMNS,
)
from shearscore.conventions import SIGNS
from shearscore.errors import InputError

MAX_DISTORTION = 0.01
"""The shear of a WCS is taken out to first order. Up to this, what is left adds under 1e-3 to m."""


def frame_meta(frame: str) -> dict[str, str]:
    return {FRAME_KEY: frame, "signs": SIGNS[frame]}


def decompose(jacobian: NDArray, limit: float = MAX_DISTORTION) -> tuple[NDArray, NDArray]:
    """Split d(west, north) / d(x, y), (n, 2, 2), into a shear in the pixels' axes, (n, 2), and
    the orthogonal matrix that then acts on (g1, g2), (n, 2, 2)."""
    (ux, uy), (vx, vy) = jacobian.transpose(1, 2, 0)
    sign = np.sign(ux * vy - uy * vx)
    vx, vy = sign * vx, sign * vy
    # With the flip taken out, u + iv = a (z + shear conj(z)).
    a, b = (ux + vy) + 1j * (vx - uy), (ux - vy) + 1j * (vx + uy)
    shear, turn = b / a, a / a.conj()
    if (largest := np.abs(shear).max(initial=0)) > limit:
        raise InputError(
            f"the WCS shears the pixels by {largest:.3g}, and the limit for stamps is {limit:g}; "
            "use shearscore detect, or give --frame pixels and correct for it yourself"
        )
    matrix = np.array([[turn.real, -turn.imag], [sign * turn.imag, sign * turn.real]])
    return np.stack([shear.real, shear.imag], 1), matrix.transpose(2, 0, 1)


def to_sky(catalog: Table, jacobian: NDArray, spin0: tuple[str, ...]) -> None:
    """Turn a catalogue's shapes and responses, in place. ``jacobian`` is (1 or n, 2, 2).

    ``spin0`` names columns whose responses are dNAME_dg1 and dNAME_dg2, with or without sides.
    """
    shear, turn = decompose(jacobian)
    for suffix in (each for each in ("", *SIDES) if f"e1{each}" in catalog.colnames):
        _turn_side(catalog, suffix, shear, turn, spin0)
    _, e1, e2 = PSF_COLUMNS
    if e1 in catalog.colnames:
        on_pixels = np.stack([catalog[e1], catalog[e2]], 1) + shear
        catalog[e1], catalog[e2] = (turn @ on_pixels[..., None])[..., 0].T
    catalog.meta |= frame_meta("sky")


def _turn_side(
    catalog: Table, suffix: str, shear: NDArray, turn: NDArray, spin0: tuple[str, ...]
) -> None:
    def has(name: str) -> bool:
        return name + suffix in catalog.colnames

    def read(*names: str) -> NDArray:
        """As column vectors: (n, len(names), 1)."""
        return np.stack([np.asarray(catalog[name + suffix]) for name in names], 1)[..., None]

    def write(names: tuple[str, ...], values: NDArray) -> None:
        for name, column in zip(names, values.reshape(-1, len(names)).T, strict=True):
            catalog[name + suffix] = column

    # The stored response is that of the sum of shapes, which is what must lose the WCS's shear.
    response = read(*RESPONSE_COLUMNS).reshape(-1, 2, 2)
    write(SHAPE_COLUMNS, turn @ (read(*SHAPE_COLUMNS) + response @ shear[..., None]))
    write(RESPONSE_COLUMNS, turn @ response @ turn.swapaxes(1, 2))
    if all(map(has, PSF_RESPONSE_COLUMNS)):
        by_psf = read(*PSF_RESPONSE_COLUMNS).reshape(-1, 2, 2)
        write(PSF_RESPONSE_COLUMNS, turn @ by_psf @ turn.swapaxes(1, 2))
    for name in filter(has, spin0):
        responses = (f"d{name}_dg1", f"d{name}_dg2")
        write((name,), read(name) + shear[:, None] @ read(*responses))
        write(responses, turn @ read(*responses))
    for pair in (THINNING_COLUMNS, STAR_RESIDUAL_COLUMNS[1:]):
        if all(map(has, pair)):
            write(pair, turn @ read(*pair))
