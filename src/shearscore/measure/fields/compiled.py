"""``PeakFinder`` with its loops compiled, for a network on modes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from shearscore.calibrate.tangents import COMPONENTS, Tangents, as_array
from shearscore.compiled import jit
from shearscore.compiled.at_peaks import PatchReading, Reading, at_peaks
from shearscore.compiled.derivatives import VALUE, mode_coefficients
from shearscore.compiled.peaks import find_peaks
from shearscore.detect.cell_filter import PreparedCell
from shearscore.detect.peaks import MAX_MOVE, check_candidates
from shearscore.detect.sampling import Sampler
from shearscore.estimators.model import Model
from shearscore.estimators.shapelets import Photometry
from shearscore.measure.fields.peaks import PeakFinder, PeakInputs, Region

Mixture = tuple[tuple[NDArray, ...], NDArray]
"""The data, the copy and the addition, and on each side their weights in the value image and in the
tangent image."""


def peak_finder(
    model: Model, size: int, pixel_scale: float, tangents: Tangents, aperture: float | None = None
) -> PeakFinder:
    """The fastest for the model's network."""
    compiled = jit.enabled() and model.network.reads is not None
    kind = CompiledPeakFinder if compiled else PeakFinder
    return kind(model, size, pixel_scale, tangents, aperture)


class CompiledPeakFinder(PeakFinder):
    COMPILED = True

    def __init__(
        self,
        model: Model,
        size: int,
        pixel_scale: float,
        tangents: Tangents,
        aperture: float | None = None,
    ) -> None:
        super().__init__(model, size, pixel_scale, tangents, aperture)
        assert model.network.reads is not None
        modes = (*model.network.reads.modes, *Photometry.MODES)
        self._of_all = self._reading(modes, self._sampler)
        self._of_m00 = self._reading(("m00",), replace(self._sampler, order=2))
        self._of_aperture = self._reading(("m00",), self._aperture_sampler)
        self._of_search = replace(self._sampler, order=2, slack=MAX_MOVE)

    def inputs(
        self,
        combined: PreparedCell,
        bands: list[PreparedCell],
        region: Region,
        noise_level: Callable[[NDArray], NDArray],
        least_noise: float,
    ) -> PeakInputs:
        mixture = self._mixture(combined)
        side, place = self._search(mixture, region, least_noise)
        level = noise_level(place / self._zoom)
        noise, step = (
            self._gate_noise(level[:, 0]),
            np.zeros((len(side), COMPONENTS * len(self.tangents), 2)),
        )
        modes, gate, thinning = at_peaks(*mixture, side, place, noise, self._of_all, step, True)
        passed = gate[:, 0] > 0
        side, place, level, noise, step, modes, gate, thinning = (
            each[passed] for each in (side, place, level, noise, step, modes, gate, thinning)
        )
        inputs, photometry = np.split(modes, [-len(Photometry.MODES)], 2)

        def of_bands(reading: Reading) -> NDArray:
            own_step = step * (self._sampler.unit / reading.patches.sigma)
            found = [
                at_peaks(*self._mixture(each), side, place, noise, reading, own_step, False)[0]
                for each in bands
            ]
            return np.concatenate(found, 2)

        m00 = of_bands(self._of_m00) if len(bands) > 1 else photometry[..., :1]
        in_aperture = of_bands(self._of_aperture) if self.aperture else photometry[..., :0]
        position, gate = place / self._zoom, gate[..., None]
        return PeakInputs(
            side, position, level, inputs, gate, thinning, photometry, m00, in_aperture
        )

    def _mixture(self, layers: PreparedCell) -> Mixture:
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
        gate = self.model.gate.plain
        for side in weights:
            found, count = find_peaks(
                images, side[VALUE], box, sampler.reach, sampler.width, sampler.unit, least, gate
            )
            check_candidates(count)
            places.append(found)
        return np.arange(len(places)).repeat(list(map(len, places))), np.concatenate(places)

    def _reading(self, modes: tuple[str, ...], sampler: Sampler) -> Reading:
        order, geometry = sampler.order, self.geometry
        sigma = sampler.unit * geometry.grid_scale
        of_edge = (len(geometry.kernels) > 1) / sigma**2
        patches = PatchReading(sampler.reach, sampler.width, sampler.unit, sigma, order, of_edge)
        terms = mode_coefficients(modes, order - 2)
        return Reading(patches, terms, as_array(self.tangents), self.model.gate.plain)
