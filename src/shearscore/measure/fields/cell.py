"""Detect and measure the sources of a few cells, in all bands."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray

from shearscore.calibrate.tangents import BY_SHEAR
from shearscore.catalog.columns import THINNING_COLUMNS
from shearscore.conventions import Flag
from shearscore.detect.cell_filter import PreparedCell
from shearscore.detect.matching import ABSENT, pair_sides
from shearscore.measure.fields.fluxes import BandNoise, FluxNoise
from shearscore.measure.fields.frames import PreparedBand, PreparedBands, Unusable
from shearscore.measure.fields.masked_share import MaskedShare
from shearscore.measure.fields.peaks import PeakFinder, PeakInputs, Peaks
from shearscore.measure.fields.tiling import Cell
from shearscore.measure.table import COLUMNS, SHAPE_WIDTH, as_columns, spin0_columns
from shearscore.psf.colour import ColourTerm

MARGIN = 2.0
"""In sigma, the shapelet scale. A cell looks this far past its seams, and so sees a source
whole."""
SAME_SOURCE = 1.0
"""In sigma: how far apart two peaks of one source may lie."""
FLUX = slice(COLUMNS.index("flux"), COLUMNS.index("dflux_dg2") + 1)


class CellSources(NamedTuple):
    """Those that a cell sees, whether it owns them or not."""

    position: NDArray  # (n, 2): x and y in the image
    sides: NDArray  # (sides, n, columns): ``COLUMNS``, the thinning, then each band's flux
    flags: NDArray
    mask_fraction: NDArray
    psf: NDArray  # (n, len(PSF_COLUMNS)): the bands' weighted mean
    flux_errors: NDArray  # (n, 1 + bands): of the bands' sum, and then of each
    usable_pixels: int  # those of its own, at which a source would not be flagged
    problem: str | None  # why it has no sources, or why all are flagged or doubtful


class _View(NamedTuple):
    """All that is kept of a cell while it waits for the network."""

    cell: Cell
    peaks: PeakInputs
    masked: MaskedShare
    psf: NDArray
    noises: list[BandNoise]
    problem: str | None


class Bands(Protocol):
    """``GridBands`` or ``CanvasBands``."""

    def prepare(self, cells: Sequence[Cell]) -> Iterator[PreparedBands | Unusable | None]: ...

    def finish(self, cells: int) -> None: ...


class CellMeasurer:
    """The bands are added with one weight each. ``to_counts`` is the first image's."""

    def __init__(
        self,
        finder: PeakFinder,
        bands: Bands,
        weights: list[float],
        to_counts: float,
        extrapolate: bool,
    ) -> None:
        self._finder, self.bands, self.weights = finder, bands, weights
        self._to_counts, self._extrapolate = to_counts, extrapolate
        self._scale = finder.geometry.pixel_scale
        self.sigma = finder.model.shapelet_scale / self._scale
        """The shapelet scale, in pixels."""
        self.aperture = finder.aperture or finder.model.shapelet_scale
        """The sigma of the fluxes' weight, in arcsec."""
        self._flux_noise = FluxNoise(finder.geometry, finder.model.correction, self.aperture)
        self.colour_term: ColourTerm | None = None
        """Corrects each row for a PSF that depends on its colour."""
        self.cross_fit: Callable[[PeakInputs, NDArray], Peaks] | None = None
        """Measures each peak with the network of its place, for an estimator that has folds."""

    def __call__(self, cells: Sequence[Cell]) -> list[CellSources | Unusable | None]:
        """For each cell, or why it cannot be measured, or None if the images do not reach it. The
        network sees all their peaks at once."""
        views = self.views(cells)
        seen = [each for each in views if isinstance(each, _View)]
        values = iter(self._values(seen) if seen else ())
        return [
            self._sources(each, next(values)) if isinstance(each, _View) else each for each in views
        ]

    def views(self, cells: Sequence[Cell]) -> list[_View | Unusable | None]:
        """Likewise, before the network sees them."""
        return [
            self._look(cell, each) if isinstance(each, PreparedBands) else each
            for cell, each in zip(cells, self.bands.prepare(cells), strict=True)
        ]

    def _look(self, cell: Cell, prepared: PreparedBands) -> _View:
        shapes = [each.psf_shape for each in prepared.bands]
        noises = [each.sky_level.median * each.noise_power**0.5 for each in prepared.bands]
        return _View(
            cell,
            self._peaks(cell, prepared.bands),
            MaskedShare(cell, prepared, self.weights, self.sigma),
            np.dot(self.weights, shapes),
            [self._flux_noise(each) for each in prepared.bands],
            self.outside_range(shapes, noises),
        )

    def _values(self, views: list[_View]) -> list[NDArray]:
        """For each cell: (peaks, columns), as ``CellSources.sides`` has them."""
        seen = [each.peaks for each in views]
        peaks = PeakInputs(*map(np.concatenate, zip(*seen, strict=True)))
        if self.cross_fit:
            places = np.concatenate([each.peaks.position + each.cell.origin for each in views])
            shape, photometry, band_flux, aperture_flux = self.cross_fit(peaks, places)
        else:
            shape, photometry, band_flux, aperture_flux = self._finder.measure(peaks)
        if self.colour_term:
            noise = torch.from_numpy(self._finder.flux_noise(peaks))
            shape, (photometry, band_flux, aperture_flux) = self.colour_term.corrected(
                shape, (photometry, band_flux, aperture_flux), band_flux, noise
            )
        thinning = peaks.thinning[:, BY_SHEAR]
        fluxes = spin0_columns(aperture_flux if self._finder.aperture else band_flux).numpy()
        values = np.hstack([as_columns(shape, photometry), thinning, fluxes])
        if self._finder.aperture:
            values[:, FLUX] = np.average(np.split(fluxes, len(self.weights), 1), 0, self.weights)
        return np.split(values, np.cumsum([len(each.side) for each in seen[:-1]], dtype=int))

    def _sources(self, view: _View, values: NDArray) -> CellSources:
        cell, peaks, masked, psf, noises, problem = view
        count = 1 + self._finder.model.correction.two_sided
        position, sides = _rows(peaks, values, count, SAME_SOURCE * self.sigma)
        flags, usable = masked.flags(position), masked.usable_pixels()
        flags |= Flag.BAD_PIXEL * ~np.isfinite(sides[..., :SHAPE_WIDTH]).all((0, 2))
        if problem and not self._extrapolate:
            flags, usable = flags | Flag.OUT_OF_RANGE, 0
        fraction, psfs = masked.fraction(position), np.tile(psf, (len(position), 1))
        position = position + cell.origin
        errors = np.column_stack([each.errors(position) for each in noises])
        errors = np.column_stack([np.sqrt(errors**2 @ np.square(self.weights)), errors])
        return CellSources(position, sides, flags, fraction, psfs, errors, usable, problem)

    def outside_range(self, psf_shapes: list[NDArray], noises: list[float] | None) -> str | None:
        """How the PSFs, or the noise of the bands' sum, lie outside the estimator's range. A
        band's noise is that of white pixels with the same power in their longest waves."""
        if (span := self._finder.model.trained_range) is None:
            return None
        of_fwhm, of_ellipticity, of_noise = span.limits(self._to_counts / self._scale)
        shapes = [each.tolist() for each in psf_shapes]
        checks = [(of_fwhm, fwhm) for fwhm, _, _ in shapes]
        # A band that hardly counts in the sum hardly makes its noise anisotropic.
        ellipticities = [math.hypot(e1, e2) for _, e1, e2 in shapes]
        if len(shapes) == len(self.weights):
            ellipticities = [float(np.dot(self.weights, ellipticities))]
        checks += [(of_ellipticity, each) for each in ellipticities]
        if noises is not None:
            total = math.hypot(*np.multiply(self.weights, noises))
            checks.append((of_noise, total / self._to_counts))
        return next(
            (limit.explain(value) for limit, value in checks if limit.excludes(value)), None
        )

    def _peaks(self, cell: Cell, bands: list[PreparedBand]) -> PeakInputs:
        units = np.array([w * each.unit_level for w, each in zip(self.weights, bands, strict=True)])

        def level(sigmas: NDArray) -> NDArray:
            """The bands' noise adds in quadrature: (n, bands) -> (n, levels)."""
            return np.sqrt(np.einsum("nb,bl->nl", sigmas**2, units**2))

        def level_at(position: NDArray) -> NDArray:
            return level(np.stack([each.sky_level(position + cell.origin) for each in bands], 1))

        least = level(np.array([[each.sky_level.least for each in bands]]))[0, 0].item()
        region = cell.owned(math.ceil(MARGIN * self.sigma))
        planes = [each.planes for each in bands]
        return self._finder.inputs(
            PreparedCell.total(planes, self.weights), planes, region, level_at, least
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
