"""A PSF that depends on a source's colour: its slope, and the correction of each row for it.

For a source whose PSF differs from the model by the errors t and q of ``residuals``,

    de_i/dg_j -= 2 t de_i/dq_j        e_i -= q_j de_i/dq_j

to first order. Both are taken to be linear in the colour. That is measured, and so responds to
shear itself, which the corrected shape's response includes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from shearscore.calibrate.response import Measured
from shearscore.calibrate.tangents import BY_PSF, BY_SHEAR
from shearscore.psf.residuals import Residuals
from shearscore.psf.stars import NOISE_FACTOR

MAGNITUDES = 2.5 / math.log(10)
"""In one unit of the natural logarithm of a flux."""
LARGEST_CONTRAST = 0.85
"""Of two fluxes, as their difference over their sum. It is 2.7 magnitudes from the reference."""
SAME_STAR = 2.0
"""In pixels, between two bands."""
LEAST_STARS, SIGNIFICANT = 12, 4.0
"""A slope is fitted only from this many stars, and used by default only at this many errors."""


class ColourTerm(NamedTuple):
    """The model's errors (t, q1, q2) are ``slope`` times (colour - ``reference``)."""

    blue: int  # the numbers of the bands
    red: int
    reference: float
    slope: NDArray  # in square arcsec for a magnitude

    def corrected(
        self, shape: Measured, spin0: Sequence[Measured], band_flux: Measured, noise: Tensor
    ) -> tuple[Measured, list[Measured]]:
        """The shape and the spin-0 quantities of n rows, whose flux has this ``noise`` (n,)."""
        colour, colour_response = self._colour(band_flux, noise)
        slope = torch.from_numpy(self.slope).to(colour)
        t, q = slope[0] * colour, slope[1:] * colour[:, None]

        def with_size(measured: Measured) -> Measured:
            response = measured.response.clone()
            response[..., BY_SHEAR] -= 2 * t[:, None, None] * response[..., BY_PSF]
            return Measured(measured.value, response)

        value, response = with_size(shape)
        by_psf = shape.response[..., BY_PSF]
        response[..., BY_SHEAR] -= (by_psf @ slope[1:])[..., None] * colour_response[:, None]
        value = value - (by_psf @ q[..., None])[..., 0]
        return Measured(value, response), [with_size(each) for each in spin0]

    def _colour(self, flux: Measured, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Less the reference, and its response to shear. It goes to 0 where the flux is noise."""
        scale = flux.value.new_tensor([1, math.exp(-self.reference / MAGNITUDES)])
        blue, red = (flux.value[:, [self.blue, self.red]] * scale).T[..., None]
        d_blue, d_red = (flux.response[:, [self.blue, self.red], BY_SHEAR] * scale[:, None]).unbind(
            1
        )
        norm = (red + blue) ** 2 + (noise[:, None] * scale.sum()) ** 2 + 1e-30
        contrast = (red**2 - blue**2) / norm
        change = (
            2 * (red * d_red - blue * d_blue - contrast * (red + blue) * (d_red + d_blue)) / norm
        )
        inside = contrast.abs() < LARGEST_CONTRAST
        contrast = contrast.clamp(-LARGEST_CONTRAST, LARGEST_CONTRAST)
        return 2 * MAGNITUDES * contrast.atanh()[:, 0], 2 * MAGNITUDES * inside * change / (
            1 - contrast**2
        )


class StarColours:
    """The stars that two bands share, with their residuals in the weighted sum of all bands."""

    def __init__(
        self, bands: Sequence[Residuals | None], weights: Sequence[float], blue: int, red: int
    ) -> None:
        self._bands, self._blue, self._red = bands, blue, red
        of_blue, of_red = bands[blue], bands[red]
        assert of_blue is not None and of_red is not None
        partner = matched(of_blue, of_red)
        both = np.flatnonzero(partner >= 0)
        self._rows = [None if each is None else matched(of_blue, each)[both] for each in bands]
        self.colour = MAGNITUDES * np.log(of_red.flux[partner[both]] / of_blue.flux[both])
        self._chance = of_blue.stars.chance[both] * of_red.stars.chance[partner[both]]
        (errors, variance), self._flux = np.zeros((2, len(both), 3)), np.zeros(len(both))
        for band, rows, weight in zip(bands, self._rows, weights, strict=True):
            if band is not None and rows is not None:
                share = weight * band.flux[rows] * (rows >= 0)
                errors += share[:, None] * band.errors[rows]
                noise = share * NOISE_FACTOR / band.stars.sources.snr[rows]
                variance += np.outer(noise, band.unit) ** 2
                self._flux += share
        self._errors = errors / self._flux[:, None]
        self._variance = variance / self._flux[:, None] ** 2

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self._chance > 0.5))

    @property
    def mean(self) -> float:
        return float(np.average(self.colour, weights=self._chance))

    def fitted(self) -> tuple[ColourTerm, NDArray]:
        """The term, and the error of its slope. The reference is where the size is right."""
        flux = self._flux / self._flux.max()
        design = np.column_stack([np.ones(len(flux)), self.colour - self.mean, flux])
        floor, solutions = self._errors.var(0), np.zeros((2, 3, 3))
        for i in [0, 1, 2] * 5:
            weight = self._chance / (self._variance[:, i] + floor[i])
            covariance = np.linalg.pinv(design.T * weight @ design)
            solution = covariance @ (design.T * weight @ self._errors[:, i])
            left = (self._errors[:, i] - design @ solution) ** 2 * self.count / (self.count - 3)
            floor[i] = max(np.average(left - self._variance[:, i], weights=weight**2), 0)
            solutions[:, i] = solution, np.sqrt(covariance.diagonal())
        (level, slope, _), (_, error, _) = solutions.swapaxes(1, 2)
        ends = np.quantile(self.colour[self._chance > 0.5], [0.05, 0.95])
        reference = float(np.clip(self.mean - level[0] / (slope[0] or np.inf), *ends))
        return ColourTerm(self._blue, self._red, reference, slope), error

    def without(self, term: ColourTerm) -> list[Residuals | None]:
        """Each band's residuals after the correction. A star with no colour has the mean one."""
        left: list[Residuals | None] = []
        for band, rows in zip(self._bands, self._rows, strict=True):
            if band is not None and rows is not None:
                colour = np.full(len(band.flux), self.mean)
                colour[rows[rows >= 0]] = self.colour[rows >= 0]
                band = band.less(np.outer(colour - term.reference, term.slope))
            left.append(band)
        return left


def matched(first: Residuals, second: Residuals) -> NDArray:
    """For each star of the first, its row in the second, or -1."""
    distance, row = KDTree(second.places).query(first.places)
    return np.where(distance < SAME_STAR, row, -1)
