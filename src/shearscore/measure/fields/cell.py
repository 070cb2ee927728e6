"""Detect and measure the sources of a few cells, in all bands."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from shearscore.calibrate.tangents import BY_SHEAR
from shearscore.catalog.columns import THINNING_COLUMNS
from shearscore.clean import holes
from shearscore.conventions import Flag
from shearscore.detect.cell_filter import PreparedCell
from shearscore.detect.matching import ABSENT, pair_sides
from shearscore.measure.fields.band import Band, CellOptics, Frame, Unusable
from shearscore.measure.fields.masked_share import MaskedShare
from shearscore.measure.fields.peaks import PeakFinder, PeakInputs
from shearscore.measure.fields.tiling import Cell
from shearscore.measure.table import COLUMNS, SHAPE_WIDTH, as_columns, spin0_columns
from shearscore.psf.colour import ColourTerm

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


class _View(NamedTuple):
    """All that is kept of a cell while it waits for the network."""

    cell: Cell
    peaks: PeakInputs
    masked: MaskedShare
    psf: NDArray
    problem: str | None


class CellMeasurer:
    """The bands are added with one weight each, which is the inverse variance of their m00."""

    def __init__(self, finder: PeakFinder, bands: list[Band], seed: int, extrapolate: bool) -> None:
        self._finder, self._bands = finder, bands
        self._seed, self._extrapolate = seed, extrapolate
        self._scale = finder.geometry.pixel_scale
        self.sigma = math.sqrt(2) * finder.geometry.smoothing / self._scale
        """The shapelet scale, in pixels."""
        noises = np.nan_to_num([band.typical_noise for band in bands])
        weights = noises**-2.0 if noises.all() else np.ones(len(bands))
        self.weights: list[float] = (weights / weights.sum()).tolist()
        self.colour_term: ColourTerm | None = None
        """Corrects each row for a PSF that depends on its colour."""

    def __call__(self, cells: Sequence[Cell]) -> list[Sources | Unusable]:
        """For each cell, or why it cannot be measured. The network sees all their peaks at once."""
        optics = zip(*(band.optics(cells) for band in self._bands), strict=True)
        views = [self._look(*each) for each in zip(cells, optics, strict=True)]
        seen = [each.peaks for each in views if isinstance(each, _View)]
        values = iter(self._values(seen) if seen else ())
        return [
            each if isinstance(each, Unusable) else self._sources(each, next(values))
            for each in views
        ]

    def _look(self, cell: Cell, of_bands: Sequence[CellOptics | Unusable]) -> _View | Unusable:
        optics: list[CellOptics] = []
        for band, found in zip(self._bands, of_bands, strict=True):
            if isinstance(found, Unusable):
                return Unusable(f"in {band.observation.name}, {found.reason}")
            optics.append(found)
        frames = [
            band.read(cell, each, self._seed)
            for band, each in zip(self._bands, optics, strict=True)
        ]
        # A hole in one band is a hole in all, or the sum would change its colour there.
        blank = np.any([frame.holes for frame in frames], 0)
        distance = holes.distance_to(blank, self._scale) if blank.any() else None
        shape = self._bands[0].observation.shape
        defects = [(frame.bad, frame.thick) for frame in frames]
        return _View(
            cell,
            self._peaks(cell, optics, frames, blank, distance),
            MaskedShare(cell, shape, defects, self.weights, distance, self.sigma, self._scale),
            np.dot(self.weights, [each.psf_shape for each in optics]),
            self.outside_range(optics, [frame.sky_level.median for frame in frames]),
        )

    def _values(self, seen: list[PeakInputs]) -> list[NDArray]:
        """For each cell: (peaks, columns), as ``Sources.sides`` has them."""
        peaks = PeakInputs(*map(np.concatenate, zip(*seen, strict=True)))
        shape, photometry, band_flux = self._finder.measure(peaks)
        if self.colour_term:
            noise = torch.from_numpy(self._finder.flux_noise(peaks))
            shape, (photometry, band_flux) = self.colour_term.corrected(
                shape, (photometry, band_flux), band_flux, noise
            )
        thinning = peaks.thinning[:, BY_SHEAR]
        values = np.hstack([as_columns(shape, photometry), thinning, spin0_columns(band_flux)])
        return np.split(values, np.cumsum([len(each.side) for each in seen[:-1]], dtype=int))

    def _sources(self, view: _View, values: NDArray) -> Sources:
        cell, peaks, masked, psf, problem = view
        count = 1 + self._finder.model.correction.two_sided
        position, sides = _rows(peaks, values, count, SAME_SOURCE * self.sigma)
        flags, usable = masked.flags(position), masked.usable_pixels()
        flags |= Flag.BAD_PIXEL * ~np.isfinite(sides[..., :SHAPE_WIDTH]).all((0, 2))
        if problem and not self._extrapolate:
            flags, usable = flags | Flag.OUT_OF_RANGE, 0
        fraction, psfs = masked.fraction(position), np.tile(psf, (len(position), 1))
        return Sources(position + cell.origin, sides, flags, fraction, psfs, usable, problem)

    def outside_range(self, optics: list[CellOptics], sigmas: list[float] | None) -> str | None:
        """How the PSFs, or the noise of the bands' sum, lie outside the estimator's trained
        range."""
        if (span := self._finder.model.trained_range) is None:
            return None
        to_counts = self._bands[0].observation.to_counts
        of_fwhm, of_ellipticity, of_noise = span.limits(to_counts / self._scale)
        shapes = [each.psf_shape.tolist() for each in optics]
        checks = [(of_fwhm, fwhm) for fwhm, _, _ in shapes]
        checks += [(of_ellipticity, math.hypot(e1, e2)) for _, e1, e2 in shapes]
        if sigmas is not None:
            parts = zip(self.weights, sigmas, self._bands, strict=True)
            variance = sum(
                (weight * sigma) ** 2 * band.noise.power for weight, sigma, band in parts
            )
            checks.append((of_noise, math.sqrt(variance) / to_counts))
        return next(
            (limit.explain(value) for limit, value in checks if limit.excludes(value)), None
        )

    def _peaks(
        self,
        cell: Cell,
        optics: list[CellOptics],
        frames: list[Frame],
        blank: NDArray,
        distance: NDArray | None,
    ) -> PeakInputs:
        taper = None if distance is None else holes.taper(distance)
        bands = [
            band.prepare(frame, each, blank, taper)
            for band, frame, each in zip(self._bands, frames, optics, strict=True)
        ]
        units = np.array(
            [w * each.unit_level for w, each in zip(self.weights, optics, strict=True)]
        )

        def level(sigmas: NDArray) -> NDArray:
            """The bands' noise adds in quadrature: (n, bands) -> (n, levels)."""
            return np.sqrt(np.einsum("nb,bl->nl", sigmas**2, units**2))

        def level_at(position: NDArray) -> NDArray:
            return level(np.stack([frame.sky_level(position + cell.origin) for frame in frames], 1))

        least = level(np.array([[frame.sky_level.least for frame in frames]]))[0, 0].item()
        region = cell.owned(math.ceil(MARGIN * self.sigma))
        return self._finder.inputs(
            PreparedCell.total(bands, self.weights), bands, region, level_at, least
        )


def _rows(peaks: PeakInputs, values: NDArray, sides: int, radius: float) -> tuple[NDArray, NDArray]:
    """One row for each source, with its peak on each side of the noise correction.

    A side that lacks the peak adds nothing to the sum of the shapes. It takes the other's flux and
    size, which then weigh nothing, so that the mean of the sides still describes the source.
    """
    index = pair_sides(peaks.side, peaks.position, sides, radius)
    absent = index == ABSENT
    index = np.where(absent, index.max(0, initial=0), index)
    values, thinning = values[index], slice(len(COLUMNS), len(COLUMNS) + len(THINNING_COLUMNS))
    values[absent, :SHAPE_WIDTH] = values[absent, thinning] = 0
    return peaks.position[index].mean(0), values
