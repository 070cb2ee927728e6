"""Stamps that a file holds ready cut, with their PSFs, masks and noise."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.doubts import as_meta
from shearscore.clean import sky
from shearscore.conventions import SIDE_RANGE
from shearscore.errors import InputError, doubt, note, recorded_doubts
from shearscore.files import printable
from shearscore.images import no_data
from shearscore.images.masks import MaskBits
from shearscore.images.sample import PixelStatistics
from shearscore.images.stamp_set import Losses, StampSet, on_sky, sigma_of, stacks
from shearscore.images.stamps import StampArrays
from shearscore.io.images.layers import DEPTHS, Layers
from shearscore.io.images.observation import noise_sample, note_taken, settings_of, squared
from shearscore.io.images.parts import Images
from shearscore.io.images.psf_files import PsfSource
from shearscore.noise import pixel_noise
from shearscore.psf.forms import UnknownPsf

SAMPLE_STAMPS = 16
WIDEST_STAMP = 30.0
"""In arcsec. A single image that is wider probably holds more than one galaxy."""


def read_stamps(layers: Layers, table: Catalog | None) -> StampSet:
    image, given, settings = layers.image, layers.given, settings_of(layers)
    shape = image.shape if len(image.shape) != 2 else (1, *image.shape)
    _check_shape(image, shape, table)
    if len(image.shape) == 2 and (width := max(shape) * settings.pixel_scale) > WIDEST_STAMP:
        note(
            f'{image.path} is {width:.0f}" across, and is measured as one stamp; for the sources '
            "of a whole image, give --positions, or use shearscore detect"
        )
    source = PsfSource(layers, settings)
    if isinstance(source.psf, UnknownPsf):
        raise InputError(
            f"{image.path} holds no PSF, and none lies beside it; give --psf"
            if given.psf is None
            else f"{image.path} holds stamps, and only a whole image gives a PSF; give a file"
        )
    for name in ("sky_box", "saturation", "bright_stars", "stars"):
        if getattr(given, name) not in (None, False):
            raise InputError(
                f"--{name.replace('_', '-')} is for a whole image, and {image.path} holds stamps; "
                "drop it"
            )
    if not (source.psf.constant or source.psf.listed):
        raise InputError(
            f"the PSF {source.label} varies over an image, and {image.path} holds stamps; give one "
            "PSF or one for each stamp, or give the whole image with --positions"
        )
    # Stamps that have their own zero points are brought to the first's.
    gains = 10 ** (0.4 * (settings.zero_points[0] - settings.zero_points))
    stated = settings.noise_sigmas()
    named = any(getattr(given, kind) is not None for kind in DEPTHS)
    if stated is not None and layers.depth_kind != "weight" and not named:
        layers.depth = None  # in stamps with a stated noise, such a plane may be anything
    sigma, correlation = _noise(layers, None if stated is None else stated * gains)
    note_taken(layers, source, settings)
    reader = _Reader(layers, gains, settings.pixel_scale)
    stamps, sigmas = stacks(shape, reader.read)
    chosen = given.noise_sigma is None and named
    if layers.depth is not None and (stated is None or chosen):
        sigma = sigmas
    psf = source.psf.stack(np.zeros(1), np.zeros(1))
    arrays = StampArrays(
        stamps, psf, settings.pixel_scale, sigma, settings.zero_points[0], correlation
    )
    with recorded_doubts([]) as doubts:
        if len(stamps) and not given.subtract_sky:
            _check_sky(image, stamps[:SAMPLE_STAMPS].astype(float), arrays.shared_sigma)
    jacobians, name = settings.jacobians, printable(image.path.name)
    jacobian = None
    if on_sky(given.frame, settings.projection is not None, name):
        jacobian = jacobians.__getitem__ if len(jacobians) > 1 else lambda rows: jacobians
    return StampSet(name, arrays, reader.losses, table, jacobian, meta=as_meta(doubts))


def _noise(layers: Layers, sigma: NDArray | None) -> tuple[Any, Tensor | None]:
    image, power = noise_sample(layers.noise), noise_sample(layers.noise_power)
    try:
        return pixel_noise.resolve(sigma, image, power)
    except InputError as error:
        if layers.noise is None or layers.given.noise_image is not None:
            raise
        note(f"{layers.noise.label} is not used: {error}")
        layers.noise = None
        return sigma, None


def _check_shape(image: Images, shape: tuple[int, ...], table: Catalog | None) -> None:
    if len(shape) != 3:
        raise InputError(
            f"{image.path} has shape {image.shape}; give stamps as (n, ny, nx), or as (n, bands, "
            "ny, nx) with --band"
        )
    one = f"choose one, as in '{image.path}[{image.parts[0].labels[0]}]'"
    one = one if len(image.parts) > 1 else "choose one with --band"
    if max(shape[1:]) > SIDE_RANGE[1]:
        raise InputError(
            f"{image.path} has shape {image.shape}, and a stamp may have {SIDE_RANGE[1]} pixels on "
            "a side; to cut stamps from one image, give --positions"
            + (f" and {one}" if shape[0] > 1 else "")
        )
    if table and table.length != shape[0]:
        raise InputError(
            f"there are {shape[0]} stamps and the positions have {table.length} rows; give one row "
            f"for each stamp, or if the planes are whole images, {one}"
        )


def _check_sky(image: Images, stamps: NDArray, sigma: float | None) -> None:
    depth = min(pixel_noise.EDGE, stamps.shape[1] // 4)
    edges = [*stamps[:, :depth], *stamps[:, -depth:]]
    peak = np.nanmax(stamps, initial=0) - np.nanmin(stamps, initial=np.inf)
    if (level := replace(PixelStatistics.of(edges, sigma), peak=peak).sky()) is not None:
        doubt(sky.sky_left_in(printable(image.path.name), level))


class _Reader:
    def __init__(self, layers: Layers, gains: NDArray, pixel_scale: float) -> None:
        self._layers, self._gains, self._scale = layers, gains, pixel_scale
        if layers.mask is None and layers.given.bad_bits is not None:
            raise InputError(f"bad bits are chosen, and {layers.image.path} has no mask; give one")
        self.losses = Losses(MaskBits(layers.mask_planes, layers.bad_bits))

    def read(self, rows: slice) -> tuple[NDArray, NDArray]:
        """The stamps, with NaN for bad pixels, and their noise if a plane gives it."""
        layers = self._layers
        gains = self._gains[rows] if len(self._gains) > 1 else self._gains
        pixels = _rows(layers.image, rows)
        if pixels.dtype == np.float16:  # which numpy compares and converts ten times as slowly
            pixels = torch.from_numpy(np.ascontiguousarray(pixels)).float().numpy()
        filled = no_data.holds_fills(pixels)
        pixels = pixels * gains[:, None, None] if len(self._gains) > 1 else pixels
        gaps = ~np.isfinite(pixels)
        gaps |= (filled | no_data.cut_by_zeros(pixels, self._scale))[:, None, None]
        sigma = np.full(len(pixels), np.nan)
        if layers.depth is not None:
            variance = np.broadcast_to(self._variance(layers.depth, rows), pixels.shape)
            # A simulation without noise has a variance of 0 everywhere.
            noisy = variance.any((1, 2), keepdims=True)
            gaps |= noisy & ~(np.isfinite(variance) & (variance > 0))
            sigma = np.nan_to_num(sigma_of(variance) * gains, posinf=0)
        for row in np.flatnonzero(gaps.any((1, 2))):
            self.losses.add(rows.start + row, no_data.CAUSE)
        if layers.mask is not None:
            mask = np.broadcast_to(_rows(layers.mask, rows), pixels.shape)
            masked = self.losses.bits.split(mask)[0]
            for row in np.flatnonzero(masked.any((1, 2))):
                self.losses.add_mask(rows.start + row, mask[row])
            gaps |= masked
        pixels = np.where(gaps, np.nan, pixels) if gaps.any() else pixels
        return sky.without_sky(pixels) if layers.given.subtract_sky else pixels, sigma

    def _variance(self, depth: Images, rows: slice) -> NDArray:
        kind = self._layers.depth_kind
        values = _rows(squared(depth) if kind == "rms" else depth, rows).astype(float)
        with np.errstate(divide="ignore"):
            return 1 / values if kind == "weight" else values


def _rows(images: Images, rows: slice) -> NDArray:
    """One 2-D image serves every row."""
    return images[rows] if len(images.shape) == 3 else images[()][None]
