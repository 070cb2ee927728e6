"""Deconvolve and smooth a square cell of a whole image, by FFT. Its band ends in a taper."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from shearscore.calibrate.deconvolve import psf_transfer
from shearscore.calibrate.modes import FourierGrid
from shearscore.calibrate.noise import MIN_ANISOTROPY, symmetric_power
from shearscore.calibrate.taper import TAPER_END, taper, taper_end

GRID_NYQUIST = 5.7
"""Of the prepared grid, times the smoothing. Sums over a coarser one would alias in high orders."""
MAX_GAIN = 3000.0
"""A measured PSF's spectrum has zeros where only its noise is left. The gain levels off here."""


@dataclass(frozen=True)
class CellGeometry:
    """All that does not depend on the PSF. Lengths are in arcsec."""

    size: int  # pixels along a side
    pixel_scale: float
    smoothing: float  # the estimator's, s
    prepared_smoothing: float  # the part of it that is applied here; sampling adds the rest
    needs_edge: bool  # whether the estimator has weight where the taper begins

    @property
    def grid_size(self) -> int:
        nyquist = math.pi / self.pixel_scale * self.smoothing
        return next_fast_len(math.ceil(self.size * GRID_NYQUIST / nyquist), real=True)

    @property
    def grid_scale(self) -> float:
        return self.size * self.pixel_scale / self.grid_size

    @cached_property
    def fourier(self) -> FourierGrid:
        highest = int(self._taper_end * self.size * self.pixel_scale / (2 * math.pi))
        count = 1 + highest
        return FourierGrid(self.size, self.pixel_scale, count, torch.empty(0, dtype=torch.float64))

    @cached_property
    def kernels(self) -> Tensor:
        """The spectra that turn f into each of ``Planes``: (2 or 3, 1, K, 1, K)."""
        k2 = self.fourier.k2
        band, edge = taper(k2, self.smoothing, self.pixel_scale)
        gaussian = torch.exp(-0.5 * self.prepared_smoothing**2 * k2)
        kernels = [gaussian * band, torch.exp(-(self.smoothing**2) * k2) * band]
        if self.needs_edge or self._taper_end * self.smoothing < TAPER_END - 0.4:
            kernels.append(gaussian * edge)
        return torch.stack(kernels)[:, None]

    @property
    def _taper_end(self) -> float:
        return taper_end(self.smoothing, self.pixel_scale)


class Planes(NamedTuple):
    """Surface brightness on the prepared grid, whose sample [0, 0] lies on the cell's pixel."""

    prepared: Tensor  # J
    smooth: Tensor  # S, smoothed to the shapelet scale, sqrt(2) s
    edge: Tensor | None = None  # E


class CellFilter:
    """Turns a cell's pixels into ``Planes``, stacked.

    Args:
        psf: (py, px), on the cell's pixels.
        correlation: Of the pixel noise, as ``PreparedNoise`` takes it, or None if it is white.
    """

    def __init__(self, geometry: CellGeometry, psf: Tensor, correlation: Tensor | None) -> None:
        self.geometry, fourier = geometry, geometry.fourier
        transfer = psf_transfer(psf.double()[None], fourier)
        gaussian = torch.exp(-0.5 * geometry.smoothing**2 * fourier.k2)
        squared = transfer.real**2 + transfer.imag**2 + (gaussian / MAX_GAIN) ** 2
        self._deconvolve = self._spectra(transfer.conj() / squared)

        # As for stamps, just enough noise is added to give its power the symmetry of a square.
        power = 1 / squared
        if correlation is not None:
            power = power * fourier.spectrum(correlation.double()[None]).real.clamp(min=0)
        symmetric = symmetric_power(power)
        missing, weight = symmetric - power, (geometry.kernels[1] / gaussian) ** 2
        self.is_symmetric = bool(
            (missing * weight).sum() <= MIN_ANISOTROPY * (symmetric * weight).sum()
        )
        self._addition = None if self.is_symmetric else self._spectra(missing.sqrt())

    def __call__(self, pixels: Tensor) -> Tensor:
        """(..., size, size) -> (..., planes, grid, grid)."""
        return self._filtered(pixels, self._deconvolve)

    def addition(self, white: Tensor) -> Tensor:
        """The planes of the noise that makes the image's symmetric, from white noise of its
        level."""
        assert self._addition is not None
        return self._filtered(white, self._addition)

    def _spectra(self, gain: Tensor) -> Tensor:
        """``gain`` times each kernel, in counts per square arcsec: (planes, +-ky, K, K)."""
        geometry = self.geometry
        unit = (geometry.grid_size / (geometry.size * geometry.pixel_scale)) ** 2
        return (gain.to(torch.complex64) * (unit * geometry.kernels).float())[:, :, :, 0]

    def _filtered(self, pixels: Tensor, spectra: Tensor) -> Tensor:
        count, grid = self.geometry.fourier.count, self.geometry.grid_size
        modes = torch.fft.rfft2(pixels)[..., None, :, :count]
        out = modes.new_zeros(*pixels.shape[:-2], len(spectra), grid, grid // 2 + 1)
        plus, minus = spectra.unbind(1)
        torch.mul(modes[..., :count, :], plus, out=out[..., :count, :count])
        # An FFT holds the negative ky last, and rising.
        torch.mul(
            modes[..., 1 - count :, :], minus[:, 1:].flip(1), out=out[..., 1 - count :, :count]
        )
        return torch.fft.irfft2(out, (grid, grid))
