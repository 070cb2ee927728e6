"""Replace the PSF with a round Gaussian, and give the result's derivatives with respect to shear.

For an image J smoothed by a Gaussian of width s, shear acts linearly:

    dJ/dg1 = -s^2 (dxx - dyy) J - (x dx - y dy) J
    dJ/dg2 = -2 s^2 dxy J       - (y dx + x dy) J

Every term is a product of one operator in x and one in y, so J and both tangents come from the
stamp's Fourier modes by matrix products, on any grid and from any pixel scale.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from shearscore.calibrate.modes import Band, Filter
from shearscore.calibrate.precision import full_precision
from shearscore.calibrate.preparation import Preparation, centred_coordinates
from shearscore.errors import InputError

MIN_BAND = 3.7
"""The least Nyquist wavenumber, times the smoothing width. The kernel is 1e-3 there."""
MAX_AMPLIFICATION = 30.0
"""The most that any Fourier mode may be amplified. LSST's PSF needs 1.6."""


@dataclass(frozen=True)
class Prepared:
    """Surface brightness in counts per square arcsec, on the prepared grid or in the view."""

    stack: Tensor  # (n, 1 + directions, size, size): the pixels, then their tangents

    @classmethod
    def of(cls, pixels: Tensor, tangents: Tensor) -> "Prepared":
        return cls(torch.cat([pixels[:, None], tangents], 1))

    @property
    def pixels(self) -> Tensor:
        return self.stack[:, 0]

    @property
    def tangents(self) -> Tensor:
        return self.stack[:, 1:]


class Deconvolver:
    """Prepares images of one ``shape`` that share ``psf``: (1 or n, py, px)."""

    @full_precision()
    def __init__(
        self, preparation: Preparation, psf: Tensor, pixel_scale: float, shape: Sequence[int]
    ) -> None:
        smoothing = preparation.smoothing
        coarsest = math.pi * smoothing / MIN_BAND
        if pixel_scale > coarsest:
            raise InputError(
                f'pixel_scale is {pixel_scale:g}", too coarse for a smoothing of {smoothing:.3g}"; '
                f'use pixels of at most {coarsest:.3g}", or an estimator with a wider smoothing'
            )
        self.preparation = preparation
        size = max(*shape, math.ceil(preparation.grid_size * preparation.grid_scale / pixel_scale))
        self.band, self._kernel, self._y, self._x = _plan(
            preparation, size, pixel_scale, psf.device, psf.dtype
        )
        self.transfer = _psf_transfer(psf, self.band)

        gain = torch.where(self._kernel > 0, self._kernel / _abs2(self.transfer), 0)
        self.gain_squared = gain * self._kernel
        """The spectrum by which deconvolving multiplies the power of noise."""
        self._filter = Filter(self.transfer.conj() * gain)

    @cached_property
    def amplification(self) -> Tensor:
        """The largest factor on any mode, for each PSF: (1 or n,). Infinite for an invalid PSF."""
        largest = self.gain_squared.amax((0, 1)).amax(1)
        return largest.nan_to_num(math.inf, math.inf).sqrt()

    @full_precision()
    def modes(self, images: Tensor) -> Tensor:
        """(n, ny, nx) -> the modes of the deconvolved and smoothed images."""
        return self._filter(self.band.transform(images))

    @full_precision()
    def prepare(self, at: Tensor, *along: Tensor, axes: Sequence[int] = (0, 1)) -> Prepared:
        """The pixels of the modes ``at``, and the tangents of each of ``along`` for ``axes``."""
        count, grid, width = at.shape[2], self.preparation.grid_size, 2 * self.band.count
        out = self._y.new_empty(1 + len(along) * len(axes), grid * count, grid)

        def rows(operators: Tensor, modes: Tensor) -> Tensor:
            flat = torch.view_as_real(modes).reshape(width, count * width)
            return (operators.flatten(0, 1) @ flat).view(len(operators), grid * count, width)

        x_plain, x_slope, x_lever, x_stretch = self._x
        torch.mm(rows(self._y[:1], at)[0], x_plain, out=out[0])
        # Along g1: stretch(y) plain(x) - plain(y) stretch(x). Along g2: -slope lever - lever slope.
        pairs = ((self._y[::3], -x_stretch, x_plain), (self._y[1:3], -x_lever, -x_slope))
        targets = iter(out[1:])
        for modes in along:
            for operators, first, second in (pairs[axis] for axis in axes):
                parts = rows(operators, modes)
                torch.mm(parts[0], first, out=next(targets)).addmm_(parts[1], second)
        return Prepared(out.view(len(out), grid, count, grid).permute(2, 0, 1, 3))

    def pixels(self, images: Tensor) -> Tensor:
        """(n, ny, nx) -> (n, grid, grid), for when no response is wanted."""
        return self.prepare(self.modes(images)).pixels

    def __call__(self, images: Tensor) -> Prepared:
        modes = self.modes(images)
        return self.prepare(modes, modes)


def unusable_psf(amplification: float, preparation: Preparation) -> str:
    if not math.isfinite(amplification):
        return "the PSF cannot be deconvolved; give finite pixels with a positive sum, and no holes"
    return (
        f"the PSF is too wide, or cut too tightly, for a smoothing of "
        f'{preparation.smoothing:.3g}": deconvolving it amplifies the noise '
        f"{amplification:.3g} times, and the limit is {MAX_AMPLIFICATION:g}; check the pixel "
        "scale, or use a larger PSF image or an estimator with a wider smoothing"
    )


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _plan(
    preparation: Preparation,
    size: int,
    pixel_scale: float,
    device: torch.device,
    dtype: torch.dtype,
) -> tuple[Band, Tensor, Tensor, Tensor]:
    """All that does not depend on the PSF: the band, the kernel, and the operators in y and x."""
    limit = preparation.max_wavenumber
    # Nyquist's own mode is left out: it has no mirror image, so it would break the symmetry.
    count = 1 + min(int(limit * size * pixel_scale / (2 * math.pi)), (size - 1) // 2)
    band = Band(size, pixel_scale, count, torch.empty(0, device=device, dtype=dtype))
    kernel = torch.exp(-0.5 * preparation.smoothing**2 * band.k2) * (band.k2 <= limit**2)
    # Along one axis, from modes to the grid: 1, d, s^2 d + x, (s^2 d + x) d. (4, grid, K)
    x, slope = preparation.grid()[:, None], 1j * band.k
    plain = torch.exp(slope * x) * band.multiplicity / (size * pixel_scale)
    lever = preparation.smoothing**2 * slope + x
    waves = torch.stack([plain, slope * plain, lever * plain, lever * slope * plain])
    in_y = torch.cat([waves.real, waves.imag], 2)
    in_x = torch.stack([waves.real, -waves.imag], 3).flatten(2).mT.contiguous()
    return band, *map(band.cast, (kernel, in_y, in_x))  # type: ignore[return-value]


def _psf_transfer(psf: Tensor, band: Band) -> Tensor:
    """The spectrum of the unit-flux PSF about its own centre."""
    flux = psf.sum((1, 2))
    psf = psf / torch.where(flux > 0, flux, math.nan)[:, None, None]
    # Squaring keeps the wings, which the image's edge cuts unevenly, out of the centre.
    weight = psf**2
    y, x = (
        profile
        @ band.cast(centred_coordinates(profile.shape[1], band.pixel_scale))
        / profile.sum(1)
        for profile in (weight.sum(2), weight.sum(1))
    )
    return band.shift(band.spectrum(psf), -y, -x)


def _abs2(spectrum: Tensor) -> Tensor:
    return torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)
