"""``shearscore.validate``: the bias and n_eff of ``detect``, on simulations of one real image."""

import math
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from shearscore.errors import InputError, check_range, note, unremarked
from shearscore.estimators.model import Model
from shearscore.evaluate.exposure import white_fields
from shearscore.evaluate.ring import Ring, noise_sums
from shearscore.evaluate.sums import BiasSums, NoiseSums
from shearscore.evaluate.validation_result import Validation
from shearscore.measure.estimator import Estimator
from shearscore.measure.fields.detection import Detection
from shearscore.measure.loading import load
from shearscore.measure.scales import at_place
from shearscore.observations.bands import as_bands
from shearscore.observations.observation import Observation
from shearscore.progress import progress_bar
from shearscore.simulate.fields.conditions import ObservingConditions, Square
from shearscore.simulate.fields.scene import field_scene, mosaic_scene
from shearscore.simulate.fields.sources import reference_galaxies
from shearscore.simulate.population import Population
from shearscore.simulate.profiles import Verbatim, from_profiles

ACROSS = 16
"""A scene has this many groups along a side. With 9, half the time goes on starting ``detect``."""
MEMBERS, OWN_MEMBERS = (2, 5), (1, 2)
"""The galaxies within 2" of a group's centre. Of the reference field's, most are very faint."""
HURRY, ACROSS_IN_A_HURRY = 30.0, 8
"""With fewer seconds than this, the scenes are smaller."""
SPACING_SMOOTHINGS, SPACING_RADII = 26, 12
"""Groups lie apart by this many smoothings, and by this many radii of a user's larger galaxies."""
OWN_DENSITY = 40.0
MIN_SCENES = 4
MAX_BAD, MAX_MISSES = 0.95, 50
"""A square with a larger share of bad pixels is passed over, up to this many times in a row."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the ``result`` of the scenes that were finished."""

    def __init__(self, result: Validation) -> None:
        super().__init__(result)
        self.result = result


def validate(
    observation: Observation | Sequence[Observation],
    *,
    estimator: Any = "lsst-field",
    galaxies: Any = None,
    density: float | None = None,
    seconds: float = 60.0,
    scenes: int | None = None,
    seed: int = 0,
    extrapolate: bool = False,
    noise_from_sky: bool = False,
    progress: bool = False,
) -> Validation:
    """Find the bias and n_eff of ``detect`` on simulations of an image.

    Each scene gets the PSF, noise, bad pixels and pixel scale of a random square of the image. The
    PSF, given or fitted, is taken to be right: the stars check it in ``detect``.

    Args:
        observation: One image, or one for each band, as for ``detect``.
        estimator: A name, a path, or what ``shearscore.load`` gives.
        galaxies: Your own ``galsim.GSObject``s, without the PSF, in arcsec and in the first image's
            units of flux. They are taken at random and turned. Or the path of GalSim's COSMOS
            ``*_fits.fits``. By default they are built in, with the statistics of COSMOS.
        density: Galaxies to a square arcmin, for n_eff and c. By default 40 of your own, or else
            the reference field's.
        seconds: The time to take. Errors fall as its square root. At least 4 scenes are run.
        scenes: Run this many, however long they take. The result then depends on ``seed`` alone.
        extrapolate, noise_from_sky: As for ``detect``.
        progress: Show a bar.

    Returns:
        A ``verdict`` of "met", "unsettled" or "failed". ``m1``, ``m2``, their mean ``m``, the exact
        shear's ``m_exact``, ``c1``, ``c2`` and ``n_eff``, each with an ``_err``.

    Raises:
        ValueError: For a bad argument, and for an image that ``detect`` would refuse.
        KeyboardInterrupt: After 4 scenes or more, it has their figures as ``result``.
    """
    start = time.monotonic()
    check_range("the time (seconds)", seconds, 0, above=True)
    for name, value, least in (("scenes", scenes, MIN_SCENES), ("seed", seed, 0)):
        if value is not None and (not isinstance(value, int | np.integer) or value < least):
            raise InputError(f"{name} is {value!r}; give a whole number of at least {least}")
    if density is not None:
        check_range("density (to a square arcmin)", density, 1, 1000)
    bands, rng = as_bands(observation), np.random.default_rng(seed)
    model = estimator if isinstance(estimator, Model) else load(estimator)
    if galaxies is None or isinstance(galaxies, str | os.PathLike):
        path = None if galaxies is None else Path(galaxies).expanduser()
        population = reference_galaxies(path, rng)
    else:
        population, density = from_profiles(galaxies, bands[0].zero_point), density or OWN_DENSITY
    source = _Scenes(model, bands, population, density, extrapolate, noise_from_sky)
    across = ACROSS if scenes or seconds >= HURRY else ACROSS_IN_A_HURRY

    done: list[tuple[BiasSums, NoiseSums]] = []
    total, unit = (scenes, "scenes") if scenes else (math.ceil(seconds), "s")
    with progress_bar("validate", total, 0, unit, progress) as bar:
        while True:
            try:
                done.append(source.measure(across, rng))
            except KeyboardInterrupt:
                if len(done) < MIN_SCENES:
                    raise
                so_far = Validation.of(source.ring, done, time.monotonic() - start)
                raise Interrupted(so_far) from None
            spent = time.monotonic() - start
            bar.update((len(done) if scenes else min(total, int(spent))) - bar.n)
            out_of_time = len(done) >= MIN_SCENES and spent + spent / len(done) > seconds
            if len(done) == scenes or (out_of_time and not scenes):
                break
        bar.update(total - bar.n)
    result = Validation.of(source.ring, done, time.monotonic() - start)
    if not math.isfinite(result.m1_err + result.n_eff_err):
        raise InputError(
            f"next to nothing is detected in {len(done)} simulations of {bands[0].name}; check its "
            "zero point, noise and mask, or give brighter galaxies"
        )
    return result


class _Scenes:
    """Draws scenes on random squares of an image, and measures them."""

    def __init__(
        self,
        model: Model,
        bands: list[Observation],
        population: Population,
        density: float | None,
        extrapolate: bool,
        noise_from_sky: bool,
    ) -> None:
        # This refuses what `detect` would, and chooses the one scale that serves the whole image.
        detection = Detection(model, bands, 0, "pixels", extrapolate, noise_from_sky)
        smoothing = detection.smoothing
        if model.scales:
            model = at_place(model, int(np.abs(np.subtract(model.scales, smoothing)).argmin()))
        self._estimator, self._extrapolate = Estimator.of(model), extrapolate
        self.ring = Ring.serving(model)
        self._image, self._population, self._density = bands[0], population, density
        self._conditions = [
            ObservingConditions(each, noise_from_sky) for each in detection.observations
        ]
        room = SPACING_SMOOTHINGS * smoothing
        if isinstance(population, Verbatim):
            room = max(room, SPACING_RADII * float(np.quantile(population.half_light_radius, 0.9)))
        self._step = round(room / self._image.pixel_scale)

    def measure(self, across: int, rng: np.random.Generator) -> tuple[BiasSums, NoiseSums]:
        """The next one. A square in which ``detect`` would measure nothing is passed over."""
        galaxies, step, scale = self._population, self._step, self._image.pixel_scale
        side, cause = across * step, "it is masked, or has no PSF"
        members = OWN_MEMBERS if isinstance(galaxies, Verbatim) else MEMBERS
        for _ in range(MAX_MISSES):
            corner = rng.integers(self._image.shape[::-1]) - side // 2
            squares = [each.square(corner, across, step) for each in self._conditions]
            usable = [each for each in squares if each and each.bad.mean() < MAX_BAD]
            if len(usable) < len(squares):
                continue
            try:
                self._check(usable)
            except InputError as error:
                cause = str(error)
                note("parts of the image that detect would not measure are left out")
                continue
            first, second = rng.integers(2**31, size=2).tolist()
            groups = mosaic_scene(
                galaxies, (across, across), first, spacing=step, members=members, pixel_scale=scale
            )
            field = field_scene(
                galaxies,
                (side, side),
                second,
                pixel_scale=scale,
                max_shear=0,
                density=self._density,
            )
            estimator, extrapolate = self._estimator, self._extrapolate
            return (
                self.ring.sums(estimator, groups, usable, extrapolate=extrapolate),
                noise_sums(estimator, field, usable, fast=True, extrapolate=extrapolate),
            )
        raise InputError(
            f"none of {MAX_MISSES} squares of {self._image.name} can be measured; in one, {cause}"
        )

    def _check(self, squares: Sequence[Square]) -> None:
        """Raise an ``InputError`` if ``detect`` would refuse the square's PSF or its noise."""
        white = white_fields(0, len(squares), squares[0].bad.shape)[0]
        with unremarked():
            bands = [
                each.observation(0 * noise, noise)
                for each, noise in zip(squares, white, strict=True)
            ]
            Detection(self._estimator, bands, 0, None, self._extrapolate, False)
