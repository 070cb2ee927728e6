"""The one path from the prepared planes of a cell to shapes and responses at its peaks."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from shearscore.calibrate.cell_filter import GRID_NYQUIST, CellGeometry, Planes
from shearscore.calibrate.deconvolve import Prepared
from shearscore.calibrate.response import Measured, respond
from shearscore.detect import response
from shearscore.detect.gate import NOISE_FREE_LEVEL, ORDER, gate
from shearscore.detect.peaks import MAX_MOVE, find_peaks
from shearscore.detect.response import Sampled
from shearscore.detect.sampling import Points, Sampler
from shearscore.estimators.model import Model
from shearscore.estimators.network import ModeNetwork
from shearscore.estimators.shapelets import Photometry, modes_of_derivatives
from shearscore.measure.kernel import differentiate

VIEW_SHARE = 0.5
"""For a network that takes a view, the cell gets this share of the smoothing's width. The rest is
a Gaussian that interpolates to the view."""


class Sides(NamedTuple):
    """A cell on every side of the noise correction. Each plane is (sides, grid, grid)."""

    at: Planes
    along: Planes


class Peaks(NamedTuple):
    side: Tensor  # (n,), of the noise correction
    position: Tensor  # (n, 2): x and y in the cell's pixels
    shape: Measured  # the gate times the network's shape. Its response includes the thinning
    thinning: Tensor  # (n, 2)
    photometry: Measured  # ``Photometry.NAMES``
    band_flux: Measured  # one for each band


class PeakKernel:
    """For cells of ``size`` pixels on a side."""

    def __init__(self, model: Model, size: int, pixel_scale: float) -> None:
        self.model = model
        self.geometry = geometry = CellGeometry(
            size,
            pixel_scale,
            *_smoothings(model),
            _order(model) > ORDER or not isinstance(model.network, ModeNetwork),
        )
        self._sampler, self._view_sampler = _samplers(model, geometry.grid_scale)
        self._photometry = Photometry(model.preparation)

    @staticmethod
    def reach(model: Model) -> float:
        """How far from a peak the prepared image is read, in arcsec."""
        grid_scale = math.pi * model.preparation.smoothing / GRID_NYQUIST  # at its coarsest
        return grid_scale * (
            max(each.reach for each in _samplers(model, grid_scale)) + MAX_MOVE + 1
        )

    def measure(
        self,
        combined: Sides,
        bands: list[Sides],
        region: tuple[slice, slice],
        noise_level: Callable[[Tensor], Tensor],
        least_noise: float,
    ) -> Peaks:
        """Find and measure the peaks in ``region``, the (rows, columns) of the cell's pixels.

        Args:
            combined: The weighted sum of ``bands``, in which peaks and shapes are measured.
            noise_level: Positions (n, 2) -> ``PreparedNoise.level`` of ``combined`` there.
            least_noise: The lowest noise of m00 in the region.
        """
        zoom = self.geometry.grid_size / self.geometry.size
        rows, columns = (
            slice(int(zoom * each.start), math.ceil(zoom * each.stop)) for each in region
        )
        least = self._gate_noise(torch.tensor(least_noise)).item()
        at = combined.at
        points = find_peaks(at.smooth, at.prepared, self._sampler, least, (rows, columns))
        sampled = self._derivatives(combined, points, self._sampler)
        level = noise_level(points.position / zoom)
        passed = gate(sampled.at, self._gate_noise(level[:, 0]))[:, 0] > 0
        points, level = points.take(passed), level[passed]
        sampled = Sampled(*(each[passed] for each in sampled))

        motion = response.peak_motion(sampled)
        derivatives = response.derivatives_with_tangents(sampled, motion.step)
        weight = respond(partial(gate, noise=self._gate_noise(level[:, 0])), derivatives)
        value, slope = self._shape(combined, points, derivatives, motion.step, level)
        # f = gate e, and df/dg = gate de/dg + e dgate/dg - f thinning.
        shape = weight.value * value
        slope = weight.value[..., None] * slope + value[..., None] * weight.response
        slope = slope - shape[..., None] * motion.thinning[:, None]

        photometry = self._photometry.of_modes(_measured(derivatives, Photometry.MODES), level)
        fluxes = [Measured(*(each[:, :1] for each in photometry))]
        if len(bands) > 1:
            fluxes = [self._flux(band, points, motion.step) for band in bands]
        return Peaks(
            points.image,
            points.position / zoom,
            Measured(shape, slope),
            motion.thinning,
            photometry,
            Measured.join(torch.cat, fluxes, 1),
        )

    def _gate_noise(self, level: Tensor) -> Tensor:
        """The noise of S in the image ``at``, which the correction has raised."""
        return torch.where(level > 0, level * self.model.correction.inflation, NOISE_FREE_LEVEL)

    def _shape(
        self, image: Sides, points: Points, derivatives: Prepared, step: Tensor, level: Tensor
    ) -> Measured:
        network, preparation = self.model.network, self.model.preparation
        function: Callable[..., Tensor] = network
        if isinstance(network, ModeNetwork):
            function = network.of_modes
            stack = modes_of_derivatives(derivatives.stack, network.shapelets.modes)
        else:
            sampled = self._sample(image, points, self._view_sampler)
            coordinates = preparation.view() / preparation.smoothing
            stack = response.view_with_tangents(sampled, math.sqrt(2) * step, coordinates).stack
        if not len(stack):
            return Measured(stack.new_zeros(0, 2), stack.new_zeros(0, 2, 2))
        device = self.model.device
        shape = differentiate(
            function, Prepared(stack.float().to(device)), level.float().to(device)
        )
        return Measured(*(each.cpu().double() for each in shape))

    def _flux(self, band: Sides, points: Points, step: Tensor) -> Measured:
        """One band's flux at the common peaks, which move as those of the sum do."""
        sampled = self._derivatives(band, points, replace(self._sampler, order=2))
        m00 = _measured(response.derivatives_with_tangents(sampled, step), ("m00",))
        return Measured(*(self._photometry.area * each for each in m00))

    def _derivatives(self, image: Sides, points: Points, sampler: Sampler) -> Sampled:
        return Sampled(*(each[..., 0, 0] for each in self._sample(image, points, sampler)))

    def _sample(self, image: Sides, points: Points, sampler: Sampler) -> Sampled:
        edge = [] if image.along.edge is None else [image.along.edge]
        at, along, *of_edge = sampler(points, image.at.prepared, image.along.prepared, *edge)
        unit = sampler.unit * self.geometry.grid_scale
        return Sampled(at, along, along + of_edge[0] / unit**2 if of_edge else along)


def _measured(derivatives: Prepared, names: tuple[str, ...]) -> Measured:
    modes = modes_of_derivatives(derivatives.stack, names)
    return Measured(modes[:, 0], modes[:, 1:].mT)


def _order(model: Model) -> int:
    """Of the highest derivative that the network, the gate and the photometry take."""
    network = model.network
    return max(ORDER, network.shapelets.order) if isinstance(network, ModeNetwork) else ORDER


def _smoothings(model: Model) -> tuple[float, float]:
    """The estimator's, and the part of it that a cell gets."""
    smoothing = model.preparation.smoothing
    return smoothing, smoothing * (1 if isinstance(model.network, ModeNetwork) else VIEW_SHARE)


def _samplers(model: Model, grid_scale: float) -> tuple[Sampler, Sampler]:
    """Those of D and of the view. A network on modes has no use for the second."""
    s, applied = (each / grid_scale for each in _smoothings(model))
    sigma = math.sqrt(2) * s
    of_derivatives = Sampler(math.sqrt(sigma**2 - applied**2), sigma, _order(model) + 2)
    if isinstance(model.network, ModeNetwork):
        return of_derivatives, of_derivatives
    offsets = tuple((model.preparation.view() / grid_scale).tolist())
    return of_derivatives, Sampler(math.sqrt(s**2 - applied**2), s, 2, offsets)
