"""Replace the PSF with a round Gaussian, and give the result's derivatives with respect to shear.

For an image J smoothed by a Gaussian of width s, shear acts linearly:

    dJ/dg1 = -s^2 (dxx - dyy) J - (x dx - y dy) J
    dJ/dg2 = -2 s^2 dxy J       - (y dx + x dy) J

Every term is a product of one operator in x and one in y, so J and both tangents come from the
stamp's Fourier modes by matrix products, on any grid and from any pixel scale.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from shearscore.calibrate.precision import full_precision
from shearscore.calibrate.preparation import Preparation
from shearscore.errors import InputError

MIN_BAND = 3.7
"""The least Nyquist wavenumber, times the smoothing width. The kernel is 1e-3 there."""
MAX_AMPLIFICATION = 30.0
"""The most that any Fourier mode may be amplified. LSST's PSF needs 1.6."""


@dataclass(frozen=True)
class Prepared:
    """Surface brightness on the prepared grid, in counts per square arcsec."""

    pixels: Tensor  # (n, grid, grid)
    tangents: Tensor  # (n, directions, grid, grid); the directions are g1 and g2

    def plus(self, other: "Prepared") -> "Prepared":
        return Prepared(self.pixels + other.pixels, self.tangents + other.tangents)

    def split(self, size: int) -> list["Prepared"]:
        return list(map(Prepared, self.pixels.split(size), self.tangents.split(size)))

    def times(self, factor: float) -> "Prepared":
        return Prepared(factor * self.pixels, factor * self.tangents)


class Deconvolver:
    """Prepares images of one ``shape`` that share ``psf``: (1 or n, py, px)."""

    @full_precision()
    def __init__(
        self, preparation: Preparation, psf: Tensor, pixel_scale: float, shape: tuple[int, ...]
    ) -> None:
        smoothing = preparation.smoothing
        coarsest = math.pi * smoothing / MIN_BAND
        if pixel_scale > coarsest:
            raise InputError(
                f'pixel_scale is {pixel_scale:g}", too coarse for a smoothing of {smoothing:.3g}"; '
                f'use pixels of at most {coarsest:.3g}", or an estimator with a wider smoothing'
            )
        extent = preparation.grid_size * preparation.grid_scale
        self._size = max(*shape, *psf.shape[1:], math.ceil(extent / pixel_scale))
        step = 2 * math.pi / (self._size * pixel_scale)
        # Nyquist's own mode is left out: it has no mirror image, so it would break the symmetry.
        self._modes = min(int(preparation.max_wavenumber / step), (self._size - 1) // 2)
        ky = step * torch.arange(-self._modes, self._modes + 1, dtype=torch.float64)
        kx = ky[self._modes :]

        k2 = ky[:, None] ** 2 + kx**2
        kernel = torch.exp(-0.5 * smoothing**2 * k2).to(psf)
        inside = (k2 <= preparation.max_wavenumber**2).to(psf.device)
        transfer = self._psf_transfer(psf, ky.to(psf) * pixel_scale)
        self._filter = torch.where(inside, kernel / transfer, 0)

        # The modes with kx > 0 also stand for their complex conjugates.
        weight = torch.where(kx > 0, 2.0, 1.0).double() / (self._size * pixel_scale) ** 2
        self._y = _operators(preparation, ky, (shape[0] - 1) / 2 * pixel_scale).to(self._filter)
        x = _operators(preparation, kx, (shape[1] - 1) / 2 * pixel_scale) * weight
        self._x = x.to(self._filter)

    @property
    def amplification(self) -> Tensor:
        """The largest factor on any mode, for each PSF: (1 or n,). Infinite for an invalid PSF."""
        return self._filter.abs().nan_to_num(math.inf, math.inf).amax((1, 2))

    @full_precision()
    def pixels(self, images: Tensor) -> Tensor:
        """(n, ny, nx) -> (n, grid, grid), for when no response is wanted."""
        return (self._y[0] @ (self._transform(images) * self._filter @ self._x[0].T)).real

    @full_precision()
    def __call__(self, images: Tensor) -> Prepared:
        modes = self._transform(images) * self._filter
        plain, slope, lever, stretch = (modes @ operator.T for operator in self._x)
        y_plain, y_slope, y_lever, y_stretch = self._y
        along_g1 = y_stretch @ plain - y_plain @ stretch
        along_g2 = -(y_lever @ slope + y_slope @ lever)
        return Prepared(
            (y_plain @ plain).real.contiguous(), torch.stack([along_g1.real, along_g2.real], 1)
        )

    def _transform(self, images: Tensor) -> Tensor:
        modes = torch.fft.rfft2(images, s=(self._size, self._size))[..., : self._modes + 1]
        return torch.cat([modes[:, self._size - self._modes :], modes[:, : self._modes + 1]], 1)

    def _psf_transfer(self, psf: Tensor, k: Tensor) -> Tensor:
        """The transform of the unit-flux PSF about its own centre. ``k`` is per pixel."""
        flux = psf.sum((1, 2), keepdim=True)
        psf = psf / torch.where(flux > 0, flux, math.nan)
        # Squaring keeps the wings, which the image's edge cuts unevenly, out of the centre.
        weight = psf**2 / (psf**2).sum((1, 2), keepdim=True)
        y = weight.sum(2) @ torch.arange(psf.shape[1]).to(psf)
        x = weight.sum(1) @ torch.arange(psf.shape[2]).to(psf)
        phase = y[:, None, None] * k[:, None] + x[:, None, None] * k[self._modes :]
        return self._transform(psf) * torch.exp(1j * phase)


def _operators(preparation: Preparation, k: Tensor, centre: float) -> Tensor:
    """Along one axis, from modes to the grid: 1, d, s^2 d + x, (s^2 d + x) d. (4, grid, modes)."""
    x = preparation.grid()[:, None]
    plain = torch.exp(1j * k * (x + centre))
    slope = 1j * k
    lever = preparation.smoothing**2 * slope + x
    return torch.stack([plain, slope * plain, lever * plain, lever * slope * plain])
