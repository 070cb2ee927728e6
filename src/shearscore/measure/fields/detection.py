"""Run an estimator over a whole image, a cell at a time, and build the catalogue."""

import hashlib
import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.calibrate.tangents import OF_CATALOGS
from shearscore.catalog import doubts
from shearscore.catalog.columns import (
    APERTURE_KEY,
    AREA_KEY,
    BLEND_COLUMN,
    CUBIC_KEY,
    FORMAT,
    FORMAT_KEY,
    SOURCES_KEY,
    SYMMETRY_KEY,
    THINNING_COLUMNS,
)
from shearscore.catalog.frames import decompose, frame_meta, to_sky
from shearscore.catalog.identifiers import ID_COLUMN, identifiers
from shearscore.conventions import Flag
from shearscore.detect.matching import Blends, Seams
from shearscore.errors import InputError, doubt, note, recorded_doubts
from shearscore.estimators.model import Model
from shearscore.estimators.shapelets import Photometry
from shearscore.images.planes import tiles
from shearscore.images.sample import sample_boxes
from shearscore.measure.devices import batch_pixels
from shearscore.measure.fields.arrangement import Arrangement
from shearscore.measure.fields.cell import MARGIN, SAME_SOURCE, CellMeasurer, CellSources
from shearscore.measure.fields.colour_choice import ColourRequest
from shearscore.measure.fields.compiled import peak_finder
from shearscore.measure.fields.fluxes import checked_aperture
from shearscore.measure.fields.folds import CrossFit
from shearscore.measure.fields.peaks import PeakFinder
from shearscore.measure.fields.psf_budget import PsfBudget
from shearscore.measure.fields.scale_choice import at_scale
from shearscore.measure.fields.tiling import MAX_CELL_SIDE, Cell, tile_canvas, tile_grid
from shearscore.measure.table import COLUMNS, as_table, with_responses
from shearscore.measure.threads import in_threads, one_blas_thread
from shearscore.observations.bands import as_bands, band_names
from shearscore.observations.inspection import inspect
from shearscore.observations.observation import Observation

WINGS = 4.5
"""In smoothing widths: the border that a cell needs beyond what is read at a peak, for the wings of
the PSF."""
BLEND_LINK = 6.0
"""In sigma, the shapelet scale. The shapes of sources further apart are independent."""
CHUNK_ROWS = 10_000
"""A table takes long to make, however few its rows, so this many wait for one."""
MANY_CELLS = 0.2
"""To lose a larger share of the cells raises a doubt."""
REMEDY = (
    "check the units, or use --estimator fpfs-field, or --extrapolate and test the bias yourself"
)


class _Rows(NamedTuple):
    """Rows of the catalogue, as in ``CellSources`` but with the source on every first axis."""

    position: NDArray
    sides: NDArray
    flags: NDArray
    mask_fraction: NDArray
    psf: NDArray
    flux_errors: NDArray
    blend: NDArray

    @classmethod
    def join(cls, parts: list["_Rows"]) -> "_Rows":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Detection:
    """Checks all that it can when it is made. ``chunks`` then measures, and ``meta`` describes."""

    @one_blas_thread()
    def __init__(
        self,
        model: Model,
        observations: Any,
        seed: int | None,
        frame: str | None,
        extrapolate: bool,
        noise_from_sky: bool,
        colour: ColourRequest | None = None,
        smoothing: float | None = None,
        aperture: float | None = None,
    ) -> None:
        if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
            raise InputError(f"seed is {seed!r}; give a whole number of at least 0")
        self._doubts, colour = list[str](), colour or ColourRequest()
        with recorded_doubts(self._doubts):
            self.observations = as_bands(observations)
            """Once they are inspected: with their PSFs, and without their defects."""
            names = band_names(self.observations)
            self._extrapolate, self._fluxes = extrapolate, tuple(f"flux_{name}" for name in names)
            self._to_sky = _wants_sky(self.observations, frame)
            colour.pairs(names)  # which refuses a bad request before any work
            self.inspections = [inspect(each, noise_from_sky) for each in self.observations]
            self.observations = [each.observation for each in self.inspections]
            self.images = images = Arrangement(
                model, self.inspections, self._to_sky, noise_from_sky
            )
            model = at_scale(model, images.by_band(images.sampled), smoothing)
            self._set_cells(model, seed, checked_aperture(aperture, model.smoothing))
        self._checks = images.checks()
        numbers, leaders = zip(*images.leaders(self._checks), strict=True)
        self._colour = colour.choose(names, leaders, self._measure.weights)
        for number, check in zip(numbers, self._colour.checks, strict=True):
            self._checks[number] = check
        self._measure.colour_term = self._colour.term
        self._start()

    def _set_cells(self, model: Model, seed: int | None, aperture: float | None) -> None:
        self._model, self.smoothing, images = model, model.smoothing, self.images
        read = PeakFinder.reach(model) + WINGS * self.smoothing
        border = max(read, PeakFinder.reach(model, aperture)) + MARGIN * model.shapelet_scale
        if canvas := images.canvas:
            self._rows = tile_canvas(canvas, self.observations, border, model.units.length)
        else:
            self._rows = tile_grid(self.observations, border, model.units.length)
        self.cells = [cell for row in self._rows for cell in row]
        finder = peak_finder(model, self.cells[0].size, images.pixel_scale, OF_CATALOGS, aperture)
        self._seed = self._seed_from_pixels() if seed is None else int(seed)
        weights, self._image_weights = images.weights(model, self.cells)
        bands = images.prepared_by(model, finder.geometry, self._seed)
        to_counts = self.observations[0].to_counts
        self._measure = CellMeasurer(finder, bands, weights, to_counts, self._extrapolate)
        self._measure.cross_fit = CrossFit.of(finder, images)
        # What all cells share is refused if it is out of range. The rest is flagged later.
        if (
            problem := self._measure.outside_range(*images.shared(model))
        ) and not self._extrapolate:
            raise InputError(f"{problem}; {REMEDY}")

    def _start(self) -> None:
        self._sources = self._usable_pixels = 0
        self.unusable: list[Cell] = []
        """Once ``chunks`` has run: the cells in which no source could be measured."""
        weights = self._image_weights
        self._budget = PsfBudget(self.observations, self._checks, weights, self.smoothing)

    def chunks(self, progress: Callable[[int], Any] = int) -> Iterator[Table]:
        """The catalogue in parts, without metadata. Each holds whole rows of cells."""
        self._start()
        sigma = self._measure.sigma
        seams, blends = Seams(SAME_SOURCE * sigma), Blends(BLEND_LINK * sigma)
        count = max(1, batch_pixels(self._model.device) // self.cells[0].size ** 2)
        jobs = in_threads(
            self._measure, [self.cells[i : i + count] for i in range(0, len(self.cells), count)]
        )
        results, lost, outside = itertools.chain.from_iterable(jobs), list[str](), list[str]()
        reached, waiting = 0, list[_Rows]()
        for row in self._rows:
            seams.forget_below(row[0].rows.start - row[0].border)
            parts = []
            for cell in row:
                if isinstance(sources := next(results), CellSources):
                    parts.append(self._owned(sources, cell, seams))
                    outside += [sources.problem] if sources.problem else []
                elif sources:
                    lost.append(sources.reason)
                reached += sources is not None
                if not (isinstance(sources, CellSources) and sources.usable_pixels):
                    self.unusable.append(cell)
                progress(1)
            if parts:
                found = _Rows.join(parts)
                waiting.append(found._replace(blend=blends(found.position)))
            is_full = sum(len(each.flags) for each in waiting) >= CHUNK_ROWS
            if waiting and (is_full or row is self._rows[-1]):
                self._budget.add(table := self._table(_Rows.join(waiting)))
                waiting.clear()
                yield table
        jobs.close()
        with recorded_doubts(self._doubts):
            self._report(reached, lost, outside)

    def whole(self) -> Table:
        table, *more = self.chunks()
        if more:
            names = table.colnames
            parts = ([each[name].data for each in (table, *more)] for name in names)
            table = Table(list(map(np.concatenate, parts)), names=names, copy=False)
        self.check_response()
        table.meta = self.meta()
        return table

    def check_response(self) -> None:
        """Once ``chunks`` has run, for an image that is not just a part of a survey."""
        if self._budget.response.count >= doubts.FEW_ROWS:
            doubt(*self._budget.response.doubts())

    def meta(self) -> dict[str, Any]:
        """Once ``chunks`` has run."""
        first, model = self.observations[0], self._model
        noises, scale = [each.noise for each in self.images.readers], self.images.pixel_scale
        meta = {
            FORMAT_KEY: FORMAT,
            "version": version("shearscore"),
            **model.origin,
            SYMMETRY_KEY: model.network.symmetry,
            "pixel_scale": first.pixel_scale,
            "zero_point": first.zero_point,
            "noise_from": ", ".join(Counter(each.source for each in noises)),
            "correlated_noise": any(each.power != 1 for each in noises),
            "seed": self._seed,
            "eps": model.correction.eps,
            "smoothing": model.preparation.smoothing,
            APERTURE_KEY: self._measure.aperture,
            "extrapolate": bool(self._extrapolate),
            AREA_KEY: self._usable_pixels * (scale / 60) ** 2,
            SOURCES_KEY: self._sources,
            **frame_meta("sky" if self._to_sky else "pixels"),
        }
        if model.cubic is not None:
            meta[CUBIC_KEY] = model.cubic
        if len(self.observations) > len(self.images.bands):
            meta["n_images"] = len(self.observations)
        if len(self.images.bands) > 1:
            meta |= {f"weight_{i}": round(w, 6) for i, w in enumerate(self._measure.weights, 1)}
        meta["n_defects"] = sum(each.defects.counts.total() for each in self.inspections)
        turn, projection = None, self.images.projection
        if self._to_sky and projection:
            turn = decompose(projection.central_jacobian(self.images.shape)[None])[1][0]
        meta |= self._budget.meta(turn) | self._colour.meta
        return meta | doubts.as_meta(self._doubts)

    def _seed_from_pixels(self) -> int:
        digest = hashlib.blake2b(digest_size=7)
        for observation in self.observations:
            boxes = [(cell.rows, cell.columns) for cell in self.cells]
            for box in sample_boxes(observation.shape) if self.images.canvas else boxes:
                patch = observation.read(*box)
                digest.update(np.where(patch.bad, 0, patch.pixels).tobytes())
        return int.from_bytes(digest.digest())

    def _owned(self, sources: CellSources, cell: Cell, seams: Seams) -> _Rows:
        owned = cell.holds(seams.first_seen(sources.position), self.images.shape)
        self._sources += int(owned.sum())
        self._usable_pixels += sources.usable_pixels
        found = _Rows(
            sources.position,
            sources.sides.swapaxes(0, 1),
            sources.flags,
            sources.mask_fraction,
            sources.psf,
            sources.flux_errors,
            blend=np.zeros(len(owned), np.int64),
        )
        return _Rows(*(each[owned] for each in found))

    def _table(self, found: _Rows) -> Table:
        position, sides, flags, fraction, psf, flux_errors, blend = found
        names = (*COLUMNS, *THINNING_COLUMNS, *with_responses(self._fluxes))
        table = as_table(sides.swapaxes(0, 1)[..., : len(names)], flags, psf, {}, names)
        stars = self._budget.star_columns(position)
        errors = np.where(flags == 0, flux_errors.T, np.nan)
        more = {f"{name}_err": errors[i] for i, name in enumerate(("flux", *self._fluxes))} | stars
        table.add_columns(list(more.values()), names=list(more), copy=False)
        (x, y), projection = position.T, self.images.projection
        places = dict(zip("xy", self.images.in_first_image(position).T, strict=True))
        if projection and projection.wcs:
            world = projection.position(x, y) if len(x) else None
            places |= {
                "ra": world.ra.deg if world is not None else x,
                "dec": world.dec.deg if world is not None else y,
            }
        if projection and self._to_sky and len(x):
            to_sky(table, projection.jacobian(x, y), (*Photometry.NAMES, *self._fluxes))
            table.meta.clear()
        places = {ID_COLUMN: identifiers(places), **places}
        table.add_columns(list(places.values()), [0] * len(places), list(places))
        after_flags = table.index_column("flags") + 1
        table.add_columns([fraction, blend], [after_flags] * 2, ["mask_fraction", BLEND_COLUMN])
        return table

    def _report(self, reached: int, lost: list[str], outside: list[str]) -> None:
        """Of the cells that the images ``reached``, some were ``lost``, and some lay ``outside``
        the trained range."""

        def some(cells: list[str]) -> str:
            return f"{len(cells)} of the {reached} cells"

        if not reached:
            raise InputError(
                "no part of the sky is in every band; check their WCS, or detect in each by itself"
            )
        if len(lost) == reached:
            raise InputError(f"no cell can be measured: {lost[0]}")
        self._measure.bands.finish(reached)
        unmeasured = len(lost) + len(outside) * (not self._extrapolate)
        tell = doubt if unmeasured > MANY_CELLS * reached else note
        if lost:
            tell(f"{some(lost)} are left out, and have no rows: {lost[0]}")
        if outside and self._extrapolate:
            doubt(
                f"in {some(outside)} the bias is unchecked; in one, {outside[0]}; test it with "
                "shearscore validate, or use --estimator fpfs-field"
            )
        elif outside:
            tell(f"{some(outside)} get flag {Flag.OUT_OF_RANGE}; in one, {outside[0]}; {REMEDY}")
        elif not self._usable_pixels:
            (doubt if self._sources or self._shows_sources() else note)(
                f"every pixel{self._blank_bands()} is masked, or too near a hole or the image's "
                "edge, so nothing is measured; check which mask bits count as bad, or give a "
                "larger image"
            )
        elif not self._sources:
            (doubt if self._shows_sources() else note)(
                "no source stands out of the noise; check the noise and the image's units"
            )
        elif not self._budget.response.count:
            doubt(
                f"none of the {self._sources} sources is measured; see what their flags say, and "
                "check the mask"
            )
        doubt(*self._budget.doubts())

    def _shows_sources(self) -> bool:
        """Whatever its mask and its stated noise say."""
        return any(each.shows_sources() for each in self.observations)

    def _blank_bands(self) -> str:
        blank = [
            each.name
            for each in self.observations
            if all(each.read(*box).bad.all() for box in tiles(each.shape, MAX_CELL_SIDE))
        ]
        return f" of {' and '.join(blank)}" if blank else ""


def _wants_sky(images: list[Observation], frame: str | None) -> bool:
    if frame not in (None, "sky", "pixels"):
        raise InputError(f"frame is {frame!r}; choose sky or pixels")
    has_axes = any(each.projection for each in images)
    if frame == "sky" and not has_axes:
        raise InputError(f"{images[0].name} has no WCS to give the sky's axes; choose no frame")
    return has_axes and frame != "pixels"
