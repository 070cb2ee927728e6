"""How the images of one field go together: in bands, on one grid, and each with its weight."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

from shearscore.catalog.frames import MAX_DISTORTION, decompose
from shearscore.detect.cell_filter import CellGeometry
from shearscore.detect.sky_transform import SkyTransform
from shearscore.errors import doubt
from shearscore.estimators.model import Model
from shearscore.images.projection import Projection
from shearscore.measure.fields.band import GridBand, GridBands, field_optics
from shearscore.measure.fields.cell import Bands
from shearscore.measure.fields.exposure_view import Exposure
from shearscore.measure.fields.exposures import CanvasBands
from shearscore.measure.fields.frames import FrameReader
from shearscore.measure.fields.registration import registered
from shearscore.measure.fields.scale_choice import ImageQuality
from shearscore.measure.fields.tiling import Cell
from shearscore.observations.bands import (
    band_numbers,
    first_placed,
    labels,
    on_one_grid,
    same_noise_images,
)
from shearscore.observations.canvas import Canvas
from shearscore.observations.inspection import Inspection
from shearscore.observations.shared_noise import shared_noise
from shearscore.psf.check import PsfCheck

LARGEST_SHIFT = 1.5
"""In pixels. A band on the others' grid that is off by no more is moved by a phase."""
Each = TypeVar("Each")


class Arrangement:
    """Bands of one image each, on one grid that keeps shapes, are measured on that grid. Anything
    else is measured on a ``canvas``. ``shape``, ``pixel_scale`` and ``projection`` are those of
    whichever it is.

    Args:
        to_sky: Whether the shapes are wanted on the sky's axes, so that a WCS's shear matters.
    """

    def __init__(
        self, model: Model, inspections: Sequence[Inspection], to_sky: bool, noise_from_sky: bool
    ) -> None:
        self.inspections, images = inspections, [each.observation for each in inspections]
        numbers = band_numbers(images)
        self.bands = [np.flatnonzero(np.equal(numbers, n)).tolist() for n in sorted({*numbers})]
        """The numbers of each band's images."""
        self.readers = [FrameReader(each, i, noise_from_sky) for i, each in enumerate(images)]
        first, projection = images[0], first_placed(images).projection
        on_grid = len(self.bands) == len(images) and on_one_grid(images)
        on_grid &= not (to_sky and _is_sheared(projection, first.shape))
        canvas = None if on_grid and len(images) == 1 else Canvas.of(images, on_grid)
        self._shares = canvas.shares() if canvas and not on_grid else np.ones(len(images))
        """Of the area, that each image covers."""
        self.sampled = [
            ImageQuality.of(model, *each) for each in zip(self.readers, self._shares, strict=True)
        ]
        self._offsets, self._gains = np.zeros((len(images), 2)), np.ones(len(images))
        if canvas and len(images) > 1:
            canvas, only_shifted = self._registered(canvas, numbers)
            on_grid &= only_shifted
        self.canvas = None if on_grid else canvas
        grid = self.canvas or first
        self.shape, self.pixel_scale = grid.shape, grid.pixel_scale
        self.projection = self.canvas.projection if self.canvas else projection

    def _registered(self, stated: Canvas, numbers: list[int]) -> tuple[Canvas, bool]:
        """With whether no image has moved by more than a small shift."""
        images = [each.observation for each in self.inspections]
        fwhm = max(each.seeing for each in self.sampled)
        found = registered(stated, self.inspections, numbers, fwhm)
        doubt(*same_noise_images(images), *shared_noise(images, stated.placements, labels(images)))
        old, new = ([each.bounds() for each in canvas.placements] for canvas in (stated, found))
        moves = np.subtract(new, old)
        self._offsets, self._gains = moves[:, 0], np.array([e.gain for e in found.placements])
        self.sampled = [
            each._replace(inverse_variance=each.inverse_variance / gain**2)
            for each, gain in zip(self.sampled, self._gains, strict=True)
        ]
        return found, np.ptp(moves, 1).max() < 1e-6 and np.abs(moves).max() <= LARGEST_SHIFT

    def by_band(self, of_images: Sequence[Each]) -> list[list[Each]]:
        return [[of_images[i] for i in band] for band in self.bands]

    def prepared_by(self, model: Model, geometry: CellGeometry, seed: int) -> Bands:
        if self.canvas is None:
            pairs = zip(self.readers, self._offsets, strict=True)
            return GridBands([GridBand(one, model, geometry, by) for one, by in pairs], model, seed)
        transform = SkyTransform(geometry)
        placed = zip(self.readers, self.canvas.placements, strict=True)
        return CanvasBands(self.by_band([Exposure(*e, model, transform) for e in placed]), seed)

    def weights(self, model: Model, cells: Sequence[Cell]) -> tuple[list[float], list[float]]:
        """Of each band and of each image: the inverse variance of m00, under a typical PSF."""
        if len(self.readers) == 1:
            return [1.0], [1.0]
        middle, noises = len(cells) // 2, np.zeros(len(self.readers))
        for i, (reader, sampled) in enumerate(zip(self.readers, self.sampled, strict=True)):
            places = [] if self.canvas else [*cells[middle:], *cells[:middle]]
            psfs = (reader.observation.psf.at(*cell.centre) for cell in places)
            typical = sampled.pictures[len(sampled.pictures) // 2].numpy()
            typical = next((each for each in psfs if np.isfinite(each).all()), typical)
            noise = field_optics(model, reader, [typical]).preparer.noise
            noises[i] = noise.level(torch.tensor([reader.noise.sigma]))[0, 0].item()
        noises = np.nan_to_num(noises) * self._gains
        of_images = self._shares * (noises**-2.0 if noises.all() else 1)
        of_images /= of_images.sum()
        return [sum(each) for each in self.by_band(of_images.tolist())], of_images.tolist()

    def shared(self, model: Model) -> tuple[list[NDArray], list[float] | None]:
        """The PSFs' shapes that every cell has, and each band's noise in a pixel if it has that."""
        shapes, images = [], [each.observation for each in self.readers]
        for (number,) in (band for band in self.bands if len(band) == 1):
            if (psf := images[number].psf).constant:
                optics = field_optics(model, self.readers[number], [psf.at(0, 0)])
                shapes.append(torch.cat(optics.shape).numpy())
        if any(each.has_variance and not each.variance_is_pattern for each in images):
            return shapes, None
        depths = np.array([each.depth for each in self.readers]) * self._gains
        with np.errstate(divide="ignore"):
            of_bands = self.by_band(self._shares / depths**2)
            return shapes, [self.pixel_scale * np.sum(each) ** -0.5 for each in of_bands]

    def in_first_image(self, places: NDArray) -> NDArray:
        """From (n, 2) on the grid that is measured, to the first image's x and y."""
        return self.canvas.placements[0].to_pixels(places) if self.canvas else places

    def checks(self) -> list[PsfCheck | None]:
        """Each image's, with its stars on the grid that is measured."""
        checks = [each.check for each in self.inspections]
        for i, placement in enumerate(self.canvas.placements if self.canvas else ()):
            if check := checks[i]:
                pixels = check.residuals.places
                turn = decompose(placement.jacobian(pixels.mean(0)[None]), limit=np.inf)[1][0]
                moved = check.residuals.moved(placement.to_canvas(pixels), turn)
                checks[i] = PsfCheck.of(check.name, moved, self.inspections[i].observation.psf)
        return checks

    def leaders(self, checks: Sequence[PsfCheck | None]) -> list[tuple[int, Inspection]]:
        """For each band, the number and the inspection of its best image that has stars."""
        best = (
            max(band, key=lambda i: (bool(checks[i]), self.sampled[i].information))
            for band in self.bands
        )
        return [(i, replace(self.inspections[i], check=checks[i])) for i in best]


def _is_sheared(projection: Projection | None, shape: tuple[int, ...]) -> bool:
    if projection is None:
        return False
    x, y = np.array([*itertools.product(*((0.0, n / 2, n - 1.0) for n in shape[::-1]))]).T
    shear, _ = decompose(projection.jacobian(x, y), limit=np.inf)
    # A source may lie where the shear is a little larger than at these places.
    return bool(np.hypot(*shear.T).max() > 0.98 * MAX_DISTORTION)
