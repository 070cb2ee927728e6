"""What the PSF adds to xi+, by two estimates.

*Leakage.* If the shears hold a share alpha of the PSF's ellipticity p, that adds alpha^2 <p p>.
Alpha is the slope of the shear with p, so it needs a PSF that varies.

*The stars' residuals.* Where the stars are more elliptical than the model by q, the shear is off by
beta m q, with beta = -(sum of de/dq) / (sum of de/dg), and m the second moment that a unit of
ellipticity gives the PSF. That adds (beta m)^2 <q q>, and <q q> is the statistic rho1.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog.columns import (
    EQUAL_SNR,
    PSF_COLUMNS,
    STAR_COLUMNS,
    STAR_RESIDUAL_COLUMNS,
    Names,
)
from shearscore.catalog.coordinates import PixelColumns, SkyColumns, places_of
from shearscore.catalog.entries import is_sentinel, numbers
from shearscore.catalog.reader import Usable
from shearscore.conventions import REQUIREMENT
from shearscore.infer.exact import SURE
from shearscore.infer.sample import EvenSample
from shearscore.infer.selection import Chosen, Selection
from shearscore.infer.two_point.pairs import Separations, jackknife_error, sum_pairs
from shearscore.infer.two_point.patches import Patches, RowsByPatch

KNOWN_PSF_SHAPES = ("psf_e{}", "psf_g{}", "psf_g_{}", "mcal_psf_g{}", "psfrec_g{}", "psfrec_g_{}")
FOR_BETA = ("de1_dq1", "de2_dq2", "de1_dg1", "de2_dg2")
FOR_STARS = (STAR_COLUMNS[1], *STAR_RESIDUAL_COLUMNS[1:], PSF_COLUMNS[0], "snr")
MOMENT_PER_FWHM2 = 1 / (4 * math.log(2))
"""m over the squared FWHM, for a Gaussian, whose m is 2 sigma^2."""
LEAST_VARIATION, FEW_STARS = 1e-4, 10
MODEL_ROWS = 20_000
"""Enough for <p p>, which has no noise."""


class PsfTerm(NamedTuple):
    """One estimate of what the PSF adds."""

    name: str
    by_separation: NDArray
    mean: float  # under the weights that are given for the bins of separation
    error: float
    significance: float

    def described(self, xi_plus: float, xi_error: float) -> str:
        """``xi_plus`` is the like mean of the measurement."""
        text = f"{self.name}: {self.mean:.2g} +- {self.error:.2g}"
        if abs(xi_plus) < 2 * xi_error:
            return text
        return f"{text}, or {self.mean / xi_plus:.2%} +- {self.error / abs(xi_plus):.2%}"

    def doubts(self, xi_plus: float, xi_error: float) -> list[str]:
        allowed = max(2 * REQUIREMENT * abs(xi_plus), xi_error / 2)
        if not (self.significance > SURE and self.mean > allowed):
            return []
        return [
            f"the PSF adds to a mean xi+ of {xi_plus:.2g}, by {self.described(xi_plus, xi_error)}; "
            "check the PSF's model with shearscore report, or fit it with --psf stars"
        ]


class PsfShare:
    """Makes one pass over the catalogue. ``flip`` is -1 if g2 changes sign, and else 1."""

    def __init__(
        self, chosen: Chosen, positions: SkyColumns | PixelColumns, flip: int, patches: Patches
    ) -> None:
        self._patches, self._flip = patches, flip
        self._model, self._stars = EvenSample(4), EvenSample(6)
        self._slope_sums, self._beta_sums = np.zeros((5, len(patches)), complex), np.zeros(4)
        names = Names(chosen.catalog.head().colnames)
        pairs = ([names.first(each.format(i)) for i in (1, 2)] for each in KNOWN_PSF_SHAPES)
        shapes = [str(name) for name in next(filter(all, pairs), ())]
        has_stars = all(map(names.first, (*FOR_STARS, *FOR_BETA)))
        if not (shapes or has_stars):
            return
        read = Selection(*chosen, only_binned=True)
        for chunk in chosen.catalog.chunks():
            first_row = read.reader.seen
            places, usable = places_of(positions, chunk, first_row), next(read(chunk))
            if shapes:
                self._add_model(usable, places, _columns(chunk, shapes))
            if has_stars:
                self._add_stars(places, _columns(chunk, FOR_STARS), first_row)
                self._beta_sums += np.nansum(_columns(chunk, FOR_BETA)[:, usable.where], 1)

    def terms(self, separations: Separations, weights: NDArray, folder: Path) -> list[PsfTerm]:
        """Those that the catalogue allows. ``weights`` are of the bins, and add up to 1."""

        def correlation(rows: NDArray) -> NDArray:
            """xi+ of (5, n): places, a shape and a weight. It is (samples, bins of separation)."""
            with RowsByPatch(self._patches, 1, folder) as stored:
                stored.add(0, np.vstack([rows, np.ones(rows.shape[1])]) * self._flips)
                sums = sum_pairs(stored, separations).summed((1, 3))
            return sums.plus / np.where(sums.npairs > 0.01, sums.weight, np.inf)

        terms = []
        if (alpha := self._alpha()) is not None:
            value, error = alpha[0], jackknife_error(alpha)
            model = self._model.values[:, :: 1 + self._model.values.shape[1] // MODEL_ROWS]
            rho0 = correlation(np.vstack([model, np.ones(model.shape[1])]))[0]
            # The square of a noisy alpha is too high by its variance.
            square, spread = value**2 - error**2, error * math.sqrt(4 * value**2 + 2 * error**2)
            name, mean = f"leakage, with alpha = {value:.2g} +- {error:.2g}", rho0 @ weights
            sure = abs(value) / error if error else math.inf
            terms.append(PsfTerm(name, square * rho0, square * mean, spread * abs(mean), sure))
        by_psf, by_shear = self._beta_sums.reshape(2, 2).sum(1)
        if (count := self._stars.values.shape[1]) >= FEW_STARS and by_shear > 0:
            *places, q1, q2, fwhm, snr = self._stars.values
            bias = -by_psf / by_shear * MOMENT_PER_FWHM2 * fwhm**2 * np.array([q1, q2])
            added = correlation(np.vstack([places, bias, 1 / (1 + (EQUAL_SNR / snr) ** 2)]))
            mean, error = added[0] @ weights, jackknife_error(added @ weights)
            name = f"the residuals of {count} stars"
            terms.append(PsfTerm(name, added[0], mean, error, mean / error if error else 0))
        return terms

    @property
    def _flips(self) -> NDArray:
        return np.array([1, 1, 1, self._flip, 1, 1])[:, None]

    def _add_model(self, usable: Usable, places: NDArray, shapes: NDArray) -> None:
        rows = np.vstack([places, shapes])[:, usable.where]
        known = np.isfinite(rows).all(0)
        self._model.add(rows := rows[:, known], usable.numbers[known])
        shape, response = (each[known] for each in usable.rows.weighted())
        e, r, p = shape @ [1, 1j], response.trace(0, 1, 2) / 2, rows[2] + 1j * rows[3]
        patch = self._patches.nearest(rows[:2])[1]
        np.add.at(
            self._slope_sums.T, patch, np.transpose([r, r * p, r * abs(p) ** 2, e, e * p.conj()])
        )

    def _add_stars(self, places: NDArray, columns: NDArray, first_row: int) -> None:
        """They serve whether or not the user's cuts keep them."""
        rows = np.vstack([places, columns[1:]])
        served = np.flatnonzero((columns[0] > 0) & np.isfinite(rows).all(0) & (rows[-1] > 0))
        self._stars.add(rows[:, served], first_row + served)

    def _alpha(self) -> NDArray | None:
        """Of e = R (g + alpha p), for the whole survey and without each patch."""
        total = self._slope_sums.sum(1, keepdims=True)
        r, rp, rpp, e, ep = np.hstack([total, total - self._slope_sums])
        if not (r.real > 0).all():
            return None
        variance = (rpp / r - abs(rp / r) ** 2).real
        if not (variance > LEAST_VARIATION**2).all():
            return None
        return ((ep - e * (rp / r).conj()) / r).real / variance


def _columns(chunk: Table, names: list[str] | tuple[str, ...]) -> NDArray:
    """With NaN for a sentinel."""
    values = np.array([numbers(chunk, Names(chunk.colnames).require(name), 0) for name in names])
    return np.where([is_sentinel(each, "other") for each in values], np.nan, values)
