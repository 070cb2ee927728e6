"""Deconvolve and smooth a square cell of a whole image, by FFT. Its band ends in a taper."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from shearscore.calibrate.deconvolve import psf_transfer
from shearscore.calibrate.modes import FourierGrid
from shearscore.calibrate.taper import TAPER_END, taper, taper_end
from shearscore.noise.correction import MIN_ANISOTROPY, Draw, symmetric_power

GRID_NYQUIST = 5.7
"""Of the prepared grid, times the smoothing. Sums over a coarser one would alias in high orders."""
CACHED_SIDE = 320
"""Larger planes are transformed one by one, since several would not fit the processor's cache."""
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
    lean: bool = False  # for the compiled kernel: no plane of S, and the addition's J alone

    @cached_property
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
        return FourierGrid(self.size, self.pixel_scale, count, torch.empty(0, dtype=torch.float32))

    @cached_property
    def kernels(self) -> Tensor:
        """The spectra that turn f into each of ``Planes``: (planes, 1, K, 1, K)."""
        k2 = self.fourier.k2
        band, edge = taper(k2, self.smoothing, self.pixel_scale)
        gaussian = torch.exp(-0.5 * self.prepared_smoothing**2 * k2)
        kernels = [gaussian * band]
        if not self.lean:
            kernels.append(torch.exp(-(self.smoothing**2) * k2) * band)
        if self.needs_edge or self._taper_end * self.smoothing < TAPER_END - 0.4:
            kernels.append(gaussian * edge)
        unit = (self.grid_size / (self.size * self.pixel_scale)) ** 2  # to counts per square arcsec
        return (unit * torch.stack(kernels)[:, None]).float()

    @cached_property
    def gaussian(self) -> Tensor:
        """That of the whole smoothing."""
        return torch.exp(-0.5 * self.smoothing**2 * self.fourier.k2).float()

    @cached_property
    def noise_weight(self) -> Tensor:
        """What the smoothing and the taper make of the power of deconvolved noise."""
        return (
            self.gaussian * taper(self.fourier.k2, self.smoothing, self.pixel_scale)[0].float()
        ) ** 2

    def symmetric(self, power: Tensor) -> Tensor:
        """The spectrum of deconvolved noise, once the correction has made it symmetric."""
        return symmetric_power(power, self.fourier, self.smoothing, self.noise_weight)

    @property
    def _taper_end(self) -> float:
        return taper_end(self.smoothing, self.pixel_scale)


class Planes(NamedTuple):
    """Surface brightness on the prepared grid, whose sample [0, 0] lies on the cell's pixel."""

    prepared: Tensor  # J
    smooth: Tensor  # S, smoothed to the shapelet scale, sqrt(2) s
    edge: Tensor | None = None  # E


class PreparedCell(NamedTuple):
    """A cell and the draws of its noise correction, each as stacked ``Planes``."""

    data: Tensor
    draw: Draw

    @classmethod
    def total(cls, bands: Sequence["PreparedCell"], weights: Sequence[float]) -> "PreparedCell":
        if len(bands) == 1:
            return bands[0]
        sums = []
        for layer in zip(*((each.data, *each.draw) for each in bands), strict=True):
            terms = [w * each for w, each in zip(weights, layer, strict=True) if each is not None]
            sums.append(reduce(torch.add, terms) if terms else None)
        data, copy, addition = sums
        assert data is not None and copy is not None
        return cls(data, Draw(copy, addition))


Spectra = tuple[Tensor, Tensor]
"""Each is (planes, ky, kx): for ky from 0 up, and for ky below 0. An FFT holds those last."""


@dataclass(frozen=True)
class CellFilter:
    """Turns a cell's pixels into ``Planes``, stacked."""

    geometry: CellGeometry
    _deconvolve: Spectra
    _addition: Spectra | None
    noise_spectrum: Tensor  # of the deconvolved image, for pixels of unit variance

    @classmethod
    def each(
        cls,
        geometry: CellGeometry,
        psfs: Tensor,
        correlation: Tensor | None = None,
        offset: Sequence[float] = (0, 0),
    ) -> list["CellFilter"]:
        """One for each of ``psfs``, (n, py, px).

        ``correlation`` is that of the pixel noise, as ``PreparedNoise`` takes it. The image is also
        moved by ``offset``, which is (x, y) in pixels.
        """
        fourier = geometry.fourier
        transfer = psf_transfer(psfs.float(), fourier)
        if any(offset):
            x, y = (torch.full((len(psfs),), -each * geometry.pixel_scale) for each in offset)
            fourier.shift(transfer, y, x)
        power = 1 / (transfer.real**2 + transfer.imag**2 + (geometry.gaussian / MAX_GAIN) ** 2)
        gain = transfer.conj() * power
        if correlation is not None:
            power = power * fourier.spectrum(correlation.float()[None]).real.clamp(min=0)
        return cls._with_noise(geometry, gain, power)

    @classmethod
    def of_deconvolved(cls, geometry: CellGeometry, power: Tensor) -> "CellFilter":
        """For an image that is deconvolved already, and whose noise has this spectrum."""
        return cls._with_noise(geometry, torch.ones_like(power), power)[0]

    @classmethod
    def _with_noise(cls, geometry: CellGeometry, gain: Tensor, power: Tensor) -> list["CellFilter"]:
        """As for stamps, just enough noise is added to make it the same for e1 and e2."""
        deconvolve = _spectra(gain, geometry.kernels)
        symmetric = geometry.symmetric(power)
        missing = symmetric - power
        added, whole = (
            (each * geometry.noise_weight).sum((0, 1, 3)) for each in (missing, symmetric)
        )
        needed = (added > MIN_ANISOTROPY * whole).tolist()
        kernels = geometry.kernels[:1] if geometry.lean else geometry.kernels
        return [
            cls(geometry, of_data, of_addition if is_needed else None, own)
            for of_data, of_addition, is_needed, own in zip(
                deconvolve,
                _spectra(missing.sqrt(), kernels),
                needed,
                power.split(1, 2),
                strict=True,
            )
        ]

    @property
    def is_symmetric(self) -> bool:
        return self._addition is None

    def __call__(self, pixels: Tensor) -> Tensor:
        """(..., size, size) -> (..., planes, grid, grid)."""
        return self.of_modes(torch.fft.rfft2(pixels))

    def of_modes(self, modes: Tensor) -> Tensor:
        """Likewise from their real FFT, which need hold only the waves that the taper passes."""
        return self._filtered(modes, self._deconvolve)

    def addition(self, white: Tensor) -> Tensor:
        """The planes of the noise that makes the image's symmetric, from white noise of its
        level."""
        assert self._addition is not None
        return self._filtered(torch.fft.rfft2(white), self._addition)

    def _filtered(self, modes: Tensor, spectra: Spectra) -> Tensor:
        grid, (plus, minus) = self.geometry.grid_size, spectra
        if grid <= CACHED_SIDE:
            return self._planes(modes[..., None, :, :], plus, minus)
        planes = modes.real.new_empty(*modes.shape[:-2], len(plus), grid, grid)
        for image in itertools.product(*map(range, modes.shape[:-2])):
            for plane, into in enumerate(planes[image]):
                into.copy_(self._planes(modes[image], plus[plane], minus[plane]))
        return planes

    def _planes(self, modes: Tensor, plus: Tensor, minus: Tensor) -> Tensor:
        count, grid = self.geometry.fourier.count, self.geometry.grid_size
        out = modes.new_zeros(*modes.shape[:-3], *plus.shape[:-2], grid, grid // 2 + 1)
        torch.mul(modes[..., :count, :count], plus, out=out[..., :count, :count])
        torch.mul(modes[..., 1 - count :, :count], minus, out=out[..., 1 - count :, :count])
        return torch.fft.irfft2(out, (grid, grid))


def _spectra(gain: Tensor, kernels: Tensor) -> list[Spectra]:
    """For each PSF, its ``gain`` times each kernel."""
    plus, minus = (gain * kernels).movedim(3, 0).unbind(2)
    return list(zip(plus, minus[:, :, 1:].flip(2), strict=True))
