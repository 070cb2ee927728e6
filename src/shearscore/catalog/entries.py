"""A column's cells as numbers, and the values that stand for a failure."""

from typing import Literal

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.errors import InputError

_NINES = np.array(
    [float(f"{'9' * whole}.{'9' * part}") for whole in range(1, 10) for part in range(5)]
)
NINES = np.concatenate([_NINES, _NINES.astype(np.float32)])
"""9, 99.99, 9999 and the like, as a file may hold them."""

Kind = Literal["shape", "response", "snr", "weight", "other"]


def numbers(chunk: Table, name: str, first_row: int) -> NDArray:
    """A column as float64, with NaN for masked cells."""
    column = chunk[name]
    if hasattr(column, "dtype") and column.ndim > 1 and set(column.shape[1:]) == {1}:
        column = column.reshape(-1)  # as FITS's TDIM may have it
    if getattr(column, "ndim", 0) != 1 or not hasattr(column, "dtype"):
        raise InputError(f"the column {name} is not one number in each row; name another")
    values, mask = np.asarray(column), np.ma.getmaskarray(column)
    if values.dtype.kind in "US":
        words = np.char.lower(values.astype("U"))
        values = np.where(words == "true", "1", np.where(words == "false", "0", values.astype("U")))
    try:
        if values.dtype.kind in "cMm":
            raise ValueError
        if not mask.any():
            return values.astype(np.float64, copy=False)
        filled = np.full(len(values), np.nan)
        filled[~mask] = values[~mask]
        return filled
    except (ValueError, TypeError):
        row = next((i for i, cell in enumerate(values) if not (mask[i] or _is_number(cell))), 0)
        raise InputError(
            f"the column {name} holds {str(column[row])!r} in row {first_row + row}, which is not "
            "a real number as the file writes them; correct it, or leave the cell empty"
        ) from None


def _is_number(cell: object) -> bool:
    try:
        float(str(cell))
    except ValueError:
        return False
    return True


def is_sentinel(column: NDArray, kind: Kind) -> NDArray:
    """NaN, infinity, and the values that pipelines write for a failure.

    No shape or response is exactly a large whole number, but a flux may well be.
    """
    if kind == "snr":  # which is infinite without noise
        return is_sentinel(column, "other") & (column != np.inf)
    if kind == "weight":
        return is_sentinel(column, "other") | (column < 0)
    size = np.abs(column)
    bad = ~(size < (1e29 if kind == "other" else 1e9))
    suspects = np.flatnonzero(size >= (9 if kind == "shape" else 99))
    values = column[suspects]
    nines = np.isin(np.abs(values), NINES)
    if kind == "other":
        bad[suspects] |= nines & ((values < 0) | (values >= 9999))
    else:
        bad[suspects] |= nines | (values == values.round())
    return bad


def check_mean_of_sides(name: str, names: tuple[str, str], plain: NDArray, sides: NDArray) -> None:
    """The sides are what is used, so an edit to the plain column must not pass unseen."""
    known = np.isfinite(plain) & np.isfinite(sides).all(0)
    plain, mean = plain[known], sides[:, known].mean(0)
    if np.abs(plain - mean).sum() > 0.01 * np.abs(plain).sum() + 1e-9 * len(plain):
        raise InputError(
            f"{name} is not the mean of {' and '.join(names)}; change all three alike, or remove "
            "every _plus and _minus column"
        )
