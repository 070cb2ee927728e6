"""The stars' pixels, compared in Fourier space with a model of each, without their neighbours."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from shearscore.images.image import Image
from shearscore.images.overview import Overview
from shearscore.psf.profile import FourierSquare, fading
from shearscore.psf.stars import Stars

WINDOW = (0.6, 0.95)
"""In half sides: between these radii the residuals fade out."""
CORE, OUTSKIRTS = (1.5, 3.0), (4.0, 7.0)
"""In sigma: nothing is masked within the first, and the sky is taken from beyond the second."""
NEIGHBOUR_SNR, NEIGHBOUR_SHARE = 4.0, 0.8
"""A smoothed residual is a neighbour's if it passes this many times its noise, plus this share of
the star's own light there. It is masked in part from half of that."""
CONFUSION = 3.0
"""Faint galaxies add noise to a star's longest waves: about this many times that of the pixels."""


def without_flux_and_centre(
    square: FourierSquare, left: NDArray, transfer: NDArray, weights: NDArray
) -> tuple[NDArray, NDArray]:
    """The residuals that would be left by the best flux and centre, and for each star the share by
    which its flux changes, and its step along x and y: (n, 3)."""
    steps, along = [], weights * transfer.conj()
    power, overlap = (along * transfer).real, along * left
    steps.append((overlap.real.sum((1, 2)) / power.sum((1, 2))).clip(-0.5, 1))
    for k in (square.k.real.astype(np.float32), square.k.imag.astype(np.float32)):
        steps.append((-(overlap.imag * k).sum((1, 2)) / (power * k**2).sum((1, 2))).clip(-0.5, 0.5))
    found = np.column_stack(steps)
    moved = square.phase(-found[:, 1:]) / (1 + found[:, :1, None]).astype(np.float32)
    return (left + transfer) * moved - transfer, found


class StarImages:
    """Each star's flux, centre and sky are fitted here, for whatever PSF it is compared with."""

    def __init__(self, image: Image, overview: Overview, stars: Stars, square: FourierSquare):
        self.square, sources, side = square, stars.sources, square.side
        places = np.column_stack([sources.x, sources.y])
        corners = np.round(places).astype(int) - side // 2
        self._pixels = np.zeros((len(places), side, side), np.float32)
        self._usable = np.zeros_like(self._pixels)
        for pixels, usable, (x, y) in zip(
            self._pixels, self._usable, corners.tolist(), strict=True
        ):
            patch = image.read(slice(max(y, 0), y + side), slice(max(x, 0), x + side))
            (ny, nx), row, column = patch.bad.shape, max(-y, 0), max(-x, 0)
            inside = slice(row, row + ny), slice(column, column + nx)
            pixels[inside], usable[inside] = np.where(patch.bad, 0, patch.pixels), ~patch.bad
        self._usable *= fading(square.radius, *WINDOW).astype(np.float32)
        self._centre, self.flux = places - corners, sources.flux.copy()
        self._sky = overview.at(overview.level, sources.x, sources.y).astype(np.float32)
        self._sigma = sigma = stars.sigma
        self._power: NDArray | None = None
        self._smoothing = np.exp(-0.5 * (sigma * np.abs(square.k)) ** 2).astype(np.float32)
        self._noise = (sources.flux / sources.snr / (4 * np.pi * sigma**2)).astype(np.float32)
        self._weight, radius = self._usable, square.radius * side / 2 / sigma
        self._core, self._outskirts = (
            each.astype(np.float32)
            for each in (fading(radius, *CORE), 1 - fading(radius, *OUTSKIRTS))
        )

    def weights(self, transfer: NDArray) -> NDArray:
        """Of each mode of a residual, under a PSF like this one."""
        power = 1 + CONFUSION * np.abs(transfer) ** 2 if self._power is None else self._power
        return self.square.multiplicity / power

    @property
    def coverage(self) -> NDArray:
        """The share of the noise's power that each star's window and mask let through."""
        return np.square(self._weight).mean((1, 2)).clip(1e-3)

    def learn_noise(self, left: NDArray, weight: NDArray) -> None:
        """Take the noise's spectrum from the residuals ``left``, each under a ``weight``."""
        square = self.square
        ring = np.rint(np.abs(square.k) * square.side / (2 * np.pi)).astype(int).ravel()
        power = np.tensordot(weight, np.abs(left) ** 2, 1).ravel()
        by_ring = np.bincount(ring, power) / np.bincount(ring)
        by_ring[0] = by_ring[1]
        by_ring = np.exp(ndimage.uniform_filter1d(np.log(by_ring.clip(1e-300)), 3, mode="nearest"))
        # Resampling can leave the shortest waves with no noise, and no signal either.
        by_ring = by_ring / np.median(by_ring[: square.side // 3])
        self._power = by_ring.clip(0.5)[ring].reshape(square.k.shape)

    def compared(self, transfer: NDArray, rounds: int = 1, find_neighbours: bool = True) -> NDArray:
        """The transforms of the stars, each about its centre and over its flux, less the PSF's
        ``transfer``: (n, ky, kx). Masked pixels are taken to be as the model has them."""
        square = self.square
        weights = self.weights(np.abs(transfer).mean(0)).astype(np.float32)
        for _ in range(rounds):
            placed = square.phase(self._centre) * self.flux.astype(np.float32)[:, None, None]
            model = fft.irfft2(transfer * placed)
            residual = self._pixels - model - self._sky[:, None, None]
            if find_neighbours:
                self._weight = self._usable * self._clear(residual, transfer * placed)
            of_sky = self._weight * self._outskirts
            level = (of_sky * residual).sum((1, 2)) / of_sky.sum((1, 2)).clip(1)
            self._sky += level
            left = fft.rfft2(self._weight * (residual - level[:, None, None])) / placed
            left, steps = without_flux_and_centre(square, left, transfer, weights)
            self.flux *= 1 + steps[:, 0]
            self._centre += steps[:, 1:]
        return left

    def _clear(self, residual: NDArray, model: NDArray) -> NDArray:
        """1 where there is no neighbour. It falls smoothly, so that the fit never jumps."""
        excess = fft.irfft2(fft.rfft2(residual * (self._usable > 0)) * self._smoothing)
        # An error of the model is mostly the same on opposite sides, and a neighbour is not.
        opposite = np.roll(excess[:, ::-1, ::-1], 1, (1, 2)).clip(0)
        excess, own = excess - opposite, fft.irfft2(model * self._smoothing).clip(0) + opposite
        height = excess / (NEIGHBOUR_SNR * self._noise[:, None, None] + NEIGHBOUR_SHARE * own)
        reach = 2 * round(self._sigma) + 1
        clear = ndimage.minimum_filter(fading(height, 0.5, 1), (1, reach, reach))
        return np.maximum(clear, self._core)
