"""Run an estimator over a user's arrays, flag the stamps it cannot measure, and build the table."""

import math
from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib.metadata import version
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import torch
from astropy.table import Table
from numpy.typing import NDArray
from torch import Tensor

from shearscore.calibrate.precision import full_precision
from shearscore.calibrate.tangents import OF_CATALOGS
from shearscore.catalog.columns import FORMAT, FORMAT_KEY, PSF_COLUMNS, SYMMETRY_KEY
from shearscore.catalog.doubts import FEW_ROWS, ResponseCheck, as_meta
from shearscore.catalog.frames import frame_meta
from shearscore.conventions import Flag
from shearscore.errors import InputError, doubt, note, recorded_doubts
from shearscore.estimators.model import Model
from shearscore.images.stamps import StampArrays, Stamps
from shearscore.measure.devices import batch_pixels
from shearscore.measure.optics import Optics
from shearscore.measure.scales import at_place, places
from shearscore.measure.stamps.preparer import StampModes
from shearscore.measure.table import COLUMNS, as_columns, as_table
from shearscore.measure.threads import in_threads
from shearscore.noise import pixel_noise
from shearscore.psf.check import usual_beta
from shearscore.psf.pictures import SAMPLES, picture_doubts

MIN_SIDE = 17.0
"""The least side of a stamp, in smoothing widths. The edge does not shear, so it must lie clear."""
REMEDY = "check the units, or use --estimator fpfs, or --extrapolate and test the bias yourself"


class _Result(NamedTuple):
    values: NDArray  # (sides, n, len(COLUMNS))
    flags: NDArray
    problems: dict[str, str]  # one example of each kind
    smoothing: NDArray  # (n,)
    psf: NDArray  # (n, len(PSF_COLUMNS))


class _Group(NamedTuple):
    """Stamps of a batch that are measured at one scale."""

    rows: Tensor | None  # None if they are all
    stamps: Stamps
    model: Model
    optics: Optics


class Measurement:
    """Checks all that it can when it is made. ``table`` then measures any run of rows."""

    def __init__(self, estimator: Model, arrays: StampArrays, seed: int, extrapolate: bool) -> None:
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"seed is {seed!r}; give a whole number of at least 0")
        if estimator.folds:
            note(
                "what the estimator has learned from the sky serves only detect, so stamps are "
                "measured by the network that it started from"
            )
        self.estimator, self.arrays = estimator, arrays
        self.seed, self.extrapolate = seed, extrapolate
        side = max(
            *arrays.images.shape[1:], *arrays.psf.shape[1:], round(12.8 / arrays.pixel_scale), 64
        )
        self._size = max(1, batch_pixels(estimator.device) // side**2)
        self._reading, self._told = Lock(), set[str]()
        self._shared: tuple[Model, Optics] | None = None
        self._widest = min(arrays.images.shape[1:]) * arrays.pixel_scale / MIN_SIDE
        self._check_side(estimator.preparation.smoothing)
        self.doubts, self._response = list[str](), ResponseCheck()
        if len(arrays):
            with recorded_doubts(self.doubts):
                self._check_first_batch()

    def table(self, rows: range, progress: Callable[[int], Any] = int) -> Table:
        two_sided = self.estimator.correction.two_sided
        sides = np.empty((1 + two_sided, len(rows), len(COLUMNS)))
        flags = np.empty(len(rows), np.int32)
        smoothing, psf = np.empty(len(rows)), np.empty((len(rows), len(PSF_COLUMNS)))
        # Batches always start at the same rows, so that a shard has the very bits of a whole run.
        starts = range(rows.start - rows.start % self._size, rows.stop, self._size) if rows else ()
        for start, result in zip(starts, in_threads(self._batch, starts), strict=True):
            low, high = max(start, rows.start), min(start + self._size, rows.stop)
            into = slice(low - rows.start, high - rows.start)
            out_of = slice(low - start, high - start)
            sides[:, into], flags[into] = result.values[:, out_of], result.flags[out_of]
            smoothing[into], psf[into] = result.smoothing[out_of], result.psf[out_of]
            for kind in result.problems.keys() - self._told:
                self._told.add(kind)
                with recorded_doubts(self.doubts):
                    (doubt if self.extrapolate and kind != "psf" else note)(result.problems[kind])
            progress(high - low)
        table = as_table(sides, flags, psf, self._meta())
        if self.estimator.scales and len(self.arrays.psf) > 1:
            table["smoothing"] = smoothing
        self._response.add_rows(table)
        return table

    def check_response(self) -> None:
        """Of all the rows that ``table`` has given."""
        if self._response.count >= FEW_ROWS:
            doubt(*self._response.doubts())

    def _meta(self) -> dict[str, Any]:
        arrays, correction = self.arrays, self.estimator.correction
        sigma = arrays.noise_sigma
        stated = "from each stamp's edge" if sigma is None else arrays.shared_sigma
        model = self._shared[0] if self._shared else self.estimator
        return {
            FORMAT_KEY: FORMAT,
            "version": version("shearscore"),
            **self.estimator.origin,
            SYMMETRY_KEY: self.estimator.network.symmetry,
            "pixel_scale": arrays.pixel_scale,
            "zero_point": arrays.zero_point,
            "noise_sigma": "one for each stamp" if stated is None else stated,
            "correlated_noise": arrays.correlation is not None,
            "seed": int(self.seed),
            "eps": correction.eps,
            "smoothing": model.preparation.smoothing,
            "extrapolate": bool(self.extrapolate),
            **frame_meta("pixels"),
            **as_meta(self.doubts),
        }

    def _check_side(self, smoothing: float) -> None:
        side, scale = min(self.arrays.images.shape[1:]), self.arrays.pixel_scale
        if side * scale < (least := MIN_SIDE * smoothing):
            raise InputError(
                f'the stamps are {side} pixels or {side * scale:.3g}" across, and the estimator '
                f'needs {least:.3g}"; check the pixel scale, or cut at least '
                f"{math.ceil(least / scale)} pixels"
            )

    @full_precision()
    def _check_first_batch(self) -> None:
        """What all stamps share is refused if it is bad. What they do not is flagged later."""
        arrays, stamps = self.arrays, self._read(0)
        group, shared_psf = next(self._groups(stamps)), len(arrays.psf) == 1
        if shared_psf:
            self._shared = group.model, group.optics
            self._check_side(group.model.preparation.smoothing)
            if group.optics.bad.item():
                raise InputError(group.optics.problem(0) + self._size_advice)
        shared = (shared_psf, shared_psf, arrays.shared_sigma is not None)
        for (_, problem), same in zip(self._outside(group), shared, strict=False):
            if problem and same and not self.extrapolate:
                raise InputError(f"{problem}; {REMEDY}{self._size_advice}")
        if arrays.noise_sigma is None:
            sigma = stamps.noise_sigma.nanmedian().item() / arrays.to_counts
            note(
                f"the noise is not given, so it is estimated from each stamp's edge: about "
                f"{sigma:.3g} per pixel. For noise-free stamps, give a noise sigma of 0"
            )
        stated = None if arrays.noise_sigma is None else stamps.noise_sigma
        pixel_noise.check_against_edges(stamps.images, stated, arrays.correlation)
        pictures = stamps.psf[:SAMPLES].double().cpu().numpy()
        beta = usual_beta(group.model.preparation.smoothing)
        doubt(*picture_doubts("the stamps", list(pictures), arrays.pixel_scale, beta))

    @property
    def _size_advice(self) -> str:
        """For stamps that are too small for the estimator's widest scale."""
        if not (scales := self.estimator.scales) or self._widest >= scales[-1]:
            return ""
        return f'. Wide seeing needs larger stamps, of up to {MIN_SIDE * scales[-1]:.3g}"'

    def _read(self, start: int) -> Stamps:
        with self._reading:
            stamps = self.arrays.batch(start, start + self._size, self.estimator.device)
        if self.arrays.noise_sigma is None:
            return replace(
                stamps, noise_sigma=pixel_noise.edge_sigma(stamps.images, self.arrays.correlation)
            )
        return stamps

    def _groups(self, stamps: Stamps) -> Iterator[_Group]:
        if self._shared:
            yield _Group(None, stamps, *self._shared)
            return
        estimator = self.estimator
        if estimator.trained_range is None or not estimator.scales:
            optics = self._optics(estimator, stamps)
            if not (estimator.scales and optics.bad.any()):
                yield _Group(None, stamps, estimator, optics)
                return
        chosen = places(estimator, stamps.psf, stamps.pixel_scale, self._widest)
        for place in (distinct := chosen.unique().tolist()):
            rows = (chosen == place).nonzero()[:, 0] if len(distinct) > 1 else None
            model, some = at_place(estimator, place), stamps if rows is None else stamps.take(rows)
            yield _Group(rows, some, model, self._optics(model, some))

    def _optics(self, model: Model, stamps: Stamps) -> Optics:
        shape, correlation = stamps.images.shape[1:], self.arrays.correlation
        return Optics(model, stamps.psf, stamps.pixel_scale, shape, correlation)

    def _outside(self, group: _Group) -> Iterator[tuple[Tensor, str]]:
        """For each limit of the trained range, the stamps beyond it and one of them in words."""
        _, stamps, model, optics = group
        if (span := model.trained_range) is None:
            return
        arrays = self.arrays
        power = 1.0 if arrays.correlation is None else max(arrays.correlation.sum().item(), 1e-3)
        limits = span.limits(arrays.to_counts * math.sqrt(power) / arrays.pixel_scale)
        sigma = stamps.noise_sigma / arrays.to_counts
        for limit, values in zip(limits, (*optics.shape.ranged, sigma), strict=True):
            beyond = limit.excludes(values) & ~optics.bad
            found = values.expand_as(beyond)[beyond]
            yield beyond, limit.explain(found[0].item()) if len(found) else ""

    @full_precision()
    def _batch(self, start: int) -> _Result:
        groups = list(self._groups(self._read(start)))
        results = [self._measure(group, start) for group in groups]
        if len(groups) == 1:
            return results[0]
        order = np.concatenate([group.rows.tolist() for group in groups if group.rows is not None])
        values, flags, problems, smoothing, psf = zip(*results, strict=True)
        return _Result(
            np.concatenate(values, 1)[:, order.argsort()],
            np.concatenate(flags)[order.argsort()],
            dict(ChainMap(*problems)),
            np.concatenate(smoothing)[order.argsort()],
            np.concatenate(psf)[order.argsort()],
        )

    def _measure(self, group: _Group, start: int) -> _Result:
        rows, stamps, model, optics = group
        preparer, images, sigma = optics.preparer, stamps.images, stamps.noise_sigma
        if stamps.white is None:
            numbers = None if rows is None else rows.cpu().numpy()
            draw = preparer.draw(sigma, self.seed, start, numbers)
        else:
            draw = preparer.noise.draw_from(sigma, stamps.white)
        results = preparer.measure(
            model, StampModes(preparer.modes(images), draw, ()), sigma, OF_CATALOGS
        )
        values = as_columns(results.shape, results.photometry)

        low, high = images.flatten(1).amin(1), images.flatten(1).amax(1)
        bad_pixel = ~(low.isfinite() & high.isfinite())
        flags = Flag.BAD_PIXEL * bad_pixel + Flag.BLANK * (low == high) + Flag.BAD_PSF * optics.bad
        # Finite pixels can still be large enough to overflow. Without noise, snr is infinite.
        overflowed = ~values[..., : COLUMNS.index("snr")].isfinite().all(2).all(0)
        flags += Flag.BAD_PIXEL * (overflowed & (flags == 0))
        unusable = flags != 0
        problems = {}
        if len(bad := optics.bad.nonzero()):
            problems["psf"] = (
                f"some stamps get flag {Flag.BAD_PSF}; in one, {optics.problem(int(bad[0]))}"
            )
        for kind, (beyond, problem) in enumerate(self._outside(group)):
            if problem and self.extrapolate:
                problems[str(kind)] = (
                    f"{problem}, so the bias there is unchecked; test it, or use --estimator fpfs"
                )
            elif problem and (beyond := beyond & ~unusable).any():
                flags |= Flag.OUT_OF_RANGE * beyond
                problems[str(kind)] = f"some stamps get flag {Flag.OUT_OF_RANGE}; in one, {problem}"
        flags += Flag.OFF_CENTRE * (results.off_centre & (flags == 0))
        smoothing = np.full(len(images), model.preparation.smoothing)
        psf = torch.stack(optics.shape, 1).cpu().expand(len(images), -1).numpy()
        return _Result(values.cpu().numpy(), flags.cpu().numpy(), problems, smoothing, psf)
