"""A PSF as a smooth logarithm of its Fourier transform T.

With kappa the wavenumber times the PSF's width sigma, and phi its direction,

    ln T = ln T0(k) + sum of a[j] i^(m mod 2) envelope_m(kappa) bump_j(kappa) cos or sin(m phi)

T0 is a Moffat profile of index 2.5 under the pixel's response, and the bumps are Gaussians in
asinh(kappa). The logarithm of any usual PSF is nearly a power of k, and a dilation or a shear adds
to it. Such a T has no zeros, so it can always be deconvolved, and its wings end smoothly.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from shearscore.psf.compact_sources import FWHM_PER_SIGMA

# Saved PSFs depend on these constants.
HARMONICS = {0: (9, 0.5), 1: (4, 0.1), 2: (6, 0.2), 3: (4, 0.1), 4: (5, 0.1), 6: (2, 0.03)}
"""For each m: the number of bumps, and the prior on each of their coefficients."""
LAST_BUMP = 3.0
MOFFAT_RADIUS = 1.75
"""Its core radius, in sigma."""
SIDE_FWHM, SIDES = 16, (32, 192)
"""The side of the PSF's picture in FWHM, and its limits in pixels."""
FADING = 0.25
"""The picture falls to 0 over this share of its radius."""


@dataclass(frozen=True)
class FourierSquare:
    """The modes of a real FFT of ``side`` pixels, which is even. Wavenumbers are per pixel."""

    side: int

    @classmethod
    def for_fwhm(cls, fwhm: float) -> "FourierSquare":
        side = np.clip(SIDE_FWHM * fwhm, *SIDES)
        return cls(16 * round(side / 16))

    @cached_property
    def k(self) -> NDArray:
        """kx + i ky: (side, side / 2 + 1)."""
        return 2 * np.pi * (fft.rfftfreq(self.side) + 1j * fft.fftfreq(self.side)[:, None])

    @cached_property
    def multiplicity(self) -> NDArray:
        """A mode stands for its mirror image too. Those at Nyquist's limit have none, and 0."""
        k = self.k
        return np.where(k.real > 0, 2.0, 1.0) * (np.maximum(k.real, abs(k.imag)) < np.pi - 1e-9)

    @cached_property
    def radius(self) -> NDArray:
        """Of each pixel from the one at side / 2, in units of side / 2."""
        return np.hypot(*np.indices((self.side,) * 2) / (self.side / 2) - 1)

    def phase(self, centre: NDArray) -> NDArray:
        """That of points at these (x, y), (n, 2): (n, ky, kx)."""
        x, y = centre.T[..., None]
        in_x, in_y = np.exp(-1j * x * self.k[0].real), np.exp(-1j * y * self.k[:, 0].imag)
        return in_y.astype(np.complex64)[:, :, None] * in_x.astype(np.complex64)[:, None]

    def transfer(self, picture: NDArray) -> NDArray:
        """The transform of a PSF's picture, of any size, about its centre and for a flux of 1."""
        weight = picture**2 / (picture**2).sum()
        y, x = (np.arange(n) for n in picture.shape)
        in_y = np.exp(-1j * np.outer(self.k[:, 0].imag, y - y @ weight.sum(1)))
        in_x = np.exp(-1j * np.outer(x - x @ weight.sum(0), self.k[0].real))
        return in_y @ (picture / picture.sum()) @ in_x


def dilation(k: NDArray, size: NDArray, weight: NDArray) -> NDArray:
    """k d(ln T)/dk, which is how ln T changes as the PSF grows, from |T| = ``size`` at each |k|."""
    curve = np.polyfit(k, np.log(size.clip(1e-12)), 4, w=np.sqrt(weight))
    return k * np.polyval(np.polyder(curve), k)


def fading(radius: NDArray, start: float, end: float) -> NDArray:
    """From 1 at ``start`` to 0 at ``end``, with a continuous slope."""
    t = ((end - radius) / (end - start)).clip(0, 1)
    return t * t * (3 - 2 * t)


@dataclass(frozen=True)
class Profile:
    sigma: float  # in pixels

    @cached_property
    def square(self) -> FourierSquare:
        return FourierSquare.for_fwhm(FWHM_PER_SIGMA * self.sigma)

    @cached_property
    def priors(self) -> NDArray:
        return np.array([HARMONICS[m][1] for m, *_ in _terms()])

    @cached_property
    def is_odd(self) -> NDArray:
        """Whether each term is imaginary. Those make a PSF lopsided."""
        return np.array([m % 2 == 1 for m, *_ in _terms()])

    @cached_property
    def basis(self) -> NDArray:
        """The terms at each mode, without their factor of i: (terms, modes)."""
        k = self.square.k.ravel()
        kappa, phi = self.sigma * np.abs(k), np.angle(k)
        place, terms = np.arcsinh(kappa), []
        for m, number, turn in _terms():
            power = {0: 2, 1: 3}.get(m, m)
            envelope = kappa**power / (1 + kappa**2) ** ((power - 1) / 2)
            spacing = LAST_BUMP / (HARMONICS[m][0] - 1)
            bump = np.exp(-0.5 * ((place / spacing - number) / 1.1) ** 2)
            terms.append(envelope * bump * np.cos(m * phi - turn))
        # The odd terms lose the part that would only move the PSF.
        basis, weight = np.array(terms), self.square.multiplicity.ravel() * np.exp(2 * self._base)
        for shift in (k.real, k.imag):
            along = basis[self.is_odd] @ (weight * shift) / (weight @ shift**2)
            basis[self.is_odd] -= along[:, None] * shift
        return basis

    @cached_property
    def _base(self) -> NDArray:
        k = self.square.k.ravel()
        x = MOFFAT_RADIUS * self.sigma * np.abs(k)
        return np.log((1 + x) * np.sinc(k.real / (2 * np.pi)) * np.sinc(k.imag / (2 * np.pi))) - x

    def transfer(self, coefficients: NDArray) -> NDArray:
        """(n, terms) -> (n, ky, kx)."""
        odd = self.is_odd
        size = (self._base + coefficients[:, ~odd] @ self.basis[~odd]).astype(np.float32)
        phase = (coefficients[:, odd] @ self.basis[odd]).astype(np.float32)
        size = np.exp(size.clip(-30, 1))
        transfer = size * np.cos(phase) + 1j * (size * np.sin(phase))
        return transfer.reshape(len(coefficients), *self.square.k.shape)

    def picture(self, coefficients: NDArray) -> NDArray:
        """With a flux of 1, and centred on the middle pixel of an odd side."""
        square = self.square
        picture = fft.fftshift(fft.irfft2(self.transfer(coefficients[None])[0]))
        picture = (picture * fading(square.radius, 1 - FADING, 1))[1:, 1:].astype(float)
        return picture / picture.sum()


def sharp_picture(sigma: float) -> NDArray:
    """The profile T0 of a star of this width, in pixels. Few PSFs have a sharper core."""
    profile = Profile(sigma)
    return profile.picture(np.zeros(len(profile.priors)))


def _terms() -> list[tuple[int, int, float]]:
    """Each one's m, the number of its bump, and 0 for a cosine or pi / 2 for a sine."""
    return [
        (m, number, turn)
        for m, (count, _) in HARMONICS.items()
        for turn in (0, math.pi / 2)[: 1 + (m > 0)]
        for number in range(count)
    ]
