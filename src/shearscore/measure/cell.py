"""Detect and measure the sources of one cell, in all bands."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.calibrate.cell_filter import Planes
from shearscore.conventions import Flag
from shearscore.detect.matching import ABSENT, pair_sides
from shearscore.images import holes
from shearscore.images.cells import Cell
from shearscore.images.masked_share import MaskedShare
from shearscore.measure.band import Band, CellOptics, Frame
from shearscore.measure.peak_kernel import PeakKernel, Peaks, Sides
from shearscore.measure.table import SHAPE_WIDTH, as_columns, spin0_columns

MARGIN = 2.0
"""In sigma, the shapelet scale. A cell looks this far past its seams, and so sees a source
whole."""
SAME_SOURCE = 1.0
"""In sigma: how far apart two peaks of one source may lie."""


class Sources(NamedTuple):
    """Those that a cell sees, whether it owns them or not."""

    position: NDArray  # (n, 2): x and y in the image
    sides: NDArray  # (sides, n, columns): ``COLUMNS``, the thinning, then each band's flux
    flags: NDArray
    mask_fraction: NDArray
    psf: NDArray  # (n, len(PSF_COLUMNS)): the bands' weighted mean
    usable_pixels: int  # those of its own, at which a source would not be flagged
    problem: str | None  # why it has no sources, or why all are flagged or doubtful


class CellMeasurer:
    """The bands are added with one weight each, which is the inverse variance of their m00."""

    def __init__(self, kernel: PeakKernel, bands: list[Band], seed: int, extrapolate: bool) -> None:
        self._kernel, self._bands = kernel, bands
        self._seed, self._extrapolate = seed, extrapolate
        self._scale = kernel.geometry.pixel_scale
        self.sigma = math.sqrt(2) * kernel.geometry.smoothing / self._scale
        """The shapelet scale, in pixels."""
        noises = np.nan_to_num([band.typical_noise for band in bands])
        weights = noises**-2.0 if noises.all() else np.ones(len(bands))
        self.weights: list[float] = (weights / weights.sum()).tolist()

    def __call__(self, cell: Cell) -> Sources | str:
        """Or why the cell cannot be measured."""
        optics: list[CellOptics] = []
        for band in self._bands:
            if isinstance(found := band.optics(cell), str):
                return f"in {band.observation.name}, {found}"
            optics.append(found)
        frames = [
            band.read(cell, each, self._seed)
            for band, each in zip(self._bands, optics, strict=True)
        ]
        # A hole in one band is a hole in all, or the sum would change its colour there.
        blank = np.any([frame.holes for frame in frames], 0)
        distance = holes.distance_to(blank, self._scale) if blank.any() else None
        peaks = self._peaks(cell, optics, frames, blank, distance)
        position, sides = _rows(
            peaks, 1 + self._kernel.model.correction.two_sided, SAME_SOURCE * self.sigma
        )

        shape = self._bands[0].observation.shape
        defects = [(frame.bad, frame.thick) for frame in frames]
        masked = MaskedShare(cell, shape, defects, self.weights, distance, self.sigma, self._scale)
        flags, usable = masked.flags(position), masked.usable_pixels()
        flags |= Flag.BAD_PIXEL * ~np.isfinite(sides[..., :SHAPE_WIDTH]).all((0, 2))
        levels = [frame.sky_level.median for frame in frames]
        if (problem := self.outside_range(optics, levels)) and not self._extrapolate:
            flags, usable = flags | Flag.OUT_OF_RANGE, 0
        psf = np.dot(self.weights, [torch.cat(each.psf_shape).numpy() for each in optics])
        fraction, psfs = masked.fraction(position), np.tile(psf, (len(position), 1))
        return Sources(position + cell.origin, sides, flags, fraction, psfs, usable, problem)

    def outside_range(self, optics: list[CellOptics], sigmas: list[float] | None) -> str | None:
        """How the PSFs, or the noise of the bands' sum, lie outside the estimator's trained
        range."""
        if (span := self._kernel.model.trained_range) is None:
            return None
        to_counts = self._bands[0].observation.to_counts
        of_fwhm, of_ellipticity, of_noise = span.limits(to_counts / self._scale)
        checks = [
            pair
            for each in optics
            for pair in zip((of_fwhm, of_ellipticity), each.psf_shape.ranged, strict=True)
        ]
        if sigmas is not None:
            parts = zip(self.weights, sigmas, self._bands, strict=True)
            variance = sum(
                (weight * sigma) ** 2 * band.noise.power for weight, sigma, band in parts
            )
            checks.append((of_noise, torch.tensor(math.sqrt(variance) / to_counts)))
        return next(
            (limit.explain(value.item()) for limit, value in checks if limit.excludes(value)), None
        )

    def _peaks(
        self,
        cell: Cell,
        optics: list[CellOptics],
        frames: list[Frame],
        blank: NDArray,
        distance: NDArray | None,
    ) -> Peaks:
        taper = None if distance is None else holes.taper(distance)
        prepared = [
            band.prepare(frame, each, blank, taper)
            for band, frame, each in zip(self._bands, frames, optics, strict=True)
        ]
        bands = [Sides(Planes(*at), Planes(*along)) for at, along in prepared]
        combined = bands[0]
        if len(bands) > 1:
            sums = (
                sum(w * each for w, each in zip(self.weights, stacks, strict=True))
                for stacks in zip(*prepared, strict=True)
            )
            combined = Sides(*(Planes(*each) for each in sums))  # type: ignore[misc]
        units = torch.stack(
            [w * each.unit_level for w, each in zip(self.weights, optics, strict=True)]
        ).double()

        def level(sigmas: NDArray) -> Tensor:
            """The bands' noise adds in quadrature: (n, bands) -> (n, 2)."""
            return (torch.from_numpy(sigmas) ** 2 @ units**2).sqrt()

        def level_at(position: Tensor) -> Tensor:
            places = position.numpy() + cell.origin
            return level(np.stack([frame.sky_level(places) for frame in frames], 1))

        least = level(np.array([[frame.sky_level.least for frame in frames]]))[0, 0].item()
        region = cell.owned(math.ceil(MARGIN * self.sigma))
        return self._kernel.measure(self._kernel.find(combined, region, level_at, least), bands)


def _rows(peaks: Peaks, sides: int, radius: float) -> tuple[NDArray, NDArray]:
    """One row for each source, with its peak on each side of the noise correction.

    A side that lacks the peak adds nothing to the sum of the shapes. It takes the other's flux and
    size, which then weigh nothing, so that the mean of the sides still describes the source.
    """
    index = pair_sides(peaks.side.numpy(), peaks.position.numpy(), sides, radius)
    absent = index == ABSENT
    index = np.where(absent, index.max(0, initial=0), index)
    common = as_columns(peaks.shape, peaks.photometry)
    values = torch.cat([common, peaks.thinning, spin0_columns(peaks.band_flux)], 1).numpy()[index]
    values[absent, :SHAPE_WIDTH] = 0
    values[absent, common.shape[1] : common.shape[1] + 2] = 0
    return peaks.position.numpy()[index].mean(0), values
