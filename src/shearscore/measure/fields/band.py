"""One band of a field: its PSF in each cell, and its pixels with a fresh draw of their noise."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from shearscore.clean.holes import find_holes
from shearscore.clean.interpolation import interpolate, thick_part
from shearscore.clean.search import MAX_COUNTS
from shearscore.detect.cell_filter import CellFilter, CellGeometry, PreparedCell
from shearscore.errors import InputError
from shearscore.estimators.model import Model
from shearscore.measure.fields.tiling import Cell
from shearscore.measure.optics import Optics
from shearscore.noise.correction import Draw
from shearscore.noise.model import NoiseModel, SkyLevel
from shearscore.noise.white_noise import draw_keys
from shearscore.observations.observation import Observation

DATA, COPY, WHITE = range(3)
"""The images of a frame: the pixels, a draw of their noise, and white noise for the addition."""


class Unusable(NamedTuple):
    """Stands for a cell that cannot be measured."""

    reason: str


class CellOptics(NamedTuple):
    """All that a cell takes from its PSF."""

    filter: CellFilter
    unit_level: NDArray  # ``PreparedNoise.level`` for a sigma of 1
    psf_shape: NDArray  # the numbers of ``PSFShape``


class Frame(NamedTuple):
    """A cell with its border, which is 0 off the image."""

    images: NDArray  # (2 or 3, size, size)
    bad: NDArray
    thick: NDArray  # the bad pixels of thick defects
    holes: NDArray
    sky_level: SkyLevel


class Band:
    """``number`` tells its draws from those of the other bands."""

    def __init__(
        self,
        observation: Observation,
        number: int,
        model: Model,
        geometry: CellGeometry,
        cells: list[Cell],
        noise_from_sky: bool,
    ) -> None:
        self.observation, self._keys = observation, draw_keys(number)
        self._model, self._geometry = model, geometry
        middle = len(cells) // 2
        psfs = (observation.psf.at(*cell.centre) for cell in cells[middle:] + cells[:middle])
        if (typical := next((each for each in psfs if np.isfinite(each).all()), None)) is None:
            raise InputError(f"the PSF of {observation.name} is missing in every cell; check it")
        self.noise = NoiseModel(observation, noise_from_sky)
        self._shared = next(self._optics([typical])) if observation.psf.constant else None
        if isinstance(self._shared, Unusable):
            raise InputError(f"in {observation.name}, {self._shared.reason}")
        level = self._stamp_optics([typical]).preparer.noise.level(torch.tensor([self.noise.sigma]))
        self.typical_noise = level[0, 0].item()
        """Of m00, which sets the band's weight."""

    def optics(self, cells: Sequence[Cell]) -> Iterator[CellOptics | Unusable]:
        """For each cell, or why it cannot be measured."""
        if self._shared:
            yield from [self._shared] * len(cells)
            return
        psfs = (self.observation.psf.at(*cell.centre) for cell in cells)
        for _, alike in groupby(psfs, np.shape):
            yield from self._optics(list(alike))

    def read(self, cell: Cell, optics: CellOptics, seed: int) -> Frame:
        box, place = cell.overlap(self.observation.shape)
        patch = self.observation.read(*box)
        patch = patch._replace(bad=patch.bad | ~(np.abs(patch.pixels) < MAX_COUNTS))
        sigma = self.noise.pixel_sigma(patch)
        images = np.zeros((2 + (not optics.filter.is_symmetric), cell.size, cell.size), np.float32)
        images[DATA][place] = np.where(patch.bad, 0, patch.pixels)
        if self.noise.sigma:
            of_copy, of_addition = self._keys
            images[COPY][place] = self.noise.copy(patch, box, sigma, seed, of_copy)
            if len(images) > WHITE:
                images[WHITE][place] = sigma * self.noise.white(box, seed, of_addition)
        bad, holes = np.zeros((2, cell.size, cell.size), bool)
        sky_level, scale = SkyLevel(sigma, box), self.observation.pixel_scale
        bad[place] = patch.bad
        holes[place] = find_holes(patch.pixels, patch.bad, patch.saturated, sky_level.median, scale)
        return Frame(images, bad, thick_part(bad), holes, sky_level)

    def prepare(
        self, frame: Frame, optics: CellOptics, holes: NDArray, taper: NDArray | None
    ) -> PreparedCell:
        """The draws get every repair that the pixels get, and so keep the noise's covariance."""
        interpolate(frame.images, frame.bad & ~holes, frame.thick & ~holes)
        images = torch.from_numpy(frame.images if taper is None else frame.images * taper)
        data, copy = optics.filter(images[:WHITE])
        addition = optics.filter.addition(images[WHITE]) if len(images) > WHITE else None
        return PreparedCell(data, Draw(copy, addition))

    def _optics(self, psfs: list[NDArray]) -> Iterator[CellOptics | Unusable]:
        """The PSFs have one size."""
        optics = self._stamp_optics(psfs)
        levels = optics.preparer.noise.level(torch.ones(len(psfs))).double().numpy()
        shapes = torch.stack(optics.shape, 1).numpy()
        images = torch.from_numpy(np.stack(psfs))
        filters = CellFilter.each(self._geometry, images, self.noise.correlation)
        for i, (psf, bad) in enumerate(zip(psfs, optics.bad.tolist(), strict=True)):
            if not np.isfinite(psf).all():
                yield Unusable("the PSF is missing")
            elif bad:
                yield Unusable(optics.problem(i))
            else:
                yield CellOptics(filters[i], levels[i], shapes[i])

    def _stamp_optics(self, psfs: list[NDArray]) -> Optics:
        """A PSF is judged as it is for stamps, and networks are told the same noise level."""
        image = torch.from_numpy(np.stack(psfs)).float()
        scale, ranged = self.observation.pixel_scale, self._model.trained_range is not None
        preparation, correlation = self._model.preparation, self.noise.correlation
        return Optics(preparation, image, scale, image.shape[1:], correlation, ranged)
