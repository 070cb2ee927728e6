"""A network with its preparation and noise correction: the thing that measures stamps."""

from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from shearscore.calibrate import pixel_noise
from shearscore.calibrate.conditions import Range
from shearscore.calibrate.deconvolve import Deconvolver, Prepared
from shearscore.calibrate.noise import Draw, NoiseCorrection
from shearscore.calibrate.preparation import Preparation
from shearscore.calibrate.recentre import Recentre
from shearscore.calibrate.response import Measured, respond
from shearscore.estimators.measure import Measurement
from shearscore.estimators.network import Network
from shearscore.estimators.shapelets import Photometry
from shearscore.stamps import ZERO_POINT, StampArrays

if TYPE_CHECKING:
    from astropy.table import Table

GRAPH_PIXELS = 2**16
"""View pixels differentiated at a time. A large network keeps 15 kB of activations for each."""


class Estimator(nn.Module):
    """A calibrated shear estimator. Get one from ``shearscore.load``, and call ``measure``."""

    def __init__(
        self,
        network: Network,
        preparation: Preparation,
        correction: NoiseCorrection,
        trained_range: Range | None = None,
    ) -> None:
        super().__init__()
        self.network = network
        self.preparation = preparation
        self.correction = correction
        self.trained_range = trained_range
        self.origin: dict[str, str] = {}  # its name and hash, for the catalogue
        self.recentre = Recentre(preparation)
        self.photometry = Photometry(preparation)

    def measure(
        self,
        images: Any,
        psf: Any,
        *,
        pixel_scale: float,
        noise_sigma: Any = None,
        zero_point: float = ZERO_POINT,
        seed: int = 0,
        noise_image: Any = None,
        noise_power: Any = None,
        extrapolate: bool = False,
    ) -> "Table":
        """Measure the shape and the shear response of the galaxy at the centre of each stamp.

        Args:
            images: Sky-subtracted stamps, (n, ny, nx), indexed [y, x].
            psf: The PSF, pixel response included, on the stamps' pixel scale: one image, or one
                per stamp. Its size, flux and centring are free.
            pixel_scale: Arcsec per pixel.
            noise_sigma: The standard deviation of a pixel's noise, in the images' units: one
                number, or one per stamp. 0 means noise-free. Without it, the noise is that of
                ``noise_image`` or ``noise_power``, or else is estimated from each stamp's edge.
            zero_point: The magnitude of a flux of 1 in the images.
            seed: Seeds the noise correction. A row's draw depends on this and the row's number.
            noise_image: For correlated noise, one or more images of it, with no sources.
            noise_power: Or its spectrum, the mean of ``abs(fft2(noise)) ** 2 / noise.size``.
            extrapolate: Measure stamps whose PSF or noise lies outside the trained range.

        Returns:
            One row per stamp, in order, with ``e1``, ``e2``, ``de1_dg1``, ``de1_dg2``,
            ``de2_dg1``, ``de2_dg2`` and ``flags``, and with ``flux``, ``size`` and ``snr`` and
            their responses. A row whose flags are not 0 holds NaN.
            g1 > 0 stretches along x, and g2 > 0 along x = y.

        Raises:
            ValueError: For a bad argument, and for a PSF or noise that all stamps share and that
                the estimator cannot work with.
        """
        sigma, correlation = pixel_noise.resolve(noise_sigma, noise_image, noise_power)
        arrays = StampArrays(images, psf, pixel_scale, sigma, zero_point, correlation)
        return Measurement(self, arrays, seed, extrapolate).table(range(len(arrays)))

    def deconvolver(self, psf: Tensor, pixel_scale: float, images: Tensor) -> Deconvolver:
        return Deconvolver(self.preparation, psf, pixel_scale, images.shape[-2:])

    def views(
        self, deconvolver: Deconvolver, data: Tensor, draw: Draw, *also_along: Tensor
    ) -> tuple[Prepared, Tensor]:
        """The views of the modes ``data`` on each side of the noise correction, one side after the
        other, and their centroids. ``also_along`` are modes whose tangents are wanted as well."""
        sides = [
            self.recentre.carry(deconvolver.prepare(at, along, *also_along))
            for at, along in self.correction.sides(data, draw)
        ]
        views, centres = zip(*sides, strict=True)
        return Prepared(torch.cat([view.stack for view in views])), torch.cat(centres)

    def respond(self, view: Prepared, noise: Tensor | None = None) -> Measured:
        """The shape and its slope along each of the view's tangents."""
        size = max(1, GRAPH_PIXELS // self.preparation.view_size**2)
        parts = []
        for start in range(0, len(view.stack), size):
            rows = slice(start, start + size)
            level = None if noise is None else noise[rows]
            parts.append(respond(partial(self.network, noise=level), Prepared(view.stack[rows])))
        return Measured.join(torch.cat, parts)
