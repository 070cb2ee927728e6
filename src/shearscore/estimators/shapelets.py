"""Polar shapelet modes of the view, and the flux, size and signal-to-noise ratio that they give."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from scipy.signal import convolve2d
from scipy.special import eval_genlaguerre, genlaguerre
from torch import Tensor, nn

from shearscore.calibrate.preparation import Preparation
from shearscore.calibrate.response import Measured

MODES = (
    *("m00", "m11c", "m11s", "m20", "m22c", "m22s"),
    *("m31c", "m31s", "m33c", "m33s", "m40", "m42c", "m42s", "m44c", "m44s"),
)
"""Modes by radial order, a digit of spin, and cosine or sine part."""


class Shapelets(nn.Module):
    """The view (n, view, view) -> ``modes`` (n, len(modes)), in AnaCal's normalisation.

    The shapelet scale is sqrt(2) times the preparation's smoothing. m00 is the surface brightness
    at the centroid, after smoothing on that scale.
    """

    kernels: Tensor

    def __init__(self, preparation: Preparation, modes: Sequence[str] = MODES) -> None:
        super().__init__()
        self.modes, self.smoothing = tuple(modes), preparation.smoothing
        self.orders = [_order_and_spin(mode)[0] for mode in modes]
        self.order = max(self.orders)
        kernels = np.stack([_kernel(mode, preparation).ravel() for mode in modes], 1)
        self.register_buffer("kernels", torch.from_numpy(kernels).float(), persistent=False)

    def forward(self, view: Tensor) -> Tensor:
        return view.flatten(1) @ self.kernels


class Photometry:
    """Spin-0 measurements under a Gaussian weight of the shapelet scale, after deconvolution."""

    NAMES = ("flux", "size", "snr")
    MODES = ("m00", "m20")

    def __init__(self, preparation: Preparation) -> None:
        self.variance = 2 * preparation.smoothing**2
        self.area = 2 * math.pi * self.variance

    def of_modes(self, modes: Measured, noise_level: Tensor) -> Measured:
        """From m00 and m20, with sigma the shapelet scale and N the noise in m00:

            flux = 2 pi sigma^2 m00, which is the whole flux of a point
            size = sigma^2 (m00 + m20) m00 / (m00^2 + N^2), the mean r^2
            snr  = m00 / N

        A plain ratio for the size would have a pole where noise cancels the flux.
        """
        (m00, m20), (dm00, dm20) = modes.value.split(1, 1), modes.response.unbind(1)
        noise = noise_level[:, :1]
        moment, dmoment = self.variance * (m00 + m20), self.variance * (dm00 + dm20)
        norm = m00**2 + noise**2
        size = moment * m00 / norm
        dsize = dmoment * m00 / norm + moment * dm00 * (noise**2 - m00**2) / norm / norm
        snr = torch.where(noise > 0, m00 / noise, math.inf)
        dsnr = torch.where(noise > 0, dm00 / noise, 0)
        return Measured(
            torch.cat([self.area * m00, size, snr], 1),
            torch.stack([self.area * dm00, dsize, dsnr], 1),
        )


def modes_of_derivatives(derivatives: Tensor, modes: tuple[str, ...]) -> Tensor:
    """(..., a, b) -> (..., len(modes)), from D[a, b] = sigma^(a+b) dx^a dy^b S.

    S is the deconvolved image, smoothed to the shapelet scale sigma.
    """
    size = derivatives.shape[-1]
    return derivatives.flatten(-2) @ mode_matrix(modes, size).to(derivatives)


@cache
@torch.inference_mode(False)
def mode_matrix(modes: tuple[str, ...], size: int) -> Tensor:
    """The flattened D, of this ``size`` along each axis -> ``modes``."""
    return torch.from_numpy(np.stack([_coefficients(mode, size).ravel() for mode in modes], 1))


def _coefficients(mode: str, size: int) -> np.ndarray:
    """Of D[a, b] in ``mode``: (size, size).

    In Fourier space, with k in units of 1 / sigma, a mode is S times the polynomial
    i^order norm (kx + i ky)^spin L(k^2), and D[a, b] is S times (i kx)^a (i ky)^b.
    """
    order, spin = _order_and_spin(mode)
    radial = (order - spin) // 2
    k_squared, k_complex = [[0, 0, 1], [0, 0, 0], [1, 0, 0]], [[0, 1j], [1, 0]]
    polynomial = np.zeros((size, size), complex)  # by the powers of kx and ky
    for coefficient in genlaguerre(radial, spin).coefficients:  # Horner's rule
        polynomial = convolve2d(polynomial, k_squared)[:size, :size]
        polynomial[0, 0] += coefficient
    for _ in range(spin):
        polynomial = convolve2d(polynomial, k_complex)[:size, :size]
    part = polynomial.imag if mode.endswith("s") else polynomial.real
    return _norm(radial, spin) * part * (1j ** (order - np.indices(part.shape).sum(0))).real


def _order_and_spin(mode: str) -> tuple[int, int]:
    digits = mode.strip("mcs")
    return int(digits[:-1]), int(digits[-1])


def _norm(radial: int, spin: int) -> float:
    return (-1) ** radial * math.sqrt(math.factorial(radial) / math.factorial(radial + spin))


@cache
def _kernel(mode: str, preparation: Preparation) -> np.ndarray:
    """The weights on the view that give ``mode``: (view, view).

    A shapelet is its own Fourier transform, up to i^order. The view already holds half of its
    Gaussian, so the kernel is the inverse transform of the rest, taken by quadrature.
    """
    order, spin = _order_and_spin(mode)
    radial = (order - spin) // 2
    scale = math.sqrt(2) * preparation.smoothing
    k, step = np.linspace(-12 / scale, 12 / scale, 193, retstep=True)
    complex_k = scale * (k + 1j * k[:, None])
    rho2 = np.abs(complex_k) ** 2
    angular = (complex_k**spin).imag if mode.endswith("s") else (complex_k**spin).real
    transform = (
        _norm(radial, spin) * angular * eval_genlaguerre(radial, spin, rho2) * np.exp(-rho2 / 4)
    )
    waves = np.exp(1j * np.outer(preparation.view().numpy(), k)) * step / (2 * math.pi)
    return ((-1j) ** order * waves @ transform @ waves.T).real * preparation.view_scale**2
