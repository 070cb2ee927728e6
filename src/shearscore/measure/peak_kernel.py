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
from shearscore.detect.response import Motion, Sampled
from shearscore.detect.sampling import Points, Sampler
from shearscore.estimators.model import Model
from shearscore.estimators.network import ModeNetwork
from shearscore.estimators.shapelets import Photometry, measured_modes, modes_of_derivatives
from shearscore.measure.kernel import differentiate, on_modes

VIEW_SHARE = 0.5
"""For a network that takes a view, the cell gets this share of the smoothing's width. The rest is
a Gaussian that interpolates to the view."""


class Sides(NamedTuple):
    """A cell on every side of the noise correction. Each plane is (sides, grid, grid)."""

    at: Planes
    along: Planes


class Found(NamedTuple):
    """All that is known of n peaks before the network sees them."""

    points: Points  # on the prepared grid
    position: Tensor  # (n, 2): x and y in the cell's pixels
    noise_level: Tensor  # (n, 2)
    motion: Motion
    derivatives: Prepared
    gate: Measured  # its response includes the thinning
    inputs: Tensor  # the network's modes or view, and its tangents: (n, 3, ...)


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

    def find(
        self,
        combined: Sides,
        region: tuple[slice, slice],
        noise_level: Callable[[Tensor], Tensor],
        least_noise: float,
        pivot: Callable[[Tensor], Tensor] | None = None,
    ) -> Found:
        """The peaks in ``region``, the (rows, columns) of the cell's pixels.

        Args:
            combined: The weighted sum of the bands.
            noise_level: Positions (n, 2) -> ``PreparedNoise.level`` of ``combined`` there.
            least_noise: The lowest noise of m00 in the region.
            pivot: Positions -> the point that shear acts about, if a simulation knows it.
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
        sampled, position = Sampled(*(each[passed] for each in sampled)), points.position / zoom

        carried = None
        if pivot is not None:
            lever = (position - pivot(position)) * zoom / self._sampler.unit
            carried = response.carried_by_shear(lever)
        motion = response.peak_motion(sampled, carried)
        derivatives = response.derivatives_with_tangents(sampled, motion.step, carried)
        weight = respond(partial(gate, noise=self._gate_noise(level[:, 0])), derivatives)
        return Found(
            points,
            position,
            level,
            motion,
            derivatives,
            response.thinned(weight, motion.thinning),
            self._inputs(combined, points, derivatives, motion.step, carried),
        )

    def measure(self, found: Found, bands: list[Sides]) -> Peaks:
        """``bands`` are those whose sum the peaks were found in."""
        photometry = self._photometry.of_derivatives(found.derivatives, found.noise_level)
        fluxes = [Measured(*(each[:, :1] for each in photometry))]
        if len(bands) > 1:
            fluxes = [self._flux(band, found.points, found.motion.step) for band in bands]
        return Peaks(
            found.points.image,
            found.position,
            response.weighted(found.gate, self._shape(found)),
            found.motion.thinning,
            photometry,
            Measured.join(torch.cat, fluxes, 1),
        )

    def _gate_noise(self, level: Tensor) -> Tensor:
        """The noise of S in the image ``at``, which the correction has raised."""
        return torch.where(level > 0, level * self.model.correction.inflation, NOISE_FREE_LEVEL)

    def _inputs(
        self,
        image: Sides,
        points: Points,
        derivatives: Prepared,
        step: Tensor,
        carried: Tensor | None,
    ) -> Tensor:
        network, preparation = self.model.network, self.model.preparation
        if isinstance(network, ModeNetwork):
            return modes_of_derivatives(derivatives.stack, network.shapelets.modes).float()
        sampled = self._sample(image, points, self._view_sampler)
        coordinates, to_s = preparation.view() / preparation.smoothing, math.sqrt(2)
        carried = None if carried is None else to_s * carried
        return response.view_with_tangents(sampled, to_s * step, coordinates, carried).stack.float()

    def _shape(self, found: Found) -> Measured:
        model, level = self.model, found.noise_level
        if not len(level):
            return Measured(level.new_zeros(0, 2), level.new_zeros(0, 2, 2))
        function = on_modes(model) if isinstance(model.network, ModeNetwork) else model.network
        shape = differentiate(
            function, Prepared(found.inputs.to(model.device)), level.float().to(model.device)
        )
        return Measured(*(each.cpu().double() for each in shape))

    def _flux(self, band: Sides, points: Points, step: Tensor) -> Measured:
        """One band's flux at the common peaks, which move as those of the sum do."""
        sampled = self._derivatives(band, points, replace(self._sampler, order=2))
        m00 = measured_modes(response.derivatives_with_tangents(sampled, step), ("m00",))
        return Measured(*(self._photometry.area * each for each in m00))

    def _derivatives(self, image: Sides, points: Points, sampler: Sampler) -> Sampled:
        return Sampled(*(each[..., 0, 0] for each in self._sample(image, points, sampler)))

    def _sample(self, image: Sides, points: Points, sampler: Sampler) -> Sampled:
        edge = [] if image.along.edge is None else [image.along.edge]
        at, along, *of_edge = sampler(points, image.at.prepared, image.along.prepared, *edge)
        unit = sampler.unit * self.geometry.grid_scale
        return Sampled(at, along, along + of_edge[0] / unit**2 if of_edge else along)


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
