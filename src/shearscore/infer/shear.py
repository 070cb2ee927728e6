"""The mean shear of a catalogue."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import AUTO, Layout
from shearscore.catalog.rows import RowReader, Rows
from shearscore.errors import InputError, check_range


@dataclass(frozen=True)
class Shear:
    g: NDArray
    """(g1, g2)."""
    cov: NDArray
    """The 2x2 covariance of ``g``, for independent galaxies. NaN for a single galaxy."""
    shape_noise: float
    """The scatter of one galaxy's estimate, as the rms over both components."""
    n: int
    """The rows used."""
    response: NDArray
    """The weighted mean response, d<e_i>/dg_j."""
    n_flagged: int = 0
    n_invalid: int = 0
    """Unflagged rows left out for a missing value, a sentinel or a negative weight."""
    n_cut: int = 0
    """Rows to which ``min_snr`` leaves no weight."""

    def posterior(self, sigma: float, mean: Sequence[float] = (0.0, 0.0)) -> "Shear":
        """``g`` and ``cov`` under a Gaussian prior with a standard deviation of ``sigma`` in each
        component. A prior written exp(-|g - mean|^2 / s^2) has sigma = s / sqrt(2)."""
        variance = check_range("the prior's sigma", sigma, 0, above=True) ** 2
        if np.shape(mean) != (2,):
            raise InputError(f"the prior's mean is {mean!r}; give g1 and g2")
        centre = np.array([check_range("the prior's mean", each, -1, 1) for each in mean])
        if self.n < 2:
            raise InputError("one galaxy has no covariance to weigh against a prior; give more")
        gain = variance * np.linalg.inv(self.cov + variance * np.eye(2))
        return replace(self, g=centre + gain @ (self.g - centre), cov=gain @ self.cov)


@dataclass(frozen=True)
class ShearSums:
    """All that the mean shear and its covariance need, in memory that does not grow."""

    moments: NDArray = field(default_factory=lambda: np.zeros((8, 8)))
    """The sum of the outer product of ``terms`` with themselves."""

    @staticmethod
    def terms(rows: Rows) -> NDArray:
        """1, w, w e and its response: (8, n)."""
        shape, response = rows.weighted()
        weight = rows.weight[..., 0].mean(0)
        return np.vstack([np.ones(rows.size), weight, shape.T, response.reshape(-1, 4).T])

    def add(self, terms: NDArray) -> None:
        self.moments[:] += terms @ terms.T

    def solve(self) -> Shear:
        n, weight, first = round(self.moments[0, 0]), self.moments[0, 1], self.moments[0, 2:]
        if weight == 0:
            raise InputError("every usable row has a weight of 0; check the weight column")
        response = first[2:].reshape(2, 2)
        if np.linalg.matrix_rank(response) < 2:
            raise InputError(
                f"the mean response {(response / weight).tolist()} is singular; check the "
                "response columns"
            )
        inverse = np.linalg.inv(response)
        g = inverse @ first[:2]
        # Taking each galaxy's own response out of its shape counts the error of <R> too.
        residual = inverse @ np.hstack([np.eye(2), -np.kron(np.eye(2), g)])
        cov = residual @ self.moments[2:, 2:] @ residual.T * (n / (n - 1) if n > 1 else np.nan)
        shape_noise = float(np.sqrt(np.maximum(n * np.trace(cov) / 2, 0)))
        return Shear(g, cov, shape_noise, n, response / weight)


def mean_shear(
    catalog: Any,
    *,
    weight: str | None = AUTO,
    columns: Mapping[str, str] | None = None,
    min_snr: float | None = None,
    cubic: float = 0.0,
) -> Shear:
    """Solve <w e> = <d(w e)/dg> g with the full 2x2 response.

    Flagged rows are left out and counted. So, with a warning, are rows that hold NaN or a sentinel.

    Args:
        catalog: A table with our columns, AnaCal's or metacalibration's.
        weight: A column of weights, whose response is used if the table has it. "auto" takes one
            with a usual name, and None takes none.
        columns: Other names for ``e1``, ``e2``, ``de1_dg1`` ... ``de2_dg2`` or ``flags``.
        min_snr: A cut on the column ``snr``, as a weight that rises smoothly from 0.8 to 1.2 times
            this. Its response is corrected for.
        cubic: For a large shear, undo the estimator's bias of m = ``cubic`` |g|^2.

    Raises:
        ValueError: If a column is missing, no row is usable, or the mean response is singular.
    """
    source = Catalog.of(catalog)
    check_range("cubic", cubic)
    shear = solve(source, Layout.find(source.head().colnames, columns, weight, min_snr=min_snr))
    return _without_cubic(shear, cubic) if cubic else shear


def solve(catalog: Catalog, layout: Layout) -> Shear:
    read, sums = RowReader(layout), ShearSums()
    for chunk in catalog.chunks():
        sums.add(sums.terms(read(chunk)[0]))
    read.finish()
    return replace(
        sums.solve(), n_flagged=read.flagged, n_invalid=read.invalid.total(), n_cut=read.cut
    )


def _without_cubic(shear: Shear, cubic: float) -> Shear:
    """Solve estimate = g (1 + cubic |g|^2), on the branch that passes through 0."""
    term = cubic * shear.g @ shear.g
    if term <= -4 / 27:
        raise InputError(
            f"no shear gives an estimate of {np.hypot(*shear.g):.3g} with a cubic of {cubic:g}; "
            "check its size and sign"
        )
    roots = np.roots([term, 0, 1, -1])
    g = shear.g * roots[np.isreal(roots) & (roots.real > 0)].real.min()
    inverse = np.linalg.inv((1 + cubic * g @ g) * np.eye(2) + 2 * cubic * np.outer(g, g))
    cov = inverse @ shear.cov @ inverse.T
    return replace(shear, g=g, cov=cov, shape_noise=float(np.sqrt(shear.n * np.trace(cov) / 2)))
