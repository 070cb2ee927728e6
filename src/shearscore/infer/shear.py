"""The mean shear of a catalogue."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shearscore.errors import InputError

SHAPE_COLUMNS = ("e1", "e2")
RESPONSE_COLUMNS = ("de1_dg1", "de1_dg2", "de2_dg1", "de2_dg2")


@dataclass(frozen=True)
class Shear:
    g: NDArray
    """(g1, g2)."""
    cov: NDArray
    """The 2x2 covariance of ``g``, for independent galaxies. NaN for a single galaxy."""
    shape_noise: float
    """The scatter of one galaxy's estimate, as the rms over both components."""
    n: int
    """The rows used: those whose flags are 0."""


def mean_shear(catalog: Any) -> Shear:
    """Solve <e> = <R> g with the full 2x2 response, over the rows whose ``flags`` are 0.

    Args:
        catalog: A table from ``Estimator.measure``, or any table with its columns.

    Raises:
        ValueError: If a column is missing, no row is usable, an unflagged value is not finite, or
            the mean response is singular.
    """
    good = _column(catalog, "flags") == 0
    if not good.any():
        raise InputError(
            f"none of the catalogue's {len(good)} rows has flags of 0; see what its flags say"
        )
    columns = []
    for name in (*SHAPE_COLUMNS, *RESPONSE_COLUMNS):
        column = _column(catalog, name)
        if len(bad := np.flatnonzero(good & ~np.isfinite(column))):
            raise InputError(
                f"{name} is {column[bad[0]]} in row {bad[0]}, and is not finite in {len(bad)} "
                "unflagged rows in all; flag or remove them"
            )
        columns.append(column[good])
    shapes = np.stack(columns[:2], 1)
    responses = np.stack(columns[2:], 1).reshape(-1, 2, 2)

    response = responses.mean(0)
    if np.linalg.matrix_rank(response) < 2:
        raise InputError(
            f"the mean response {response.tolist()} is singular; check the response columns"
        )
    inverse = np.linalg.inv(response)
    g = inverse @ shapes.mean(0)
    # Taking each galaxy's own response out of its shape puts the error of <R> into the covariance.
    residuals = (shapes - responses @ g) @ inverse.T
    n = len(shapes)
    scatter = residuals.T @ residuals / (n - 1) if n > 1 else np.full((2, 2), np.nan)
    return Shear(g=g, cov=scatter / n, shape_noise=float(np.sqrt(np.trace(scatter) / 2)), n=n)


def _column(catalog: Any, name: str) -> NDArray:
    try:
        column = catalog[name]
    except (KeyError, ValueError, IndexError, TypeError):
        raise InputError(
            f"the catalogue has no column {name!r}; give a table with the columns "
            f"{', '.join((*SHAPE_COLUMNS, *RESPONSE_COLUMNS))} and flags"
        ) from None
    return np.atleast_1d(np.ma.filled(np.ma.array(column, dtype=np.float64), np.nan))
