"""The one path from stamps to shapes and responses: for users, for training and for bias tests.

stamps -> Fourier modes -> each side of the noise correction -> prepared pixels and tangents
       -> the view about the centroid -> shape and photometry, each with its response

Under a tapered preparation, the derivatives D at the centre take the place of pixels and view.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.calibrate.deconvolve import Deconvolver, Prepared
from shearscore.calibrate.modes import STAMP_AXIS
from shearscore.calibrate.noise import Draw, PreparedNoise
from shearscore.calibrate.preparation import MAX_OFFSET, Preparation
from shearscore.calibrate.recentre import Recentre
from shearscore.calibrate.response import Measured, respond
from shearscore.detect.centring import Centring, Pivot
from shearscore.estimators.encoder import Encoder
from shearscore.estimators.model import Model
from shearscore.estimators.network import ModeNetwork
from shearscore.estimators.shapelets import Photometry, modes_of_derivatives
from shearscore.measure.ceiling import under_ceiling
from shearscore.measure.devices import graph_pixels

MAX_OFFSET_SIGMAS = 2.3
"""At a wide scale, the centre may lie this many shapelet scales off."""


class Results(NamedTuple):
    """Of n stamps. Each side of the noise correction comes first: (sides, n, ...)."""

    shape: Measured  # e1 and e2
    photometry: Measured  # ``Photometry.NAMES``
    off_centre: Tensor  # (n,), true where the centroid lost the galaxy on any side


class Images(NamedTuple):
    """The modes that a measurement is made of."""

    data: Tensor
    draw: Draw
    also_along: Sequence[Tensor]

    def sides(self, model: Model) -> list[tuple[Tensor, ...]]:
        """For each side of the noise correction, ``at`` and then each ``along``."""
        return [(*side, *self.also_along) for side in model.correction.sides(self.data, self.draw)]


class CentredModes(NamedTuple):
    modes: Prepared  # the network's: (n, 1 + tangents, modes)
    derivatives: Prepared
    off_centre: Tensor  # (n,)


class StampKernel:
    """For stamps of one ``shape``, seen through ``psf``: (1 or n, py, px).

    Args:
        correlation: Of the pixel noise, if it is not white, as ``PreparedNoise`` takes it.
    """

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
        self._recentre, self._photometry = _operators(preparation, psf.device)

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

    def view(self, at: Tensor, *along: Tensor) -> tuple[Prepared, Tensor]:
        """The view of the modes ``at``, with tangents to g1 and g2 for each of the modes ``along``,
        and its centroid (y, x) in arcsec: (n, 2)."""
        return self._recentre.carry(self.deconvolver.prepare(at, *along))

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
        at: Tensor,
        along: list[Tensor],
        noise_level: Tensor,
        pivot: Pivot | None = None,
    ) -> CentredModes:
        """What a network on modes is given under a tapered preparation. ``Centring`` describes
        the arguments."""
        assert isinstance(model.network, ModeNetwork)
        shapelets, centring = model.network.shapelets, self._centring
        noise = model.correction.inflation * noise_level[:, 0]
        derivatives, centre = centring(at, along, noise, shapelets.order, pivot)
        return CentredModes(
            Prepared(modes_of_derivatives(derivatives.stack, shapelets.modes).to(noise_level)),
            derivatives,
            self._lost(centre),
        )

    def measure(
        self, model: Model, data: Tensor, draw: Draw, sigma: Tensor, *also_along: Tensor
    ) -> Results:
        """Measure the modes ``data``, whose pixels have noise of ``sigma`` (n,).

        The responses are to g1 and g2, with the noise correction. Two more directions follow for
        each of the modes ``also_along``, which a simulation takes from the noise-free stamps.
        """
        count, images = 1 + model.correction.two_sided, Images(data, draw, also_along)
        noise_level = self.noise.level(sigma).repeat(count, 1)
        if self.deconvolver.preparation.tapered:
            shape, photometry, off_centre = self._in_modes(model, images, noise_level)
            if isinstance(model.network, Encoder):
                shape = under_ceiling(shape)
        else:
            shape, photometry, off_centre = self._in_views(model, images, noise_level)
        return Results(
            shape.by_side(count), photometry.by_side(count), off_centre.view(count, -1).any(0)
        )

    def _in_views(self, model: Model, images: Images, noise_level: Tensor) -> Results:
        view, centres = self._views(model, images)
        if isinstance(model.network, ModeNetwork):
            modes = view.stack.flatten(2) @ model.network.shapelets.kernels
            shape = self._shapes(model, modes, noise_level)
        else:
            shape = differentiate(model.network, view, noise_level)
        return Results(shape, self._photometry(view, noise_level), centres.norm(dim=1) > MAX_OFFSET)

    def _shapes(self, model: Model, modes: Tensor, noise_level: Tensor) -> Measured:
        return differentiate(on_modes(model), Prepared(modes), noise_level)

    def _views(self, model: Model, images: Images) -> tuple[Prepared, Tensor]:
        """As ``view``, for one side after the other."""
        views, centres = zip(*(self.view(*side) for side in images.sides(model)), strict=True)
        return Prepared(torch.cat([each.stack for each in views])), torch.cat(centres)

    def _in_modes(self, model: Model, images: Images, noise_level: Tensor) -> Results:
        at, *along = (
            torch.cat(each, STAMP_AXIS) for each in zip(*images.sides(model), strict=True)
        )
        modes, derivatives, off_centre = self.centred_modes(model, at, along, noise_level)
        photometry = self._photometry.of_derivatives(derivatives, noise_level.double())
        return Results(
            self._shapes(model, modes.stack, noise_level),
            Measured(*(each.to(noise_level) for each in photometry)),
            off_centre,
        )

    def _lost(self, centre: Tensor) -> Tensor:
        return centre.norm(dim=1) > max(MAX_OFFSET, MAX_OFFSET_SIGMAS * self._centring.sigma)


def on_modes(model: Model) -> Callable[..., Tensor]:
    """The model's network as a function of its modes and the noise level."""
    assert isinstance(model.network, ModeNetwork)
    return partial(model.network.of_modes, smoothing=model.preparation.smoothing)


def differentiate(network: Callable[..., Tensor], view: Prepared, noise_level: Tensor) -> Measured:
    """A network's shape and its slope along each of the view's tangents."""
    size = max(1, graph_pixels(view.stack.device) // view.pixels[0].numel())
    parts = [
        respond(partial(network, noise_level=level), Prepared(stack))
        for stack, level in zip(view.stack.split(size), noise_level.split(size), strict=True)
    ]
    return Measured.join(torch.cat, parts)


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _operators(preparation: Preparation, device: torch.device) -> tuple[Recentre, Photometry]:
    return Recentre(preparation).to(device), Photometry(preparation).to(device)
