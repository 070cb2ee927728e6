"""What one exposure shows of a cell of the canvas: its transform, its PSF, its noise, and where
each of them can be trusted."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.calibrate.deconvolve import psf_centre
from shearscore.clean import holes
from shearscore.conventions import Flag
from shearscore.detect.cell_filter import MAX_GAIN
from shearscore.detect.sky_transform import SkyTransform
from shearscore.estimators.model import Model
from shearscore.images.planes import Box
from shearscore.measure.fields.band import field_optics
from shearscore.measure.fields.frames import COPY, DATA, Frame, FrameReader, Unusable
from shearscore.measure.fields.masked_share import CLEARANCE, hole_clearance
from shearscore.measure.fields.tiling import Cell
from shearscore.observations.canvas import Placement

UNTRUSTED, TRUSTED = 3.5, 7.0
"""In smoothing widths from a gap. Deconvolving spreads the missing light about as far as the first,
so an exposure's weight rises from there to the second."""
LAST_RESORT, FALL, FURTHEST = 1e-4, 1.5, -12.0
"""Nearer than that, and past its edge, it has a weight that counts only where no other exposure
does better. That is the first at most, and its logarithm falls by the second in each width."""
LEAST_POWER = 0.05
"""Resampling can take nearly all the noise from the shortest waves. They are not weighted as if it
had left less than this share, since the PSF's own errors would then count."""
KEEPING = 16
"""This many exposures keep their filters, which take about 3 MB each."""
SPARE = 4
"""Pixels around the part that is read, for what an affine map misses and for the repair."""


class Spectra(NamedTuple):
    """With I, P and N the transform, the PSF and the noise power, as ``SkyTransform`` has them."""

    weighted: Tensor  # conj(P) I / N, with the copy of the noise as the image's imaginary part
    precision: Tensor  # |P|^2 / N


class Defects(NamedTuple):
    """On the cell's frame. A number stands for the same value everywhere."""

    weight: NDArray | float  # 1 where the exposure is sound, and 0 where it has no data
    flags: NDArray | int  # those of a source that only this exposure saw
    bad: NDArray | float
    thick: NDArray | float
    inverse_variance: NDArray | float  # over that which ``Spectra`` is weighted by


@dataclass(frozen=True)
class Exposure:
    reader: FrameReader
    placement: Placement
    model: Model
    transform: SkyTransform
    _kept: dict[bytes, tuple[Tensor, Tensor]] = field(default_factory=dict)

    def view(self, cell: Cell, seed: int) -> "ExposureView | Unusable | None":
        """None if the exposure has no pixel in the cell's frame."""
        low, high = self._bounds
        if (high < cell.origin).any() or (low > cell.origin + cell.size).any():
            return None
        outline = np.indices((3, 3)).reshape(2, -1).T * cell.size / 2 + cell.origin
        centre, *around = self.placement.to_pixels(np.vstack([cell.centre, outline]))
        low = np.floor(np.min(around, 0) - SPARE).clip(0).astype(int)
        high = np.minimum(np.ceil(np.max(around, 0) + SPARE), self.placement.shape[::-1])
        if (high <= low).any():
            return None
        centre = self.placement.nearest(centre)
        psf = self.reader.observation.psf.at(*centre)
        if not np.isfinite(psf).all():
            return Unusable("the PSF is missing")
        if isinstance(shape := self._constant_shape or self._psf_shape(psf), Unusable):
            return shape
        columns, rows = map(slice, low.tolist(), high.astype(int).tolist())
        box = rows, columns
        places = self.placement.of_box(box) - cell.origin[:, None, None]
        # What reaches only the far half of the border adds nothing to the cell's own sources.
        rows, columns = cell.owned(cell.border // 2)
        x, y = places[:, ::SPARE, ::SPARE]
        if not (
            (columns.start < x) & (x < columns.stop) & (rows.start < y) & (y < rows.stop)
        ).any():
            return None
        return ExposureView(self, cell, box, places, centre, psf, np.array(shape), seed)

    def filters(self, psf: NDArray, jacobian: NDArray) -> tuple[Tensor, Tensor]:
        """conj(P) / N and |P|^2 / N, for noise of unit variance."""
        centre = psf_centre(psf)[::-1]
        transfer, noise = self.transform.of_picture(psf / psf.sum(), centre, jacobian), as_tensor(1)
        if (correlation := self.reader.noise.correlation) is not None:
            middle = (np.array(correlation.shape[::-1]) - 1) / 2
            noise = self.transform.of_picture(correlation.numpy(), middle, jacobian).real
            noise = noise.clamp(min=LEAST_POWER)
        floor = (self.transform.gaussian / MAX_GAIN) ** 2 + 1e-20
        return transfer.conj() / noise, (transfer.real**2 + transfer.imag**2 + floor) / noise

    def constant_filters(self, jacobian: NDArray) -> tuple[Tensor, Tensor]:
        """Of a constant PSF. The first few exposures keep theirs for the next cell."""
        key = jacobian.round(5).tobytes()
        if (found := self._kept.get(key)) is None:
            found = self.filters(self.reader.observation.psf.at(0, 0), jacobian.round(5))
            self._kept.clear()
            if self.reader.number < KEEPING:
                self._kept[key] = found
        return found

    @cached_property
    def _bounds(self) -> NDArray:
        return self.placement.bounds()

    @cached_property
    def _constant_shape(self) -> list[float] | Unusable | None:
        psf = self.reader.observation.psf
        return self._psf_shape(psf.at(0, 0)) if psf.constant else None

    def _psf_shape(self, psf: NDArray) -> list[float] | Unusable:
        optics = field_optics(self.model, self.reader, [psf])
        if optics.too_coarse.item():
            return Unusable(optics.problem(0))
        return [each.item() for each in optics.shape]


class ExposureView:
    """``box`` and ``centre`` are in the exposure's pixels, and ``psf_shape`` is on its axes.
    ``places`` has the x and y in the frame of each pixel of the box."""

    def __init__(
        self,
        exposure: Exposure,
        cell: Cell,
        box: Box,
        places: NDArray,
        centre: NDArray,
        psf: NDArray,
        psf_shape: NDArray,
        seed: int,
    ) -> None:
        self._exposure, self._cell, self._box, self._psf = exposure, cell, box, psf
        placement, reader, model = exposure.placement, exposure.reader, exposure.model
        self._jacobian = placement.jacobian(centre[None])[0]
        self._zoom = math.sqrt(abs(np.linalg.det(self._jacobian)))
        """The exposure's pixel, in those of the canvas."""
        scale = exposure.transform.geometry.pixel_scale * self._zoom
        self.psf_shape = _on_canvas(
            psf_shape, scale / reader.observation.pixel_scale, self._jacobian
        )
        self._hole_scale, self._smoothing = scale * model.units.length, model.smoothing / scale
        side = max(each.stop - each.start for each in box) + 2 * SPARE
        self._own = Cell(*box, SPARE, side)
        self._frame: Frame = reader.read(self._own, seed, False, self._hole_scale)
        self._places = places
        self._reach = (TRUSTED + 1) * self._smoothing
        """In its own pixels: past this, a gap has no effect."""
        blank, reach = self._frame.holes, holes.TAPER + self._reach * self._hole_scale
        self._to_hole = holes.distance_to(blank, self._hole_scale, reach) if blank.any() else None
        self.variance = (placement.gain * (self._frame.sky_level.median or 1) / self._zoom) ** 2
        """Of the noise in a pixel of the canvas, were it white. Without noise, all weigh alike."""

    def spectra(self) -> Spectra:
        exposure, frame, transform = self._exposure, self._frame, self._exposure.transform
        taper = None if self._to_hole is None else holes.taper(self._to_hole)
        images = frame.repaired(frame.holes, taper)[(..., *self._own.owned())]
        x, y = self._places
        inside = (np.minimum(x, y) > -0.5) & (np.maximum(x, y) < self._cell.size - 0.5)
        both = images[DATA] + np.complex64(1j) * images[COPY]
        pixels = transform.of_points(x[inside], y[inside], both[inside])
        if exposure.reader.observation.psf.constant:
            of_pixels, precision = exposure.constant_filters(self._jacobian)
        else:
            of_pixels, precision = exposure.filters(self._psf, self._jacobian)
        factor = exposure.placement.gain / self.variance
        return Spectra(of_pixels * pixels.mul_(factor), precision / self.variance)

    def defects(self, transient: NDArray | None) -> Defects:
        """``transient`` marks pixels of the frame at which only this exposure shows something."""
        frame, sigma = self._frame, math.sqrt(2) * self._smoothing
        edge = self._edge_distance()
        gap, flags = edge, Flag.EDGE * (edge < CLEARANCE * sigma)
        if frame.holes.any() or frame.thick.any():
            to_gap = holes.distance_to(frame.thick & ~frame.holes, 1, self._reach)
            if self._to_hole is not None:
                # A hole's taper takes light away too.
                to_gap = np.minimum(to_gap, (self._to_hole - holes.TAPER / 2) / self._hole_scale)
                near = self._to_hole < hole_clearance(sigma, self._hole_scale)
                flags = flags | Flag.MASKED * self._gathered(near)
            gap = np.minimum(gap, self._gathered(to_gap))
        if transient is not None:
            to_transient = holes.distance_to(transient, 1 / self._zoom, self._reach)
            gap = np.minimum(gap, to_transient)
            flags = flags | Flag.MASKED * (to_transient < CLEARANCE * sigma)
        bad, thick = (self._gathered(e) if e.any() else 0.0 for e in (frame.bad, frame.thick))
        return Defects(self._weight(gap), flags, bad, thick, self._inverse_variance())

    def _weight(self, gap: NDArray | float) -> NDArray | float:
        widths = np.clip(np.float32(1 / self._smoothing) * gap, FURTHEST, TRUSTED)
        t = ((widths - UNTRUSTED) / (TRUSTED - UNTRUSTED)).clip(0)
        return np.maximum(t * t * (3 - 2 * t), LAST_RESORT * np.exp(FALL * (widths - TRUSTED)))

    def _edge_distance(self) -> NDArray | float:
        """To the exposure's edge, in its pixels."""
        shape = self._exposure.placement.shape
        if all(each.start > 0 and each.stop < n for each, n in zip(self._box, shape, strict=True)):
            return np.inf
        return self._exposure.placement.depth(*self._pixels)

    def _inverse_variance(self) -> NDArray | float:
        level = self._frame.sky_level
        if level.least == level.median:
            return 1.0
        step = 8  # the level is smooth on twice that scale
        coarse = np.stack([each[::step, ::step].ravel() for each in self._pixels], 1)
        local = level(coarse).reshape(-1, math.ceil(self._cell.size / step))
        spread = ((level.median / local) ** 2).repeat(step, 0).repeat(step, 1)
        return spread[: self._cell.size, : self._cell.size]

    @cached_property
    def _pixels(self) -> NDArray:
        """The exposure's x and y at each pixel of the frame, (2, size, size), which masks need only
        roughly: an affine map, and a quadratic fit to what that misses."""
        (rows, columns), size = self._box, self._cell.size
        down, across = (np.linspace(0, n - 1, 5).astype(int) for n in self._places.shape[1:])
        places = self._places[:, down[:, None], across].reshape(2, -1)
        pixels = np.reshape(np.meshgrid(across + columns.start, down + rows.start), (2, -1))
        inverse = np.linalg.inv(self._jacobian)
        offset = (pixels - inverse @ places).mean(1)
        design = np.polynomial.polynomial.polyvander2d(places[1] / size, places[0] / size, (2, 2))
        left = (pixels - inverse @ places).T - offset
        terms = np.linalg.lstsq(design, left, rcond=1e-4)[0].T.reshape(2, 3, 3)
        terms[:, 0, 0] += offset
        terms[:, 0, 1] += size * inverse[:, 0]
        terms[:, 1, 0] += size * inverse[:, 1]
        powers = np.polynomial.polynomial.polyvander(np.arange(size) / size, 2)
        return (powers @ terms @ powers.T).astype(np.float32)

    @cached_property
    def _nearest(self) -> NDArray:
        x, y = np.rint(self._pixels - self._own.origin[:, None, None].astype(np.float32))
        last = self._own.size - 1
        return y.clip(0, last).astype(np.intp) * self._own.size + x.clip(0, last).astype(np.intp)

    def _gathered(self, of_own_frame: NDArray) -> NDArray:
        return np.ravel(of_own_frame)[self._nearest]


def _on_canvas(shape: NDArray, stretch: float, jacobian: NDArray) -> NDArray:
    """The numbers of ``PSFShape``, through the map. ``stretch`` is its local change of scale."""
    fwhm, e1, e2 = shape
    (xx, xy), (yx, yy) = jacobian @ [[1 + e1, e2], [e2, 1 - e1]]
    # Under z -> a z + b conj(z) a circle has the shape b / conj(a), and a flip swaps the two.
    a, b = complex(xx + yy, yx - xy), complex(xx - yy, yx + xy)
    e = b / a.conjugate() if abs(a) > abs(b) else a / b.conjugate()
    return np.array([fwhm * stretch, e.real, e.imag])


def as_tensor(values: NDArray | float) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float32)
