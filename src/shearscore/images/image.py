"""The pixels of one image, with its mask, depth and WCS, read a box at a time."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from shearscore.conventions import ZERO_POINT
from shearscore.errors import InputError, check_range, note
from shearscore.images import no_data
from shearscore.images.masks import MaskBits
from shearscore.images.planes import Box, Plane, central_box, pixels_of, widened
from shearscore.images.projection import as_projection, is_plain_scale
from shearscore.images.sample import PixelStatistics, sample_boxes
from shearscore.images.stamps import scalar

RELATIVE_WEIGHT = 1.5
"""Weights whose noise is off by more than this factor are taken to be relative."""
PLAIN_PEAK = 10.0
"""In sigma of a pixel. Noise alone never reaches it."""


class Patch(NamedTuple):
    """A box of an image, in float32 counts at zero point 30."""

    pixels: NDArray  # whatever the image holds, also where it is bad
    bad: NDArray  # masked, not finite, or without data
    saturated: NDArray  # the bad pixels that are saturated, or under a bright star's mask
    variance: NDArray | None
    noise: NDArray | None  # the noise image, if it has the image's shape


class Image:
    """The part of an ``Observation`` that the noise, the stars and the defects are found from.
    That class describes the arguments."""

    correlation: Tensor | None = None
    """Of the noise, as ``pixel_noise`` has it."""
    white_noise: Callable[[int, int, slice, slice], NDArray] | None = None
    """For a test of the bias: what stands in for the random numbers of ``noise.white_noise``."""
    _noise: Plane | None = None
    variance_is_pattern = False
    """Whether the variance map was itself found from the pixels, and so states nothing."""
    _skies: tuple[Callable[[Box], NDArray], ...] = ()
    _defects: Callable[[Box], tuple[NDArray, NDArray]] | None = None

    def __init__(
        self,
        image: Any,
        *,
        pixel_scale: float | None,
        noise_sigma: float | None,
        zero_point: float,
        variance: Any,
        weight: Any,
        mask: Any,
        mask_bits: MaskBits,
        wcs: Any,
        parent_origin: tuple[float, float],
        name: str,
    ) -> None:
        self._image = Plane("the image", image)
        self.shape, self.name, self.parent_origin = self._image.shape, name, parent_origin
        self.zero_point = check_range("zero_point", scalar(zero_point), 0, 60)
        self.to_counts = 10 ** (0.4 * (ZERO_POINT - self.zero_point))
        self._set_geometry(image, wcs, pixel_scale)
        self._mask = None if mask is None else Plane("the mask", mask, self.shape)
        self.mask_bits = mask_bits
        self._zeros_are_gaps, self._fill_floor = False, 0.0
        self._set_depth(noise_sigma, variance, weight)
        self.statistics = self._check_sample()

    @property
    def has_variance(self) -> bool:
        """Whether the noise is given pixel by pixel. ``noise_sigma`` is then None."""
        return self._depth is not None and self.noise_sigma is None

    @property
    def has_noise_image(self) -> bool:
        """Whether a noise image has the image's shape, and so can serve as a draw of its noise."""
        return self._noise is not None

    def read(self, rows: slice, columns: slice) -> Patch:
        """A pixel's values do not depend on the box that it is read in. Threads may share this."""
        ny, nx = self.shape
        box = slice(*rows.indices(ny)[:2]), slice(*columns.indices(nx)[:2])
        outer, inner = widened(box, no_data.RUN * self._zeros_are_gaps, self.shape)
        pixels = self._image.read(outer, self.to_counts)
        bad = ~np.isfinite(pixels)
        if (pixels < no_data.FILLS.max() * self.to_counts / 2).any():
            bad |= no_data.fills(self._image.stored(outer), self._fill_floor)
        if self._zeros_are_gaps:
            bad |= no_data.zero_runs(pixels)
        pixels, bad = np.ascontiguousarray(pixels[inner]), np.ascontiguousarray(bad[inner])
        saturated = np.zeros_like(bad)
        if self._mask is not None:
            masked, saturated = self.mask_bits.split(self._mask.stored(box))
            bad |= masked
        if (variance := self._variance(box)) is not None:
            bad |= ~(np.isfinite(variance) & (variance > 0))
        if self._defects is not None:
            found, found_saturated = self._defects(box)
            bad, saturated = bad | found, saturated | found_saturated
        if self._skies:
            pixels -= self.sky_under(box)
        noise = None if self._noise is None else self._noise.read(box, self.to_counts)
        return Patch(pixels, bad, saturated, variance if self.has_variance else None, noise)

    def sky_under(self, box: Box) -> NDArray | float:
        """What ``read`` has subtracted, in counts."""
        return sum((sky(box) for sky in self._skies), 0.0)

    def less_sky(self, sky: Callable[[Box], NDArray]) -> Self:
        """The same image, less a sky that is given for any box. No pixel is copied."""
        image = copy.copy(self)
        image._skies = (*self._skies, sky)
        return image

    def with_defects(self, defects: Callable[[Box], tuple[NDArray, NDArray]]) -> Self:
        """Likewise, with more pixels that are bad and that are saturated."""
        image = copy.copy(self)
        image._defects = defects
        return image

    def with_pattern(self, variance: Any) -> Self:
        """Likewise, with a variance map in counts, in place of all that is stated of the level."""
        image = copy.copy(self)
        image._set_depth(None, variance, None)
        image._to_variance, image.variance_is_pattern = 1.0, True
        return image

    def shows_sources(self) -> bool:
        """Whether its pixels plainly hold any, whatever its mask and its stated noise say."""
        pixels = self._image.read(central_box(self.shape, 1024))
        sample = PixelStatistics.of([np.where(np.isfinite(pixels), pixels, np.nan)], None)
        return sample.peak > PLAIN_PEAK * sample.scatter

    def stored(self, rows: slice, columns: slice) -> NDArray:
        """The image's own values, whatever its units, its sky and its mask."""
        return np.asarray(self._image.stored((rows, columns)))

    def mask(self, rows: slice, columns: slice) -> NDArray | None:
        """The mask's own values."""
        return None if self._mask is None else np.array(self._mask.stored((rows, columns)))

    def _variance(self, box: Box) -> NDArray | None:
        if self._depth is None:
            return None
        if not self._depth_is_weight:
            return self._depth.read(box, self._to_variance)
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / self._depth.read(box, 1 / self._to_variance)

    def _set_geometry(self, image: Any, wcs: Any, pixel_scale: float | None) -> None:
        origin = (1, 1)
        if pixels_of(image) is not image:  # GalSim's images carry a WCS and an origin
            wcs, origin = image.wcs if wcs is None else wcs, (image.xmin, image.ymin)
        self.projection = as_projection(wcs, origin)
        self.grid_origin = np.array(self.parent_origin, float)
        """Where its first pixel lies among those of other images that have no WCS."""
        if is_plain_scale(wcs) and not wcs.isLocal():
            self.grid_origin = np.array(wcs.xyTouv(*map(float, origin))) / wcs.scale - 1
        if pixel_scale is None and self.projection is not None:
            pixel_scale = self.projection.pixel_scale(self.shape)
        elif pixel_scale is None and is_plain_scale(wcs):
            pixel_scale = wcs.scale
        elif pixel_scale is None:
            raise InputError(f"{self.name} has no WCS on the sky; give pixel_scale, in arcsec")
        self.pixel_scale = check_range("pixel_scale (arcsec)", scalar(pixel_scale), 0.01, 10)

    def _set_depth(self, sigma: float | None, variance: Any, weight: Any) -> None:
        if variance is not None and weight is not None:
            raise InputError("a variance and a weight are both given; give one")
        if math.prod(shape := tuple(getattr(sigma, "shape", ()))) > 1:
            raise InputError(
                f"noise_sigma has shape {shape}; give one number, or a map as variance"
            )
        if np.isscalar(level := scalar(weight)) and not np.ndim(weight):
            variance, weight = 1 / check_range("weight", level, 0, above=True), None
        if np.isscalar(level := scalar(variance)) and not np.ndim(variance):
            own = math.sqrt(check_range("variance", level, 0))
            sigma, variance = own if sigma is None else sigma, None
        self.noise_sigma = None if sigma is None else check_range("noise_sigma", scalar(sigma), 0)
        self._depth_is_weight, self._to_variance = weight is not None, self.to_counts**2
        name, depth = ("the variance", variance) if weight is None else ("the weight", weight)
        self._depth = None if depth is None else Plane(name, depth, self.shape)

    def _check_sample(self) -> PixelStatistics:
        """Settle, from a few boxes, what zeros mean and whether the weights are absolute."""
        boxes = sample_boxes(self.shape)
        if self._depth is not None and not self._depth_is_weight:
            lit = [self._depth.read(box)[np.abs(self._image.read(box)) > 0] for box in boxes]
            if (under_light := np.concatenate(lit)).size and not under_light.any():
                # A simulation without noise has a variance of 0 everywhere.
                self._depth, self.noise_sigma = None, self.noise_sigma or 0.0
        patches = [self.read(*box) for box in boxes]
        stated = None if self.noise_sigma is None else self.noise_sigma * self.to_counts
        variances = [each.variance[~each.bad] for each in patches if each.variance is not None]
        if sum(map(len, variances)):
            stated = math.sqrt(np.median(np.concatenate(variances)))
        maybe_relative = self.has_variance and self._depth_is_weight
        sample = PixelStatistics.of(
            [np.where(each.bad, np.nan, each.pixels) for each in patches],
            None if maybe_relative else stated,
        )
        self._zeros_are_gaps = sample.noisy
        self._fill_floor = no_data.fill_floor(sample) / self.to_counts
        if maybe_relative and stated and sample.noisy and sample.scatter > 1e-4 * sample.peak:
            ratio = sample.scatter / stated
            if not 1 / RELATIVE_WEIGHT < ratio < RELATIVE_WEIGHT:
                self._to_variance *= ratio**2
                note(
                    f"the pixels of {self.name} scatter {ratio:.3g} times as much as their weights "
                    "say, so the weights are taken as relative and scaled to match; to overrule "
                    "that, give a variance or a noise sigma"
                )
        return sample
