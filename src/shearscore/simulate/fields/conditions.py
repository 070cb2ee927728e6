"""What a real image does to its sources, a square at a time: its PSF, noise and bad pixels."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from shearscore.errors import note
from shearscore.noise.model import TO_ESTIMATE, TOLERANCE, NoiseModel
from shearscore.noise.pixel_noise import at_lag
from shearscore.noise.sky_noise import measure_sky_noise
from shearscore.observations.observation import Observation
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.colours import FILTERS
from shearscore.simulate.fields.measured_psf import MeasuredPSF
from shearscore.simulate.fields.noise import coloured
from shearscore.simulate.fields.pointing import Pointing
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import Scene


class Noise(NamedTuple):
    """In counts at zero point 30."""

    sigma: NDArray | float  # of each pixel, or of all
    correlation: Tensor | None  # as ``pixel_noise`` has it


@dataclass(frozen=True)
class Square:
    """A square of one band or exposure, without its sources."""

    psf: MeasuredPSF  # what blurs the sources
    stated_psf: NDArray | Callable[[float, float], NDArray]  # what a measurement is given
    bad: NDArray
    noise: Noise  # what the pixels get
    stated: Noise  # what a measurement is told
    pixel_scale: float
    band: str | None
    pointing: Pointing | None = None  # of its pixels, unless they are the scene's own

    def expose(
        self, scene: Scene, g1: float, g2: float, fast: bool
    ) -> Callable[[NDArray], Observation]:
        """A band that is not one of LSST's gets the fluxes of i."""
        band = Band(self.band) if self.band in FILTERS else Band()
        rendering = Rendering(
            scene, g1, g2, band, fast=fast, measured_psf=self.psf, pointing=self.pointing
        )
        return partial(self.observation, rendering.image)

    def observation(self, signal: NDArray, white: NDArray) -> Observation:
        """``white`` is a field of unit white noise, which gets the covariance of the image's."""
        sigma, correlation = self.noise
        noise = sigma * (white if correlation is None else coloured(white, correlation.numpy()))
        is_map = isinstance(self.stated.sigma, np.ndarray)
        observation = Observation(
            signal + noise,
            self.stated_psf,
            pixel_scale=self.pixel_scale,
            noise_sigma=None if is_map else float(self.stated.sigma),
            variance=self.stated.sigma**2 if is_map else None,
            mask=self.bad,
            wcs=self.pointing.wcs if self.pointing else None,
            band=self.band,
            find_defects=False,
            stars=False,
        )
        observation.correlation = self.stated.correlation
        return observation


class ObservingConditions:
    """Of one band. The noise is as ``detect`` takes it to be, unless the sky plainly differs."""

    def __init__(self, observation: Observation, noise_from_sky: bool) -> None:
        self._observation = observation
        self._stated = NoiseModel(observation, noise_from_sky)
        self._sky = None
        if self._stated.source != "the sky":
            self._sky = measure_sky_noise(observation, TO_ESTIMATE)
        if self._sky and self._sky_differs():
            note(
                f"the simulations get the noise that is on the sky of {observation.name}, and are "
                "measured with that which is stated. The errors leave out that of the sky's noise"
            )
        else:
            self._sky = None

    def square(self, corner: NDArray, across: int, step: int) -> Square | None:
        """Of ``across`` times ``step`` pixels, from (x, y). Past its edge the image is mirrored.

        A PSF that is a function is taken every ``step`` pixels. None if the middle has no PSF.
        """
        observation = self._observation
        columns, rows = (
            _mirrored(start + np.arange(across * step), length)
            for start, length in zip(corner, observation.shape[::-1], strict=True)
        )
        middle = len(rows) // 2
        if not np.isfinite(central := observation.psf.at(columns[middle], rows[middle])).all():
            return None

        @cache
        def psf_at(x: float, y: float) -> NDArray:
            picture = observation.psf.at(columns[round(x)], rows[round(y)])
            return picture if np.isfinite(picture).all() else central

        # `detect` too has one PSF for the whole of a cell.
        varies = not (observation.psf.constant or observation.psf.cells)
        psf = MeasuredPSF.sampled(psf_at, across, step) if varies else MeasuredPSF.fixed(central)
        patch = observation.read(*(slice(each.min(), each.max() + 1) for each in (rows, columns)))
        place = np.ix_(rows - rows.min(), columns - columns.min())
        sigma = self._stated.pixel_sigma(patch)
        sigma = sigma[place] if isinstance(sigma, np.ndarray) else sigma
        noise = stated = Noise(sigma, self._stated.correlation)
        if sky := self._sky:
            noise = Noise(sky.sigma * (sigma if observation.has_variance else 1), sky.correlation)
        given, scale = psf_at if varies else central, observation.pixel_scale
        return Square(psf, given, patch.bad[place], noise, stated, scale, observation.band)

    def square_around(
        self, centre: NDArray, jacobian: NDArray, across: int, side: float
    ) -> Square | None:
        """The square of pixels that holds a scene of ``side`` arcsec, centred on the (x, y) of
        ``centre``. ``jacobian`` takes a step in the pixels to one on the scene, in arcsec."""
        pointing = Pointing.of_jacobian(jacobian)
        needed = pointing.covering(side / 2 * np.array([[1, 1], [1, -1]])).size
        step = math.ceil((max(needed) + 1) / across)
        middle = (across * step - 1) / 2
        corner = np.round(centre - middle).astype(int)
        u, v = (jacobian @ (corner + middle - centre)).tolist()  # the dither within a pixel
        pointing = replace(pointing, offset=(u, v), shape=(across * step, across * step))
        square = self.square(corner, across, step)
        return square and replace(square, pixel_scale=pointing.pixel_scale, pointing=pointing)

    def _sky_differs(self) -> bool:
        """An image without noise stands for one that has what is stated."""
        sky, stated = self._sky, self._stated
        assert sky is not None
        tolerance = TOLERANCE + 7 / math.sqrt(sky.pixels)
        level = 1.0 if self._observation.has_variance else stated.sigma
        found, assumed = at_lag(sky.correlation, 1), at_lag(stated.correlation, 1)
        return bool(sky.sigma) and (
            abs(level - sky.sigma) > tolerance * sky.sigma
            or abs(found - assumed) > tolerance + 0.2 * abs(assumed)
        )


def _mirrored(pixels: NDArray, length: int) -> NDArray:
    """... 1, 0, 0, 1 ... length - 1, length - 1, length - 2 ..."""
    pixels = pixels % (2 * length)
    return np.minimum(pixels, 2 * length - 1 - pixels)
