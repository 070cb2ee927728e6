"""All that ``detect`` knows of one image's noise, and fresh draws of it."""

import math
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage
from torch import Tensor

from shearscore.errors import InputError, doubt, note
from shearscore.images.image import Image, Patch
from shearscore.images.planes import Box
from shearscore.images.sample import sample_boxes
from shearscore.noise.pixel_noise import at_lag
from shearscore.noise.sky_noise import SkyNoise, measure_sky_noise
from shearscore.noise.white_noise import white_noise

TO_CHECK, TO_ESTIMATE = 2, 6
"""Boxes of sky along each axis."""
TOLERANCE = 0.03
"""In the noise's level and in the correlation of adjacent pixels, besides their statistical
errors."""
FEW_PIXELS = 50_000
BLOCK = 16
"""Pixels over which a variance map's median is taken, to leave out the sources' own photon
noise."""
REMEDY = "or give --noise-from-sky (noise_from_sky=True)"
GIVE_SPECTRUM = "give a noise image or a power spectrum, or the image on its own pixels"


class NoiseModel:
    """In counts at zero point 30. The pixels' covariance is sigma(x) sigma(x') correlation(x - x').

    Args:
        from_sky: Estimate the level and the correlation even if they are stated.
    """

    def __init__(self, image: Image, from_sky: bool) -> None:
        self._image, self.correlation = image, image.correlation
        from_sky = from_sky or image.variance_is_pattern
        self._uses_image = image.has_noise_image and not from_sky
        self._map_factor = self._image_factor = 1.0
        sample = [image.read(*box) for box in sample_boxes(image.shape)]
        stated = image.noise_sigma
        self.sigma = 0.0 if stated is None else stated * image.to_counts
        """The typical level."""
        if image.has_variance:
            variances = np.concatenate([each.variance[~each.bad] for each in sample])  # type: ignore[index]
            self.sigma = math.sqrt(np.median(variances)) if len(variances) else 1.0
        self.source = "a variance map" if image.has_variance else "a level"
        if from_sky or (stated is None and not image.has_variance):
            self._adopt(measure_sky_noise(image, TO_ESTIMATE))
        elif sky := measure_sky_noise(image, TO_CHECK):
            self._check(sky)
        if self._uses_image:
            self.source = "a noise image"
            self._scale_image(sample)

    @property
    def power(self) -> float:
        """Of the longest waves, over that of white noise."""
        return 1.0 if self.correlation is None else max(self.correlation.sum().item(), 1e-3)

    def pixel_sigma(self, patch: Patch) -> NDArray | float:
        """Bad pixels get the level of the others."""
        if patch.variance is None or patch.bad.all():
            return self.sigma
        fill = np.median(patch.variance[~patch.bad][::17]) if patch.bad.any() else 0
        return self._map_factor * np.sqrt(np.where(patch.bad, fill, patch.variance))

    def copy(self, patch: Patch, box: Box, sigma: NDArray | float, seed: int, key: int) -> NDArray:
        """A draw with the covariance of the noise in ``box`` of the image."""
        if self._uses_image and patch.noise is not None:
            return np.nan_to_num(patch.noise, nan=0, posinf=0, neginf=0) * self._image_factor
        if self.correlation is None or self.correlation.numel() == 1:
            return sigma * self.white(box, seed, key)
        # With a margin, the filter's wrapping around stays out of the box.
        margin = max(self.correlation.shape) // 2 + 4
        rows, columns = (
            slice(
                each.start - margin,
                each.start - margin + fft.next_fast_len(each.stop - each.start + 2 * margin, True),
            )
            for each in box
        )
        white = self.white((rows, columns), seed, key)
        coloured = fft.irfft2(
            fft.rfft2(white) * _amplitude(self.correlation, white.shape), white.shape
        )
        return sigma * coloured[margin:, margin:][: patch.bad.shape[0], : patch.bad.shape[1]]

    def white(self, box: Box, seed: int, key: int) -> NDArray:
        """A pixel's place is that in the parent image, so a cut-out gets its parent's draw."""
        x, y = map(round, self._image.parent_origin)
        rows, columns = box
        moved = slice(rows.start + y, rows.stop + y), slice(columns.start + x, columns.stop + x)
        return (self._image.white_noise or white_noise)(seed, key, *moved)

    def _adopt(self, sky: SkyNoise | None) -> None:
        image = self._image
        if sky is None:
            raise InputError(
                f"{image.name} has too little empty sky to estimate its noise from; give the "
                "noise as a level, a variance map or a noise image"
            )
        if not sky.sigma and image.statistics.smooth_noise:
            raise InputError(f"{_smooth(image)}, so it cannot be estimated; {GIVE_SPECTRUM}")
        self.source, self.correlation = "the sky", sky.correlation
        self._map_factor = sky.sigma if image.has_variance else 1.0
        self.sigma = sky.sigma * (self.sigma if image.has_variance else 1)
        found = f"{self.sigma / image.to_counts:.4g} per pixel"
        if sky.correlation is not None:
            found += (
                f", with a correlation of {at_lag(sky.correlation, 1):.2f} between adjacent "
                "pixels. A noise image would give that more surely"
            )
        if sky.sigma and sky.pixels < FEW_PIXELS:
            found += f". That rests on only {sky.pixels} pixels, so the shear may be biased"
        note(f"the noise of {image.name} is estimated from its empty sky: {found}")

    def _check(self, sky: SkyNoise) -> None:
        name, tolerance = self._image.name, TOLERANCE + 7 / math.sqrt(sky.pixels)
        stated = 1.0 if self._image.has_variance else self.sigma
        if not sky.sigma and self._image.statistics.smooth_noise:
            if self.correlation is None and not self._uses_image:
                doubt(
                    f"{_smooth(self._image)}, and is taken to be white, so the shear may be off by "
                    f"tens of per cent; {GIVE_SPECTRUM}"
                )
        elif abs(stated - sky.sigma) > tolerance * sky.sigma:
            how = (
                f"is {stated / sky.sigma:.2f} times that on its sky"
                if sky.sigma
                else "is not 0, and its sky has none"
            )
            doubt(
                f"the stated noise of {name} {how}, so the shear may be biased; check its "
                f"units, {REMEDY}"
            )
        found, assumed = at_lag(sky.correlation, 1), at_lag(self.correlation, 1)
        if stated and sky.sigma and abs(found - assumed) > tolerance + 0.2 * abs(assumed):
            doubt(
                f"on the sky of {name}, adjacent pixels have a correlation of about {found:.2f}, "
                f"and {assumed:.2f} is assumed, so the shear may be biased; give a noise image or "
                f"a power spectrum, {REMEDY}"
            )

    def _scale_image(self, sample: list[Patch]) -> None:
        """A level that is stated outranks the noise image's own, if they plainly differ."""
        if not self.sigma:
            self._image_factor = 0.0
            return
        in_sigmas = [
            np.where(each.bad, np.nan, each.noise / self.pixel_sigma(each)).ravel()
            for each in sample
            if each.noise is not None
        ]
        values = np.concatenate(in_sigmas)
        values = values[np.isfinite(values)]
        if (
            len(values)
            and (ratio := float(values.std()))
            and abs(math.log(ratio)) > 0.1 + 5 / math.sqrt(len(values))
        ):
            self._image_factor = 1 / ratio
            note(
                f"the noise image of {self._image.name} has {ratio:.3g} times the stated "
                "noise, and is scaled to match"
            )


class SkyLevel:
    """The noise per pixel of the empty sky, as a continuous function of the place in ``box``.

    Its blocks are fixed on the image, so neighbouring cells agree on it.
    """

    def __init__(self, sigma: NDArray | float, box: Box) -> None:
        self.of_pixels, self.box = sigma, box
        self._blocks, self._first = (
            np.full((1, 1), sigma if np.isscalar(sigma) else 0.0),
            np.zeros(2),
        )
        if isinstance(sigma, np.ndarray):
            spare = [(each.start % BLOCK, -each.stop % BLOCK) for each in box]
            padded = np.pad(sigma, spare, "edge")[::2, ::2]
            ny, nx = (2 * n // BLOCK for n in padded.shape)
            blocks = padded.reshape(ny, BLOCK // 2, nx, BLOCK // 2).swapaxes(1, 2)
            self._blocks = np.median(blocks.reshape(ny, nx, -1), 2).astype(float)
            self._first = np.array(
                [each.start - each.start % BLOCK + BLOCK / 2 - 1 for each in box]
            )

    @property
    def least(self) -> float:
        return float(self._blocks.min())

    @cached_property
    def median(self) -> float:
        return float(np.median(self._blocks)) if self._blocks.size > 1 else self.least

    def __call__(self, position: NDArray) -> NDArray:
        """At (x, y) in the image: (n, 2) -> (n,)."""
        if self._blocks.size == 1:
            return np.full(len(position), self.least)
        places = ((position[:, ::-1] - self._first) / BLOCK).T
        return ndimage.map_coordinates(self._blocks, places, order=1, mode="nearest")


def _smooth(image: Image) -> str:
    return f"the noise of {image.name} is smooth over several pixels, as if it were resampled"


@lru_cache(maxsize=16)
def _amplitude(correlation: Tensor, shape: tuple[int, ...]) -> NDArray:
    """The root of the power spectrum, on the grid of a real FFT."""
    lags = np.roll(
        np.pad(
            correlation.numpy(), [(0, n - m) for n, m in zip(shape, correlation.shape, strict=True)]
        ),
        [-(m // 2) for m in correlation.shape],
        (0, 1),
    )
    return np.sqrt(fft.rfft2(lags).real.clip(0))
