"""``PeakKernel`` with its loops compiled, for a network on modes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from shearscore.calibrate.cell_filter import Layers
from shearscore.calibrate.response import Measured
from shearscore.compiled import jit
from shearscore.compiled.at_peaks import Patches, at_peaks
from shearscore.compiled.derivatives import AT, Terms, terms_of
from shearscore.compiled.peaks import find_peaks
from shearscore.detect.peaks import MAX_MOVE, check_candidates
from shearscore.estimators.model import Model
from shearscore.estimators.network import ModeNetwork
from shearscore.estimators.shapelets import Photometry
from shearscore.measure.compiled_stamps import shapes_of_modes
from shearscore.measure.peak_kernel import PeakKernel, Region, Sighted

Mixture = tuple[tuple[NDArray, ...], NDArray]
"""The data, the copy and the addition, and their weights in ``at`` and ``along`` on each side."""


def peak_kernel(model: Model, size: int, pixel_scale: float) -> PeakKernel:
    """The fastest for the model's network."""
    compiled = jit.enabled() and isinstance(model.network, ModeNetwork)
    return (CompiledPeakKernel if compiled else PeakKernel)(model, size, pixel_scale)


class CompiledPeakKernel(PeakKernel):
    LEAN = True

    def __init__(self, model: Model, size: int, pixel_scale: float) -> None:
        super().__init__(model, size, pixel_scale)
        assert isinstance(model.network, ModeNetwork)
        modes = (*model.network.shapelets.modes, *Photometry.MODES)
        self._of_all, self._of_m00 = (
            self._reading(modes, self._sampler.order),
            self._reading(("m00",), 2),
        )
        self._of_search = replace(self._sampler, order=2, slack=MAX_MOVE)
        self._network = shapes_of_modes(model)

    def sight(
        self,
        combined: Layers,
        bands: list[Layers],
        region: Region,
        noise_level: Callable[[NDArray], NDArray],
        least_noise: float,
    ) -> Sighted:
        mixture = self._mixture(combined)
        side, place = self._search(mixture, region, least_noise)
        level = noise_level(place / self._zoom)
        noise, step = self._gate_noise(level[:, 0]), np.zeros((len(side), 2, 2))
        modes, gate, thinning = at_peaks(*mixture, side, place, noise, *self._of_all, step, True)
        passed = gate[:, 0] > 0
        side, place, level, noise, step, modes, gate, thinning = (
            each[passed] for each in (side, place, level, noise, step, modes, gate, thinning)
        )
        inputs, photometry = np.split(modes, [-len(Photometry.MODES)], 2)
        m00 = photometry[..., :1]
        if len(bands) > 1:
            of_bands = [
                at_peaks(*self._mixture(each), side, place, noise, *self._of_m00, step, False)[0]
                for each in bands
            ]
            m00 = np.concatenate(of_bands, 2)
        position = place / self._zoom
        return Sighted(side, position, level, inputs, gate[..., None], thinning, photometry, m00)

    def _shapes(self, inputs: Tensor, noise_level: Tensor) -> Measured:
        return self._network(inputs, noise_level)

    def _mixture(self, layers: Layers) -> Mixture:
        data, draw = layers
        images = (data, draw.copy, data if draw.addition is None else draw.addition)
        return tuple(each.contiguous().numpy() for each in images), self.model.correction.weights(
            draw
        )

    def _search(self, mixture: Mixture, region: Region, noise: float) -> tuple[NDArray, NDArray]:
        """Each peak's side, and its x and y on the grid."""
        (images, weights), (rows, columns) = mixture, self._on_grid(region)
        box = (rows.start, rows.stop, columns.start, columns.stop)
        sampler, least, places = self._of_search, self._gate_noise(noise).item(), []
        for side in weights:
            found, count = find_peaks(
                images, side[AT], box, sampler.reach, sampler.width, sampler.unit, least
            )
            check_candidates(count)
            places.append(found)
        return np.arange(len(places)).repeat(list(map(len, places))), np.concatenate(places)

    def _reading(self, modes: tuple[str, ...], order: int) -> tuple[Patches, Terms]:
        sampler, geometry = replace(self._sampler, order=order), self.geometry
        of_edge = (len(geometry.kernels) > 1) / (sampler.unit * geometry.grid_scale) ** 2
        patches = Patches(sampler.reach, sampler.width, sampler.unit, order, of_edge)
        return patches, terms_of(modes, order - 2)
