"""A network with its preparation and noise correction: the thing that measures stamps."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from shearscore.calibrate.deconvolve import Deconvolver, Prepared
from shearscore.calibrate.noise import NoiseCorrection
from shearscore.calibrate.preparation import Preparation
from shearscore.calibrate.recentre import Recentre
from shearscore.calibrate.response import Measured, respond
from shearscore.estimators.measure import measure_arrays
from shearscore.estimators.network import Network
from shearscore.stamps import ZERO_POINT, StampArrays

if TYPE_CHECKING:
    from astropy.table import Table

GRAPH_PIXELS = 2**15
"""View pixels differentiated at a time. A large network keeps 15 kB of activations for each."""


class Estimator(nn.Module):
    """A calibrated shear estimator. Get one from ``shearscore.load``, and call ``measure``."""

    def __init__(
        self, network: Network, preparation: Preparation, correction: NoiseCorrection
    ) -> None:
        super().__init__()
        self.network = network
        self.preparation = preparation
        self.correction = correction
        self.recentre = Recentre(preparation)

    def measure(
        self,
        images: Any,
        psf: Any,
        *,
        pixel_scale: float,
        noise_sigma: Any,
        zero_point: float = ZERO_POINT,
        seed: int = 0,
    ) -> "Table":
        """Measure the shape and the shear response of the galaxy at the centre of each stamp.

        Args:
            images: Sky-subtracted stamps, (n, ny, nx), indexed [y, x].
            psf: The PSF, pixel response included, on the stamps' pixel scale: one image, or one
                per stamp. Its size, flux and centring are free.
            pixel_scale: Arcsec per pixel.
            noise_sigma: The standard deviation of the white pixel noise, in the images' units:
                one number, or one per stamp. 0 means noise-free.
            zero_point: The magnitude of a flux of 1 in the images.
            seed: Seeds the noise correction. A row's draw depends on this and the row's number.

        Returns:
            One row per stamp, in order, with ``e1``, ``e2``, ``de1_dg1``, ``de1_dg2``,
            ``de2_dg1``, ``de2_dg2`` and ``flags``. A row whose flags are not 0 holds NaN.
            g1 > 0 stretches along x, and g2 > 0 along x = y.

        Raises:
            ValueError: For a bad argument.
        """
        arrays = StampArrays(images, psf, pixel_scale, noise_sigma, zero_point)
        return measure_arrays(self, arrays, seed)

    def forward(self, pixels: Tensor) -> Tensor:
        """Prepared pixels (n, grid, grid) -> the shape (n, 2)."""
        return self.network(self.recentre(pixels))

    def deconvolver(self, psf: Tensor, pixel_scale: float, images: Tensor) -> Deconvolver:
        return Deconvolver(self.preparation, psf, pixel_scale, images.shape[-2:])

    def respond(self, prepared: Prepared) -> Measured:
        """The shape and its response, with no noise correction."""
        size = max(1, GRAPH_PIXELS // self.preparation.view_size**2)
        return Measured.join(torch.cat, (respond(self, part) for part in prepared.split(size)))

    def calibrate(self, data: Prepared, draw: Prepared) -> Measured:
        """The shape and response on each side of the noise correction, stacked on a first axis."""
        return Measured.join(torch.stack, map(self.respond, self.correction.sides(data, draw)))
