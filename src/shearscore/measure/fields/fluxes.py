"""The aperture of a field's fluxes, and their errors.

With f the deconvolved image and G a Gaussian of sigma a, a flux is 2 pi a^2 (G * f) at the peak.
That is the whole flux of a point, and does not depend on the PSF. With N(k) the power of f's noise
for pixels of unit variance, T the taper, and s^2 the pixels' variance around the source,

    error^2 = (2 pi a^2)^2 s^2 integral[N T^2 exp(-a^2 k^2) d^2k / (2 pi)^2]
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from shearscore.detect.cell_filter import CellGeometry
from shearscore.errors import InputError, check_range
from shearscore.measure.fields.frames import PreparedBand
from shearscore.noise.correction import NoiseCorrection
from shearscore.noise.model import SkyLevel

NARROWEST, WIDEST = 1.2, 10.0
"""Of an aperture, in units of the smoothing. The prepared grid cannot resolve a narrower one."""
VARIANCE_REACH = 3.0
"""In sigma of the weight under which the pixels' variance is averaged."""


def checked_aperture(aperture: float | None, smoothing: float) -> float | None:
    if aperture is None:
        return None
    aperture = check_range("aperture (arcsec)", aperture, 0, above=True)
    if not NARROWEST * smoothing <= aperture <= WIDEST * smoothing:
        raise InputError(
            f'aperture is {aperture:g}", and this image\'s smoothing of {smoothing:.3g}" allows '
            f'from {1.005 * NARROWEST * smoothing:.3g}" to {0.995 * WIDEST * smoothing:.3g}"; give '
            "the sigma of a Gaussian in that range, or another smoothing"
        )
    return aperture


class BandNoise(NamedTuple):
    """The noise of one band's fluxes in one cell."""

    unit_error: float  # of a flux, where the pixels have a sigma of 1
    width: float  # in pixels: the sigma of the square of the weight that a flux gives them
    level: SkyLevel

    def errors(self, position: NDArray) -> NDArray:
        """At (x, y) in the image, (n, 2). A variance map may hold a source's own photon noise, so
        it is averaged as the flux weighs it."""
        sigma = self.level.of_pixels
        if not isinstance(sigma, np.ndarray):
            return np.full(len(position), self.unit_error * sigma)
        reach, (rows, columns) = math.ceil(VARIANCE_REACH * self.width), self.level.box
        in_box = position - [columns.start, rows.start]
        pixels = in_box.round().astype(int)[..., None] + np.arange(-reach, reach + 1)
        weights = np.exp(-0.5 * ((pixels - in_box[..., None]) / self.width) ** 2)
        along_x, along_y = (weights / weights.sum(2, keepdims=True)).swapaxes(0, 1)
        x, y = pixels[:, 0].clip(0, sigma.shape[1] - 1), pixels[:, 1].clip(0, len(sigma) - 1)
        patches = sigma.take(y[:, :, None] * sigma.shape[1] + x[:, None]) ** 2
        return self.unit_error * np.sqrt(along_y[:, None] @ patches @ along_x[..., None])[:, 0, 0]


class FluxNoise:
    """Gives the ``BandNoise`` of a prepared band. ``aperture`` is in arcsec."""

    def __init__(
        self, geometry: CellGeometry, correction: NoiseCorrection, aperture: float
    ) -> None:
        self._geometry, fourier = geometry, geometry.fourier
        # The correction's draws cancel in the mean of two sides, and stay in a single side.
        self._holds_draws = correction.eps > 0 and not correction.two_sided
        factor = 2 * math.pi * aperture**2 / (geometry.size * geometry.pixel_scale**2)
        factor *= correction.inflation if self._holds_draws else 1
        widening = torch.exp(-(aperture**2 - geometry.smoothing**2) * fourier.k2)
        plane = fourier.multiplicity[:, None, None] * fourier.multiplicity / 2
        weight = factor**2 * plane * geometry.noise_weight * widening
        self._weights = torch.stack([weight, weight * fourier.k2]).flatten(1).float().numpy()

    def __call__(self, band: PreparedBand) -> BandNoise:
        power, geometry = band.noise_spectrum, self._geometry
        if self._holds_draws:
            power = geometry.symmetric(power)
        at_plus_ky, at_minus_ky = power.numpy()
        variance, times_k2 = (self._weights @ (at_plus_ky + at_minus_ky).ravel()).tolist()
        # A Gaussian weight of sigma w has a mean k^2 of 1 / w^2, and its square has w / sqrt(2).
        width = math.sqrt(variance / times_k2 / 2) / geometry.pixel_scale
        return BandNoise(math.sqrt(variance), width, band.sky_level)
