"""Add noise and defects to a rendering."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.wcs import WCS
from numpy.typing import NDArray

from shearscore.conventions import ZERO_POINT
from shearscore.errors import InputError, check_range
from shearscore.observations.observation import Observation
from shearscore.simulate.fields import defects
from shearscore.simulate.fields.bands import LSST_SKY
from shearscore.simulate.fields.defects import MASK_BITS
from shearscore.simulate.fields.noise import MAX_CORRELATION, correlate, follow_shear, white_noise
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.streams import FieldStream, generator

DEPTH_PERIOD = 1000
"""The depth's pattern repeats over this many pixels, or over the image if that is smaller."""
MAX_DEFECTS = 0.2
TRAIL_HEIGHT = 3.0
"""In sigma, by default."""


@dataclass(frozen=True)
class Effects:
    """What an image has beyond white noise of one level. The defaults are the reference field's."""

    depth_ratio: float = 1.0  # the largest noise level over the smallest
    correlation: float = 0.0  # of the noise in pixels that share a side
    photon_noise: bool = False  # of the sources themselves
    bad_columns: float = 0.0  # the share of the pixels that they take
    cosmic_rays: float = 0.0  # likewise
    saturation: float = 5000.0  # counts, where the scene has stars; they reach it at about i = 17
    bleeds: bool = False  # of the saturated stars
    hot_pixels: float = 0.0  # the share of the pixels that they take
    trails: int = 0
    defect_height: float | None = None  # of those, rays and columns, in sigma, of either sign
    wild_variance: int = 0  # the number of squares of 3 x 3 pixels
    sky: float = 0.0  # in sigma of a pixel
    diffuse_light: float = 0.0  # its mean and its rms, likewise
    masked: bool = True  # whether a mask lists the defects

    def __post_init__(self) -> None:
        check_range("depth_ratio", self.depth_ratio, 1, 100)
        check_range("the noise's correlation", self.correlation, 0, MAX_CORRELATION)
        check_range("the share of bad columns", self.bad_columns, 0, MAX_DEFECTS)
        check_range("the share of cosmic rays", self.cosmic_rays, 0, MAX_DEFECTS)
        check_range("saturation", self.saturation, 0, above=True)
        check_range("the share of hot pixels", self.hot_pixels, 0, MAX_DEFECTS)
        check_range("the number of trails", self.trails, 0, 100)
        check_range("the number of squares with a wild variance", self.wild_variance, 0, 10_000)
        for name in ("defect_height", "sky", "diffuse_light"):
            check_range(name, getattr(self, name) or 0, -1e6, 1e6)


@dataclass(frozen=True)
class Field:
    """A simulated image, with what a survey would give beside it, and the truth."""

    image: NDArray
    psf: NDArray | Callable[[float, float], NDArray]
    pixel_scale: float
    zero_point: float
    noise_sigma: float | None  # None where the level varies, and then there is a variance
    variance: NDArray | None
    mask: NDArray | None  # of MASK_BITS; None unless there are defects or stars
    noise_image: NDArray | None  # an independent draw; None unless the noise is correlated
    wcs: WCS
    band: str
    truth: dict[str, NDArray]
    saturation: float | None = None  # stated only where no mask lists the saturated pixels

    def observation(self, **more: Any) -> Observation:
        more = {"psf": self.psf, "saturation": self.saturation} | more
        return Observation(
            self.image,
            pixel_scale=self.pixel_scale,
            noise_sigma=self.noise_sigma,
            zero_point=self.zero_point,
            variance=self.variance,
            mask=self.mask,
            mask_planes=None if self.mask is None else MASK_BITS,
            noise_image=self.noise_image,
            wcs=self.wcs,
            band=self.band,
            **more,
        )


def observe(
    rendering: Rendering,
    seed: int = 0,
    effects: Effects = Effects(),
    *,
    follow: bool = False,
    rows: range | None = None,
) -> Field:
    """One draw of the noise and the defects. It depends on ``seed``, the scene's seed, the band
    and the exposure's number.

    With ``follow`` the noise moves with the shear, as ``follow_shear`` moves it, so that it cancels
    between two shears of a field. With ``rows``, only those consecutive rows are drawn.
    """
    scene, band = rendering.scene, rendering.band
    (height, width), pixel_scale = rendering.shape, rendering.pixel_scale
    if follow and rendering.pointing:
        raise InputError("noise follows the shear only on the scene's own pixels; leave follow out")
    if follow and (rows is not None or scene.centres is not None):
        raise InputError("noise follows the shear only over the whole of a field; leave follow out")
    signal = _signal(rendering, rows, effects)
    rows = range(height) if rows is None else rows
    key = (seed, band.number, *([rendering.pointing.number] if rendering.pointing else []))

    def unit_noise(part: FieldStream) -> NDArray:
        padded = range(max(rows.start - 1, 0), min(rows.stop + 1, height))  # for the correlation
        white = white_noise(padded, width, scene.seed, part, *key)
        if follow:
            fresh = generator(scene.seed, FieldStream.FRESH_NOISE, *key, part)
            white = follow_shear(white, rendering.g1, rendering.g2, fresh)
        return correlate(white, effects.correlation)[rows.start - padded.start :][: len(rows)]

    sigma: NDArray = np.array(band.noise_sigma, np.float32)
    if effects.depth_ratio > 1:
        pattern = _depth_pattern(
            rows, rendering.shape, generator(scene.seed, FieldStream.DEPTH, *key)
        )
        sigma = sigma * effects.depth_ratio ** (pattern / 2)
    image, variance = signal + sigma * unit_noise(FieldStream.SKY_NOISE), sigma**2
    if effects.photon_noise:
        # A pixel holds thousands of photons, so their Poisson noise is normal. Where a source is
        # as bright as the sky, it doubles the variance.
        sky_counts = 10 ** (0.4 * (ZERO_POINT - LSST_SKY[band.name])) * pixel_scale**2
        of_sources = signal.clip(0) / sky_counts * variance
        image += np.sqrt(of_sources) * unit_noise(FieldStream.PHOTON_NOISE)
        variance = variance + of_sources
    noise_image = (
        np.sqrt(variance) * unit_noise(FieldStream.NOISE_IMAGE) if effects.correlation else None
    )

    has_stars = rendering.truth["is_star"].any()
    if effects.diffuse_light:
        rng = generator(scene.seed, FieldStream.DIFFUSE_LIGHT, *key)
        light = defects.diffuse_light(rows, rendering.shape, pixel_scale, rng)
        image += effects.diffuse_light * band.noise_sigma * light
    image += effects.sky * band.noise_sigma
    mask = _with_defects(image, rows, rendering, effects, key)
    if effects.wild_variance:
        variance = np.broadcast_to(variance, image.shape).copy()
        rng = generator(scene.seed, FieldStream.WILD_VARIANCE, *key)
        defects.spoil_variance(variance, rows, height, effects.wild_variance, rng)
    return Field(
        image=image,
        psf=rendering.psf.given,
        pixel_scale=pixel_scale,
        zero_point=ZERO_POINT,
        noise_sigma=None if variance.ndim else band.noise_sigma,
        variance=variance if variance.ndim else None,
        mask=mask if effects.masked else None,
        noise_image=noise_image,
        wcs=rendering.wcs,
        band=band.name,
        truth=rendering.truth,
        saturation=effects.saturation if has_stars and not effects.masked else None,
    )


def _signal(rendering: Rendering, rows: range | None, effects: Effects) -> NDArray:
    if not effects.bleeds:
        return rendering.image if rows is None else rendering.draw(rows)
    if rows is None:
        return defects.with_bleeds(rendering.image, effects.saturation)
    spare = 2 * defects.LONGEST_BLEED
    wider = range(max(rows.start - spare, 0), min(rows.stop + spare, rendering.shape[0]))
    bled = defects.with_bleeds(rendering.draw(wider), effects.saturation)
    return bled[rows.start - wider.start :][: len(rows)]


def _with_defects(
    image: NDArray, rows: range, rendering: Rendering, effects: Effects, key: tuple[int, ...]
) -> NDArray | None:
    """Adds them to these ``rows`` of the image. Gives their mask, unless there can be none."""
    scene, sigma = rendering.scene, rendering.band.noise_sigma
    mask, has_stars = np.zeros(image.shape, np.int16), rendering.truth["is_star"].any()
    counts = None if effects.defect_height is None else effects.defect_height * sigma
    strip = image, mask, rows, rendering.shape[0]

    def stream(part: FieldStream) -> np.random.Generator:
        return generator(scene.seed, part, *key)

    if has_stars:
        defects.saturate(image, mask, effects.saturation)
    if effects.cosmic_rays:
        defects.add_cosmic_rays(
            *strip, effects.cosmic_rays, stream(FieldStream.COSMIC_RAYS), counts
        )
    if effects.hot_pixels:
        defects.add_cosmic_rays(
            *strip, effects.hot_pixels, stream(FieldStream.HOT_PIXELS), counts, 1
        )
    if effects.trails:
        peak = TRAIL_HEIGHT * sigma if counts is None else counts
        defects.add_trails(*strip, effects.trails, stream(FieldStream.TRAILS), peak)
    if effects.bad_columns:
        defects.add_bad_columns(
            image, mask, effects.bad_columns, stream(FieldStream.BAD_COLUMNS), counts
        )
    kinds = effects.cosmic_rays, effects.hot_pixels, effects.trails, effects.bad_columns
    return mask if has_stars or any(kinds) else None


def _depth_pattern(rows: range, shape: tuple[int, int], rng: np.random.Generator) -> NDArray:
    """A product of two cosines of random phase, from -1 to 1."""
    along_y, along_x = (
        np.cos(2 * np.pi * (np.arange(side) / min(side, DEPTH_PERIOD) + rng.random()))
        for side in shape
    )
    return np.outer(along_y[rows.start : rows.stop], along_x).astype(np.float32)
