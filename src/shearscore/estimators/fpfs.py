"""FPFS: polar shapelet modes of the deconvolved galaxy, and the ellipticity made from them."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from scipy.special import eval_genlaguerre
from torch import Tensor, nn

from shearscore.calibrate.noise import NoiseCorrection
from shearscore.calibrate.preparation import Preparation
from shearscore.estimators.estimator import Estimator
from shearscore.estimators.network import Network

MODES = (
    *("m00", "m11c", "m11s", "m20", "m22c", "m22s"),
    *("m31c", "m31s", "m33c", "m33s", "m40", "m42c", "m42s", "m44c", "m44s"),
)
"""Modes by radial order, spin, and cosine or sine part."""

SHAPELET_SCALE = 0.52
FLUX_OFFSET = 8.7
"""The baseline's scale in arcsec, and its C in counts per square arcsec."""


class Shapelets(nn.Module):
    """The view (n, view, view) -> ``modes`` (n, len(modes)), in AnaCal's normalisation.

    The shapelet scale is sqrt(2) times the preparation's smoothing. m00 is the surface brightness
    at the centroid, after smoothing on that scale.
    """

    kernels: Tensor

    def __init__(self, preparation: Preparation, modes: Sequence[str] = MODES) -> None:
        super().__init__()
        kernels = np.stack([_kernel(mode, preparation).ravel() for mode in modes], 1)
        self.register_buffer("kernels", torch.from_numpy(kernels).float(), persistent=False)

    def forward(self, view: Tensor) -> Tensor:
        return view.flatten(1) @ self.kernels


class FPFS(Network):
    """The ellipticity (m22c, m22s) / (m00 + ``flux_offset``)."""

    kind = "fpfs"

    def __init__(self, preparation: Preparation, flux_offset: float) -> None:
        super().__init__()
        self.flux_offset = flux_offset
        self.shapelets = Shapelets(preparation, ("m00", "m22c", "m22s"))

    def forward(self, view: Tensor) -> Tensor:
        modes = self.shapelets(view)
        return modes[:, 1:] / (modes[:, :1] + self.flux_offset)

    def settings(self) -> dict[str, Any]:
        return {"flux_offset": self.flux_offset}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], preparation: Preparation) -> Self:
        return cls(preparation, settings["flux_offset"])


def baseline() -> Estimator:
    """FPFS with AnaCal's settings and its doubled noise."""
    preparation = Preparation(
        smoothing=SHAPELET_SCALE / math.sqrt(2),
        view_size=16,
        view_scale=0.3,
        centroid_window=0.6,
        centroid_steps=3,
    )
    correction = NoiseCorrection(eps=1.0, both_sides=False)
    return Estimator(FPFS(preparation, FLUX_OFFSET), preparation, correction)


def _kernel(mode: str, preparation: Preparation) -> np.ndarray:
    """The weights on the view that give ``mode``: (view, view).

    A shapelet is its own Fourier transform, up to i^order. The view already holds half of its
    Gaussian, so the kernel is the inverse transform of the rest, taken by quadrature.
    """
    order, spin = int(mode[1]), int(mode[2])
    radial = (order - spin) // 2
    scale = math.sqrt(2) * preparation.smoothing
    k, step = np.linspace(-12 / scale, 12 / scale, 193, retstep=True)
    complex_k = scale * (k + 1j * k[:, None])
    rho2 = np.abs(complex_k) ** 2
    angular = (complex_k**spin).imag if mode.endswith("s") else (complex_k**spin).real
    norm = (-1) ** radial * math.sqrt(math.factorial(radial) / math.factorial(radial + spin))
    transform = norm * angular * eval_genlaguerre(radial, spin, rho2) * np.exp(-rho2 / 4)
    waves = np.exp(1j * np.outer(preparation.view().numpy(), k)) * step / (2 * math.pi)
    return ((-1j) ** order * waves @ transform @ waves.T).real * preparation.view_scale**2
