"""``shearscore.validate``: the bias and n_eff of ``detect``, on simulations of one real image."""

import math
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from shearscore.errors import InputError, check_range, note, unremarked
from shearscore.estimators.model import Model
from shearscore.evaluate.ring import Ring, noise_sums
from shearscore.evaluate.squares import Squares
from shearscore.evaluate.sums import BiasSums, NoiseSums
from shearscore.evaluate.validation_result import Validation
from shearscore.measure.estimator import Estimator
from shearscore.measure.fields.detection import Detection
from shearscore.measure.fields.scale_choice import SHARP
from shearscore.measure.loading import load
from shearscore.measure.optics import sharpness
from shearscore.observations.bands import as_bands
from shearscore.observations.observation import Observation
from shearscore.progress import progress_bar
from shearscore.simulate.fields.conditions import Square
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
LEAST_SPACING, WIDEST_SCENE = 8.0, 1600
"""In arcsec, for the groups' own extent; and in pixels, past which a scene has fewer groups."""
MAGNITUDES, BRIGHTEST = (21.0, 26.5), (18.5, 20.0)
USUAL_DEPTH, SHALLOW = 3.0, 25.0
"""In the counts of a square arcsec. The groups' magnitudes suit the first noise. Past the second
they are brighter in proportion, as far as ``BRIGHTEST``."""
OWN_DENSITY = 40.0
MIN_SCENES = 4
MAX_MISSES = 50
"""A square that cannot be measured is passed over, up to this many times in a row."""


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
    smoothing: float | None = None,
    progress: bool = False,
) -> Validation:
    """Find the bias and n_eff of ``detect`` on simulations of an image.

    Each scene gets the PSF, noise, bad pixels and pixel scale of a random square of the image.
    Images on their own grids each have their own, and their WCS's Jacobian there. The PSF, given
    or fitted, and the WCS are taken to be right: the stars check them in ``detect``.

    Args:
        observation: One image, or its bands and exposures, as for ``detect``.
        estimator: A name, a path, or what ``shearscore.load`` gives.
        galaxies: Your own ``galsim.GSObject``s, without the PSF, in arcsec and in the first image's
            units of flux. They are taken at random and turned. Or the path of GalSim's COSMOS
            ``*_fits.fits``. By default they are built in, with the statistics of COSMOS.
        density: Galaxies to a square arcmin, for n_eff and c. By default 40 of your own, or else
            the reference field's.
        seconds: The time to take. Errors fall as its square root. At least 4 scenes are run.
        scenes: Run this many, however long they take. The result then depends on ``seed`` alone.
        extrapolate, noise_from_sky, smoothing: As for ``detect``.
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
    source = _Scenes(model, bands, population, density, extrapolate, noise_from_sky, smoothing)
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
        smoothing: float | None,
    ) -> None:
        # This refuses what `detect` would, and chooses the one scale that serves the whole image.
        detection = Detection(model, bands, 0, None, extrapolate, noise_from_sky, None, smoothing)
        images, smoothing = detection.images, detection.smoothing
        self._estimator, self._extrapolate = Estimator.of(model), extrapolate
        self._smoothing = smoothing if model.scales else None
        self.ring = replace(Ring.serving(model), smoothing=smoothing)
        self._name, self._population, self._density = bands[0].name, population, density
        self._squares, self._scale = Squares(images, noise_from_sky), images.pixel_scale
        room = max(SPACING_SMOOTHINGS * smoothing, LEAST_SPACING)
        if isinstance(population, Verbatim):
            room = max(room, SPACING_RADII * float(np.quantile(population.half_light_radius, 0.9)))
        self._step = round(room / self._scale)
        self._magnitudes = _magnitudes(sum(e.inverse_variance for e in images.sampled) ** -0.5)
        if any(sharpness(each.pictures).nanmedian() > SHARP for each in images.sampled):
            note(
                "the PSF is undersampled, and the simulations have no aliasing, so the verdict "
                "leaves out any bias that comes of it"
            )

    def measure(self, across: int, rng: np.random.Generator) -> tuple[BiasSums, NoiseSums]:
        """The next one. A square in which ``detect`` would measure nothing is passed over."""
        galaxies, step, scale = self._population, self._step, self._scale
        across = min(across, max(2, WIDEST_SCENE // step))
        side, cause = across * step, "it is masked, or has no PSF"
        members = OWN_MEMBERS if isinstance(galaxies, Verbatim) else MEMBERS
        for _ in range(MAX_MISSES):
            if not (usable := self._squares.draw(across, step, rng)):
                continue
            try:
                self._check(usable)
            except InputError as error:
                cause = str(error)
                note("parts of the image that detect would not measure are left out")
                continue
            first, second = rng.integers(2**31, size=2).tolist()
            groups = mosaic_scene(
                galaxies,
                (across, across),
                first,
                spacing=step,
                members=members,
                pixel_scale=scale,
                magnitudes=self._magnitudes,
            )
            field = field_scene(
                galaxies,
                (side, side),
                second,
                pixel_scale=scale,
                max_shear=0,
                density=self._density,
            )
            options: dict[str, Any] = {
                "extrapolate": self._extrapolate,
                "smoothing": self._smoothing,
            }
            return (
                self.ring.sums(self._estimator, groups, usable, **options),
                noise_sums(self._estimator, field, usable, fast=True, **options),
            )
        raise InputError(
            f"none of {MAX_MISSES} squares of {self._name} can be measured; in one, {cause}"
        )

    def _check(self, squares: Sequence[Square]) -> None:
        """Raise an ``InputError`` if ``detect`` would refuse the square's PSF or its noise."""
        rng = np.random.default_rng(0)
        white = [rng.standard_normal(each.bad.shape, np.float32) for each in squares]
        with unremarked():
            bands = [
                each.observation(0 * noise, noise)
                for each, noise in zip(squares, white, strict=True)
            ]
            model, smoothing = self._estimator, self._smoothing
            Detection(model, bands, 0, None, self._extrapolate, False, None, smoothing)


def _magnitudes(depth: float) -> tuple[float, float]:
    """Of the groups' galaxies, for this noise in a square arcsec."""
    brighter = 2.5 * math.log10(depth / USUAL_DEPTH) if depth > SHALLOW else 0
    bright, faint = np.maximum(np.subtract(MAGNITUDES, brighter), BRIGHTEST).tolist()
    return bright, faint
