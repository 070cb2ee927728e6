"""Replace the PSF with a round Gaussian, and give the result's derivatives with respect to shear.

For an image J smoothed by a Gaussian of width s, shear acts linearly:

    dJ/dg1 = -s^2 (dxx - dyy) J - (x dx - y dy) J
    dJ/dg2 = -2 s^2 dxy J       - (y dx + x dy) J

An error in the PSF's ellipticity, as ``tangents`` defines it, gives

    dJ/dq1 = -(dxx - dyy) J / 2        dJ/dq2 = -dxy J

Every term is a product of one operator in x and one in y, so J and its tangents come from the
stamp's Fourier modes by matrix products, on any grid and from any pixel scale.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.calibrate.modes import STAMP_AXIS, Filter, FourierGrid
from shearscore.calibrate.precision import full_precision
from shearscore.calibrate.preparation import Preparation, centred_coordinates
from shearscore.calibrate.tangents import COMPONENTS, SHEAR, Cause, Tangents
from shearscore.calibrate.taper import taper, taper_end
from shearscore.errors import InputError

MIN_NYQUIST = 3.7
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


class Operators(NamedTuple):
    """Matrices along one axis, from modes to the grid. d is the derivative along that axis."""

    plain: Tensor  # 1
    slope: Tensor  # d
    lever: Tensor  # s^2 d + x
    stretch: Tensor  # (s^2 d + x) d
    curvature: Tensor  # d d


Term = tuple[Tensor, Tensor]
"""An operator in y, and one in x."""


def tangent_terms(cause: Cause, y: Operators, x: Operators) -> tuple[list[Term], list[Term]]:
    """The terms whose sums are the two components of a tangent, by the equations above."""
    if cause == Cause.SHEAR:
        first = [(y.plain, -x.stretch), (y.stretch, x.plain)]
        return first, [(y.slope, -x.lever), (y.lever, -x.slope)]
    return [(y.plain, -x.curvature / 2), (y.curvature, x.plain / 2)], [(y.slope, -x.slope)]


class Deconvolver:
    """Prepares images of one ``shape`` that share ``psf``: (1 or n, py, px)."""

    @full_precision()
    def __init__(
        self, preparation: Preparation, psf: Tensor, pixel_scale: float, shape: Sequence[int]
    ) -> None:
        smoothing = preparation.smoothing
        coarsest = math.pi * smoothing / MIN_NYQUIST
        if pixel_scale > coarsest:
            raise InputError(
                f'pixel_scale is {pixel_scale:g}", too coarse for a smoothing of {smoothing:.3g}"; '
                f'use pixels of at most {coarsest:.3g}", or an estimator with a wider smoothing'
            )
        self.preparation, self.psf = preparation, psf
        size = max(*shape, math.ceil(preparation.grid_size * preparation.grid_scale / pixel_scale))
        self.fourier, self._kernel, self.edge, self.in_y, self.in_x = _plan(
            preparation, size, pixel_scale, psf.device, psf.dtype
        )
        self.transfer = psf_transfer(psf, self.fourier)

        gain = torch.where(self._kernel > 0, self._kernel / _abs2(self.transfer), 0)
        self.gain_squared = gain * self._kernel
        """The spectrum by which deconvolving multiplies the power of noise."""
        self.filter = Filter(self.transfer.conj() * gain)

    @cached_property
    def amplification(self) -> Tensor:
        """The largest factor on any mode, for each PSF: (1 or n,). Infinite for an invalid PSF."""
        largest = self.gain_squared.amax((0, 1)).amax(1)
        return largest.nan_to_num(math.inf, math.inf).sqrt()

    @full_precision()
    def modes(self, images: Tensor) -> Tensor:
        """(n, ny, nx) -> the modes of the deconvolved and smoothed images."""
        return self.filter(self.fourier.transform(images))

    @full_precision()
    def prepare(
        self, value_image: Tensor, *tangent_images: Tensor, tangents: Tangents = (SHEAR,)
    ) -> Prepared:
        """The pixels of the modes ``value_image``, and ``tangents`` if their images are given."""
        count, grid = value_image.shape[STAMP_AXIS], self.preparation.grid_size
        y, x, width = self.in_y, self.in_x, 2 * self.fourier.count
        tangents = tangents if tangent_images else ()
        out = y.plain.new_empty(1 + COMPONENTS * len(tangents), grid * count, grid)

        def in_y(operator: Tensor, modes: Tensor) -> Tensor:
            flat = torch.view_as_real(modes).reshape(width, count * width)
            return (operator @ flat).view(grid * count, width)

        torch.mm(in_y(y.plain, value_image), x.plain, out=out[0])
        sums = [
            (tangent_images[image], terms)
            for cause, image in tangents
            for terms in tangent_terms(cause, y, x)
        ]
        for total, (modes, ((of_y, of_x), *others)) in zip(out[1:], sums, strict=True):
            torch.mm(in_y(of_y, modes), of_x, out=total)
            for of_y, of_x in others:
                total.addmm_(in_y(of_y, modes), of_x)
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
) -> tuple[FourierGrid, Tensor, Tensor, Operators, Operators]:
    """All that does not depend on the PSF: the modes, the kernel, the spectrum that turns J into
    the edge image of ``taper``, and the operators in y and x."""
    smoothing, limit = preparation.smoothing, preparation.max_wavenumber
    if preparation.tapered:
        limit = taper_end(smoothing, pixel_scale)
    # Nyquist's own mode is left out: it has no mirror image, so it would break the symmetry.
    count = 1 + min(int(limit * size * pixel_scale / (2 * math.pi)), (size - 1) // 2)
    fourier = FourierGrid(size, pixel_scale, count, torch.empty(0, device=device, dtype=dtype))
    band, edge = fourier.k2 <= limit**2, torch.zeros_like(fourier.k2)
    if preparation.tapered:
        band, edge = taper(fourier.k2, smoothing, pixel_scale)
        edge = torch.where(band > 0, edge / band, 0)
    kernel = torch.exp(-0.5 * smoothing**2 * fourier.k2) * band
    x, slope = preparation.grid()[:, None], 1j * fourier.k
    plain = torch.exp(slope * x) * fourier.multiplicity / (size * pixel_scale)
    lever = smoothing**2 * slope + x
    waves = torch.stack(
        [plain, slope * plain, lever * plain, lever * slope * plain, slope**2 * plain]
    )  # (operators, grid, K)
    in_y = torch.cat([waves.real, waves.imag], 2)
    in_x = torch.stack([waves.real, -waves.imag], 3).flatten(2).mT.contiguous()
    cast = fourier.cast
    return fourier, cast(kernel), cast(edge), Operators(*cast(in_y)), Operators(*cast(in_x))


def psf_transfer(psf: Tensor, fourier: FourierGrid) -> Tensor:
    """The spectrum of the unit-flux PSF about its own centre."""
    flux = psf.sum((1, 2))
    psf = psf / torch.where(flux > 0, flux, math.nan)[:, None, None]
    # Squaring keeps the wings, which the image's edge cuts unevenly, out of the centre.
    weight = psf**2
    y, x = (
        profile
        @ fourier.cast(centred_coordinates(profile.shape[1], fourier.pixel_scale))
        / profile.sum(1)
        for profile in (weight.sum(2), weight.sum(1))
    )
    return fourier.shift(fourier.spectrum(psf), -y, -x)


def psf_centre(picture: NDArray) -> NDArray:
    """The (y, x) that ``psf_transfer`` takes for the centre, in pixels from the first."""
    return np.tensordot(np.indices(picture.shape), picture**2 / np.sum(picture**2))


def _abs2(spectrum: Tensor) -> Tensor:
    return torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)
