"""Bands that are one image each, on one grid of pixels. Each cell is prepared by plain FFTs."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from shearscore.clean import holes
from shearscore.detect.cell_filter import CellFilter, CellGeometry, PreparedCell
from shearscore.errors import InputError
from shearscore.estimators.model import Model
from shearscore.measure.fields.frames import (
    WHITE,
    Frame,
    FrameReader,
    PreparedBand,
    PreparedBands,
    Unusable,
)
from shearscore.measure.fields.masked_share import hole_clearance, place_flags
from shearscore.measure.fields.tiling import Cell
from shearscore.measure.optics import Optics
from shearscore.noise.correction import Draw


class CellOptics(NamedTuple):
    """All that a cell takes from its PSF."""

    filter: CellFilter
    unit_level: NDArray  # ``PreparedNoise.level`` for a sigma of 1
    psf_shape: NDArray  # the numbers of ``PSFShape``


class GridBand:
    """``offset`` is the (x, y), in pixels, by which its sources must move to lie on the others'."""

    def __init__(
        self, reader: FrameReader, model: Model, geometry: CellGeometry, offset: NDArray
    ) -> None:
        self.reader, self.name, self._psf = reader, reader.observation.name, reader.observation.psf
        self._model, self._geometry, self._offset = model, geometry, offset
        self._shared = next(self._optics([self._psf.at(0, 0)])) if self._psf.constant else None
        if isinstance(self._shared, Unusable):
            raise InputError(f"in {self.name}, {self._shared.reason}")

    def optics(self, cells: Sequence[Cell]) -> Iterator[CellOptics | Unusable]:
        """For each cell, or why it cannot be measured."""
        if self._shared:
            yield from [self._shared] * len(cells)
            return
        psfs = (self._psf.at(*cell.centre) for cell in cells)
        for _, alike in groupby(psfs, np.shape):
            yield from self._optics(list(alike))

    def prepare(
        self, frame: Frame, optics: CellOptics, blank: NDArray, taper: NDArray | None
    ) -> PreparedBand:
        images = torch.from_numpy(frame.repaired(blank, taper))
        data, copy = optics.filter(images[:WHITE])
        addition = optics.filter.addition(images[WHITE]) if len(images) > WHITE else None
        return PreparedBand(
            PreparedCell(data, Draw(copy, addition)),
            optics.unit_level,
            frame.sky_level,
            self.reader.noise.power,
            optics.psf_shape,
            frame.bad,
            frame.thick,
            optics.filter.noise_spectrum,
        )

    def _optics(self, psfs: list[NDArray]) -> Iterator[CellOptics | Unusable]:
        """The PSFs have one size."""
        optics = field_optics(self._model, self.reader, psfs)
        levels = optics.preparer.noise.level(torch.ones(len(psfs))).double().numpy()
        shapes = torch.stack(optics.shape, 1).numpy()
        images, correlation = torch.from_numpy(np.stack(psfs)), self.reader.noise.correlation
        filters = CellFilter.each(self._geometry, images, correlation, self._offset.tolist())
        for i, (psf, bad) in enumerate(zip(psfs, optics.bad.tolist(), strict=True)):
            if not np.isfinite(psf).all():
                yield Unusable("the PSF is missing")
            elif bad:
                yield Unusable(optics.problem(i))
            else:
                yield CellOptics(filters[i], levels[i], shapes[i])


class GridBands:
    def __init__(self, bands: list[GridBand], model: Model, seed: int) -> None:
        self._bands, self._model, self._seed = bands, model, seed

    def prepare(self, cells: Sequence[Cell]) -> Iterator[PreparedBands | Unusable | None]:
        optics = zip(*(band.optics(cells) for band in self._bands), strict=True)
        return (self._of_cell(*each) for each in zip(cells, optics, strict=True))

    def finish(self, cells: int) -> None:
        """There is nothing to tell."""

    def _of_cell(
        self, cell: Cell, of_bands: Sequence[CellOptics | Unusable]
    ) -> PreparedBands | Unusable:
        image, optics = self._bands[0].reader.observation, list[CellOptics]()
        for band, found in zip(self._bands, of_bands, strict=True):
            if isinstance(found, Unusable):
                return Unusable(f"in {band.name}, {found.reason}")
            optics.append(found)
        hole_scale = image.pixel_scale * self._model.units.length
        frames = [
            band.reader.read(cell, self._seed, not each.filter.is_symmetric, hole_scale)
            for band, each in zip(self._bands, optics, strict=True)
        ]
        # A hole in one band is a hole in all, or the sum would change its colour there.
        blank = np.any([frame.holes for frame in frames], 0)
        sigma = self._model.shapelet_scale / image.pixel_scale
        reach = holes.TAPER + hole_clearance(sigma, hole_scale)
        distance = holes.distance_to(blank, hole_scale, reach) if blank.any() else None
        taper = None if distance is None else holes.taper(distance)
        bands = [
            band.prepare(frame, each, blank, taper)
            for band, frame, each in zip(self._bands, frames, optics, strict=True)
        ]
        flags = place_flags(cell, image.shape, distance, sigma, hole_scale)
        return PreparedBands(bands, flags, None if taper is None else 1 - taper)


def field_optics(model: Model, reader: FrameReader, psfs: list[NDArray]) -> Optics:
    """A PSF is judged as it is for stamps, and networks are told the same noise level."""
    image, scale = torch.from_numpy(np.stack(psfs)).float(), reader.observation.pixel_scale
    return Optics(model, image, scale, image.shape[1:], reader.noise.correlation)
