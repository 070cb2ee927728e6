"""From the prepared planes of a cell to what the kernel takes at its peaks."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.calibrate.deconvolve import Prepared
from shearscore.calibrate.response import Measured, respond
from shearscore.calibrate.tangents import Tangents
from shearscore.detect import response
from shearscore.detect.cell_filter import GRID_NYQUIST, CellGeometry, Planes, PreparedCell
from shearscore.detect.gate import NOISE_FREE_LEVEL, ORDER
from shearscore.detect.peaks import MAX_MOVE, find_peaks
from shearscore.detect.response import Motion, Sampled
from shearscore.detect.sampling import Points, Sampler
from shearscore.estimators.model import Model
from shearscore.estimators.shapelets import Photometry, modes_of_derivatives
from shearscore.measure.kernel import Kernel, KernelInputs

VIEW_SHARE = 0.5
"""For a network that takes a view, the cell gets this share of the smoothing's width. The rest is
a Gaussian that interpolates to the view."""
Region = tuple[slice, slice]


class Sides(NamedTuple):
    """A cell on every side of the noise correction. Each plane is (sides, grid, grid)."""

    value_image: Planes
    tangent_image: Planes


class FoundPeaks(NamedTuple):
    """All that is known of n peaks before the network sees them."""

    points: Points  # on the prepared grid
    position: Tensor  # (n, 2): x and y in the cell's pixels
    noise_level: Tensor  # (n, 2)
    motion: Motion
    derivatives: Prepared
    gate: Measured  # its response includes the thinning
    inputs: Tensor  # the network's modes or view, and its tangents: (n, parts, ...)


class PeakInputs(NamedTuple):
    """n peaks, as the network and the catalogue need them. Those of several cells can be joined.

    The parts are a value, and then its slope in each direction.
    """

    side: NDArray  # (n,), of the noise correction
    position: NDArray  # (n, 2): x and y in the cell's pixels
    noise_level: NDArray
    inputs: NDArray  # the network's modes or view: (n, parts, ...)
    gate: NDArray  # (n, parts, 1), with the thinning
    thinning: NDArray  # (n, directions)
    photometry: NDArray  # (n, parts, ``Photometry.MODES``)
    band_m00: NDArray  # (n, parts, bands)
    aperture_m00: NDArray  # likewise in the stated aperture. Without one, it has no bands


class Peaks(NamedTuple):
    shape: Measured  # the gate times the network's shape. Its response includes the thinning
    photometry: Measured  # ``Photometry.NAMES``
    band_flux: Measured  # one for each band
    aperture_flux: Measured  # likewise in the stated aperture, if there is one


class PeakFinder:
    """For cells of ``size`` pixels on a side. An ``aperture`` is a Gaussian's sigma in arcsec."""

    COMPILED: ClassVar[bool] = False

    def __init__(
        self,
        model: Model,
        size: int,
        pixel_scale: float,
        tangents: Tangents,
        aperture: float | None = None,
    ) -> None:
        self.model, self.tangents, self.aperture = model, tangents, aperture
        self.geometry = geometry = CellGeometry(
            size,
            pixel_scale,
            *_smoothings(model),
            _order(model) > ORDER or model.network.reads is None,
            self.COMPILED,
        )
        self._zoom = geometry.grid_size / size
        self._sampler, self._view_sampler = _samplers(model, geometry.grid_scale)
        self._aperture_sampler = _flux_sampler(model, geometry.grid_scale, aperture)

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self.model, self.COMPILED)

    @staticmethod
    def reach(model: Model, aperture: float | None = None) -> float:
        """How far from a peak the prepared image is read, in arcsec: for a shape, or for a flux in
        this ``aperture``."""
        grid_scale = math.pi * model.preparation.smoothing / GRID_NYQUIST  # at its coarsest
        samplers = (
            [_flux_sampler(model, grid_scale, aperture)]
            if aperture
            else _samplers(model, grid_scale)
        )
        return grid_scale * (max(each.reach for each in samplers) + MAX_MOVE + 1)

    def inputs(
        self,
        combined: PreparedCell,
        bands: list[PreparedCell],
        region: Region,
        noise_level: Callable[[NDArray], NDArray],
        least_noise: float,
    ) -> PeakInputs:
        """What ``find`` finds. ``combined`` is the weighted sum of the ``bands``."""
        found = self.find(self._sides(combined), region, noise_level, least_noise)
        points, (step, thinning) = found.points, found.motion
        photometry = modes_of_derivatives(found.derivatives.stack, Photometry.MODES)
        m00, in_aperture = photometry[..., :1], photometry[..., :0]
        if len(bands) > 1:
            m00 = self._m00(bands, points, step, replace(self._sampler, order=2))
        if self.aperture:
            in_aperture = self._m00(bands, points, step, self._aperture_sampler)
        gate = torch.cat([found.gate.value[:, None], found.gate.response.mT], 1)
        values = (found.position, found.noise_level, found.inputs, gate, thinning, photometry, m00)
        return PeakInputs(*(each.numpy() for each in (points.image, *values, in_aperture)))

    def measure(self, peaks: PeakInputs) -> Peaks:
        _, _, level, inputs, gate, _, photometry, m00, in_aperture = map(torch.from_numpy, peaks)
        shape, photometric = self._kernel(KernelInputs(inputs, photometry, level, gate))
        band_flux = Measured.of_stack(self._kernel.photometry.area * m00)
        aperture_flux = Measured.of_stack(2 * math.pi * (self.aperture or 0) ** 2 * in_aperture)
        return Peaks(shape, photometric, band_flux, aperture_flux)

    def flux_noise(self, peaks: PeakInputs) -> NDArray:
        """Of the flux in the bands' weighted sum."""
        return self._kernel.photometry.area * peaks.noise_level[:, 0]

    def find(
        self,
        combined: Sides,
        region: Region,
        noise_level: Callable[[NDArray], NDArray],
        least_noise: float,
        pivot: Callable[[Tensor], Tensor] | None = None,
    ) -> FoundPeaks:
        """The peaks in ``region``, the (rows, columns) of the cell's pixels.

        Args:
            combined: The weighted sum of the bands.
            noise_level: Positions (n, 2) -> ``PreparedNoise.level`` of ``combined`` there.
            least_noise: The lowest noise of m00 in the region.
            pivot: Positions -> the point that shear acts about, if a simulation knows it.
        """
        zoom, image, least = self._zoom, combined.value_image, self._gate_noise(least_noise).item()
        gate = self.model.gate
        points = find_peaks(
            image.smooth, image.prepared, self._sampler, least, self._on_grid(region), gate
        )
        sampled = self._derivatives(combined, points, self._sampler)
        levels = noise_level(points.position.numpy() / zoom)
        level, noise = torch.from_numpy(levels), torch.from_numpy(self._gate_noise(levels[:, 0]))
        passed = gate(sampled.of_value, noise)[:, 0] > 0
        points, level, noise = points.take(passed), level[passed], noise[passed]
        sampled, position = sampled.indexed(passed), points.position / zoom

        carried = None
        if pivot is not None:
            lever = (position - pivot(position)) * zoom / self._sampler.unit
            carried = response.carried_by_shear(lever)
        motion = response.peak_motion(sampled, self.tangents, carried)
        derivatives = response.derivatives_with_tangents(
            sampled, self.tangents, motion.step, carried
        )
        weight = respond(partial(gate, noise=noise), derivatives)
        return FoundPeaks(
            points,
            position,
            level,
            motion,
            derivatives,
            response.thinned(weight, motion.thinning),
            self._inputs(combined, points, derivatives, motion.step, carried),
        )

    def _sides(self, layers: PreparedCell) -> Sides:
        images = zip(*self.model.correction.sides(*layers), strict=True)
        return Sides(*(Planes(*torch.stack(each, 1)) for each in images))

    def _on_grid(self, region: Region) -> Region:
        rows, columns = (
            slice(int(self._zoom * each.start), math.ceil(self._zoom * each.stop))
            for each in region
        )
        return rows, columns

    def _gate_noise(self, level: NDArray | float) -> NDArray:
        """The noise of S in the value image, which the correction has raised."""
        return np.where(level > 0, level * self.model.correction.inflation, NOISE_FREE_LEVEL)

    def _inputs(
        self,
        image: Sides,
        points: Points,
        derivatives: Prepared,
        step: Tensor,
        carried: Tensor | None,
    ) -> Tensor:
        shapelets, preparation = self.model.network.reads, self.model.preparation
        if shapelets is not None:
            return modes_of_derivatives(derivatives.stack, shapelets.modes).float()
        sampled = self._sample(image, points, self._view_sampler)
        coordinates, to_s = preparation.view() / preparation.smoothing, math.sqrt(2)
        carried = None if carried is None else to_s * carried
        view = response.view_with_tangents(
            sampled, self.tangents, to_s * step, coordinates, carried
        )
        return view.stack.float()

    def _m00(
        self, bands: list[PreparedCell], points: Points, step: Tensor, sampler: Sampler
    ) -> Tensor:
        """Each band's, at the common peaks, which move as those of the sum do."""
        step = step * (self._sampler.unit / sampler.unit)
        sampled = (self._derivatives(self._sides(each), points, sampler) for each in bands)
        found = (response.derivatives_with_tangents(each, self.tangents, step) for each in sampled)
        return torch.cat([each.stack.flatten(2) for each in found], 2)

    def _derivatives(self, image: Sides, points: Points, sampler: Sampler) -> Sampled:
        return self._sample(image, points, sampler).indexed((..., 0, 0))

    def _sample(self, image: Sides, points: Points, sampler: Sampler) -> Sampled:
        values, tangents = image
        edge = [] if tangents.edge is None else [tangents.edge]
        of_value, of_tangent, *of_edge = sampler(points, values.prepared, tangents.prepared, *edge)
        unit = sampler.unit * self.geometry.grid_scale
        with_edge = of_tangent + of_edge[0] / unit**2 if of_edge else of_tangent
        return Sampled(of_value, of_tangent, with_edge, unit)


def _order(model: Model) -> int:
    """Of the highest derivative that the network, the gate and the photometry take."""
    shapelets = model.network.reads
    return ORDER if shapelets is None else max(ORDER, shapelets.order)


def _smoothings(model: Model) -> tuple[float, float]:
    """The estimator's, and the part of it that a cell gets."""
    smoothing = model.preparation.smoothing
    return smoothing, smoothing * (VIEW_SHARE if model.network.reads is None else 1)


def _flux_sampler(model: Model, grid_scale: float, aperture: float | None) -> Sampler:
    """That of m00 under a Gaussian whose sigma is the ``aperture``, or else the shapelet scale."""
    sigma, applied = (aperture or model.shapelet_scale) / grid_scale, _smoothings(model)[1]
    return Sampler(math.sqrt(sigma**2 - (applied / grid_scale) ** 2), sigma, 2)


def _samplers(model: Model, grid_scale: float) -> tuple[Sampler, Sampler]:
    """Those of D and of the view. A network on modes has no use for the second."""
    s, applied = (each / grid_scale for each in _smoothings(model))
    sigma = math.sqrt(2) * s
    of_derivatives = Sampler(math.sqrt(sigma**2 - applied**2), sigma, _order(model) + 2)
    if model.network.reads is not None:
        return of_derivatives, of_derivatives
    offsets = tuple((model.preparation.view() / grid_scale).tolist())
    return of_derivatives, Sampler(math.sqrt(s**2 - applied**2), s, 2, offsets)
