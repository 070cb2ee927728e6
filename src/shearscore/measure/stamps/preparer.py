"""From stamps to what the kernel takes: for users, for training and for bias tests.

stamps -> Fourier modes -> each side of the noise correction -> prepared pixels and tangents
       -> the view about the centroid -> ``KernelInputs``

Under a tapered preparation, the derivatives D at the centre take the place of pixels and view.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import ClassVar, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.calibrate.deconvolve import Deconvolver, Prepared
from shearscore.calibrate.modes import STAMP_AXIS
from shearscore.calibrate.preparation import MAX_OFFSET, Preparation
from shearscore.calibrate.recentre import Recentre
from shearscore.calibrate.response import Measured
from shearscore.calibrate.tangents import SHEAR, Tangents
from shearscore.detect.centring import Centring, Pivot
from shearscore.estimators.model import Model
from shearscore.estimators.shapelets import Photometry, Shapelets, modes_of_derivatives
from shearscore.measure.kernel import Kernel, KernelInputs
from shearscore.noise.correction import Draw, PreparedNoise

MAX_OFFSET_SIGMAS = 2.3
"""At a wide scale, the centre may lie this many shapelet scales off."""


class Results(NamedTuple):
    """Of n stamps. Each side of the noise correction comes first: (sides, n, ...)."""

    shape: Measured  # e1 and e2
    photometry: Measured  # ``Photometry.NAMES``
    off_centre: Tensor  # (n,), true where the centroid lost the galaxy on any side


class StampModes(NamedTuple):
    """The Fourier modes that a measurement is made of."""

    data: Tensor
    draw: Draw
    noise_free: Sequence[Tensor]  # a simulation's, as one more tangent image

    def sides(self, model: Model) -> list[tuple[Tensor, ...]]:
        """For each side of the noise correction, the value image and then each tangent image."""
        return [(*side, *self.noise_free) for side in model.correction.sides(self.data, self.draw)]


class CentredModes(NamedTuple):
    """A second axis holds a value, and then its slope in each direction."""

    network: Tensor
    photometry: Tensor
    off_centre: Tensor  # (n,)


class StampPreparer:
    """For stamps of one ``shape``, seen through ``psf``: (1 or n, py, px).

    Args:
        correlation: Of the pixel noise, if it is not white, as ``PreparedNoise`` takes it.
    """

    COMPILED: ClassVar[bool] = False
    _kernel: Kernel | None = None

    def __init__(
        self,
        preparation: Preparation,
        psf: Tensor,
        pixel_scale: float,
        shape: Sequence[int],
        correlation: Tensor | None = None,
    ) -> None:
        self.deconvolver = Deconvolver(preparation, psf, pixel_scale, shape)
        self._correlation = None if correlation is None else correlation.to(psf)
        self._recentre, self._photometry_modes = _operators(preparation, psf.device)

    @cached_property
    def noise(self) -> PreparedNoise:
        return PreparedNoise(self.deconvolver, self._correlation)

    @cached_property
    def _centring(self) -> Centring:
        return Centring(self.deconvolver)

    def modes(self, stamps: Tensor) -> Tensor:
        """(n, ny, nx) -> the Fourier modes of the deconvolved and smoothed stamps."""
        return self.deconvolver.modes(stamps)

    def draw(
        self, sigma: Tensor, seed: int | Sequence[int], first_row: int, rows: NDArray | None = None
    ) -> Draw:
        return self.noise.draw(sigma, seed, first_row, rows)

    def view(
        self, value_image: Tensor, *tangent_images: Tensor, tangents: Tangents = (SHEAR,)
    ) -> tuple[Prepared, Tensor]:
        """The view of the modes ``value_image``, with ``tangents`` if there are images for them,
        and its centroid (y, x) in arcsec: (n, 2)."""
        prepared = self.deconvolver.prepare(value_image, *tangent_images, tangents=tangents)
        return self._recentre.carry(prepared)

    def view_in_noise(
        self, galaxies: Tensor, noise: Tensor, direction: Tensor
    ) -> tuple[Prepared, Tensor]:
        """As ``view(galaxy + noise, galaxy)``, for every image of a galaxy in every copy of its
        noise, with one tangent. Preparing is linear, so each of them is prepared only once.

        Args:
            galaxies: The modes of n * images noise-free stamps.
            noise: The modes of n * copies stamps of pure noise.
            direction: Each galaxy's unit vector (g1, g2) for the tangent: (n, 2).

        Returns:
            n * copies * images views, and their centroids.
        """
        count = len(direction)
        clean = self.deconvolver.prepare(galaxies, galaxies)
        pixels = clean.pixels.unflatten(0, (count, 1, -1))
        pixels = pixels + self.deconvolver.prepare(noise).pixels.unflatten(0, (count, -1, 1))
        by_g1, by_g2 = clean.tangents.unflatten(0, (count, 1, -1)).unbind(3)
        cosine, sine = direction.T[..., None, None, None, None]
        tangent = (cosine * by_g1 + sine * by_g2).expand_as(pixels)
        return self._recentre.carry(Prepared(torch.stack([pixels, tangent], 3).flatten(0, 2)))

    def centred_modes(
        self,
        model: Model,
        value_image: Tensor,
        tangent_images: Sequence[Tensor],
        noise_level: Tensor,
        pivot: Pivot | None = None,
        tangents: Tangents = (SHEAR,),
    ) -> CentredModes:
        """What a network on modes is given under a tapered preparation. ``Centring`` describes
        the arguments."""
        shapelets = model.network.reads
        assert shapelets is not None
        noise = model.correction.inflation * noise_level[:, 0]
        derivatives, centre = self._centring(
            value_image, tangent_images, tangents, noise, shapelets.order, pivot
        )
        return CentredModes(
            modes_of_derivatives(derivatives.stack, shapelets.modes).to(noise_level),
            modes_of_derivatives(derivatives.stack, Photometry.MODES),
            self._lost(centre),
        )

    def measure(
        self, model: Model, images: StampModes, sigma: Tensor, tangents: Tangents
    ) -> Results:
        """Measure stamps whose pixels have noise of ``sigma`` (n,), along ``tangents``."""
        count = 1 + model.correction.two_sided
        noise_level = self.noise.level(sigma).repeat(count, 1)
        prepare = self._in_modes if self.deconvolver.preparation.tapered else self._in_views
        network, photometry, off_centre = prepare(model, images, noise_level, tangents)
        if (kernel := self._kernel) is None or kernel.model is not model:
            kernel = self._kernel = Kernel(model, self.COMPILED)
        measured = kernel(KernelInputs(network, photometry, noise_level))
        shape, photometric = (each.to(noise_level).by_side(count) for each in measured)
        return Results(shape, photometric, off_centre.view(count, -1).any(0))

    def _in_views(
        self, model: Model, images: StampModes, noise_level: Tensor, tangents: Tangents
    ) -> CentredModes:
        view, centres = self._views(model, images, tangents)
        pixels, shapelets = view.stack.flatten(2), model.network.reads
        return CentredModes(
            view.stack if shapelets is None else pixels @ shapelets.kernels,
            pixels @ self._photometry_modes.kernels,
            centres.norm(dim=1) > MAX_OFFSET,
        )

    def _views(
        self, model: Model, images: StampModes, tangents: Tangents
    ) -> tuple[Prepared, Tensor]:
        """As ``view``, for one side after the other."""
        sides = (self.view(*side, tangents=tangents) for side in images.sides(model))
        views, centres = zip(*sides, strict=True)
        return Prepared(torch.cat([each.stack for each in views])), torch.cat(centres)

    def _in_modes(
        self, model: Model, images: StampModes, noise_level: Tensor, tangents: Tangents
    ) -> CentredModes:
        value_image, *tangent_images = (
            torch.cat(each, STAMP_AXIS) for each in zip(*images.sides(model), strict=True)
        )
        return self.centred_modes(model, value_image, tangent_images, noise_level, None, tangents)

    def _lost(self, centre: Tensor) -> Tensor:
        return centre.norm(dim=1) > max(MAX_OFFSET, MAX_OFFSET_SIGMAS * self._centring.sigma)


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _operators(preparation: Preparation, device: torch.device) -> tuple[Recentre, Shapelets]:
    return Recentre(preparation).to(device), Shapelets(preparation, Photometry.MODES).to(device)
