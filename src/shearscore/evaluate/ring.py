"""The ring test, which measures m through the calls that users make.

A scene is seen at +g and -g, and again after each of a few turns. Its own shapes then cancel, and
the identity of ``infer.exact`` nearly holds scene by scene. Each source carries its noise with it.
The shear, the PSF, the pixels and the defects do not turn, so their biases stay.

What is left is the noise correction's scatter, and a second ring cancels that. Of two white fields
a and b, the image gets n = a cos t + b sin t, and the correction draws z = dn/dt. Its two sides lie
near the points t +- atan(eps) of that circle. So the first side at one t meets the second side at
a later t, with the same value image and the opposite noise in its tangent. Around the circle these
terms cancel, unless the draw lacks the noise's covariance.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import AREA_KEY, BLEND_COLUMN, ROTATION, SHAPE_COLUMNS
from shearscore.catalog.layout import Layout
from shearscore.catalog.selector import Function
from shearscore.conventions import REFERENCE_SHEAR
from shearscore.errors import unremarked
from shearscore.estimators.model import Model
from shearscore.evaluate.exposure import REFERENCE, Camera, Exposure, detect, white_fields
from shearscore.evaluate.sums import BiasSums, NoiseSums, bias_figures
from shearscore.infer.selection import Selection
from shearscore.measure.estimator import Estimator
from shearscore.observations.observation import Observation
from shearscore.simulate.fields import warping
from shearscore.simulate.fields.carried_noise import CarriedNoise
from shearscore.simulate.fields.lensing import image_centre, unsheared
from shearscore.simulate.fields.scene import Scene

CLEAR, RAMP = 15, 60
"""In pixels: a field's window is 0 this near the image's edge, and rises to 1 over this many."""
SHINING_IN = 10.0
"""In arcsec: a field keeps its sources to this far beyond its window."""


@dataclass(frozen=True)
class View:
    """A scene at one turn, under one shear and in one draw of the noise."""

    observations: list[Observation]
    seed: int
    g: complex
    window: Callable[[Table], NDArray]  # a weight for each row

    def detect(self, estimator: Estimator, **options: Any) -> Table:
        return detect(estimator, self.observations, self.seed, **options)

    def sums(self, catalog: Table, select: Function | None = None) -> NDArray:
        """The ``BiasSums`` of a catalogue, as ``shear`` reads it and selects from it."""
        if not len(catalog):
            return np.zeros(len(BiasSums._fields))
        with unremarked():
            usable = next(Selection(Catalog.of(catalog), Layout.find(catalog), select)(catalog))
        return self.total(*usable.rows.weighted(), self.window(catalog)[usable.where])

    def total(self, shape: NDArray, response: NDArray, weight: NDArray) -> NDArray:
        """The ``BiasSums`` of rows with these shapes (n, 2) and responses (n, 2, 2)."""
        signs = np.sign([self.g.real, self.g.imag])
        response = np.tensordot(weight, response, 1) * np.outer(signs, signs)
        return np.append(weight @ shape * signs, response)


@dataclass(frozen=True)
class Ring:
    """The shear has g1 = +-g2, so that one scene gives both m1 and m2."""

    shear: float = 0.1
    turns: int = 2  # evenly through 90 degrees, beyond which the sign of g takes over
    exact: bool = True
    phases: int = 4  # the values of t at each turn and each sign of g: a multiple of 4

    @classmethod
    def serving(cls, estimator: Model, shear: float = REFERENCE_SHEAR) -> Self:
        """One that has only the symmetry of a square is judged by the plain ratio, at ``shear``."""
        return cls() if estimator.network.symmetry == ROTATION else cls(shear, 1, exact=False)

    def views(self, scene: Scene, bands: Sequence[Camera] = REFERENCE) -> Iterator[View]:
        """There are ``phases`` for each turn and each sign of g. A field must be square.

        g2 changes sign with the scene's seed, so that a leak between the components averages out.
        """
        g = self.shear * complex(1, (-1) ** scene.seed) / np.sqrt(2)
        if scene.centres is None:
            scene = _within_window(scene, self.shear)
        noise = CarriedNoise(scene, (3, len(bands)))
        for turn in range(self.turns):
            angle = np.pi / 2 * turn / self.turns
            for sign, (a, b, c) in zip((1, -1), noise.under(angle, (g, -g)), strict=True):
                each = sign * g
                exposure = Exposure.of(scene.turned(angle), bands, each.real, each.imag)
                window = partial(_window, scene, each)
                for cos, sin, mirror in self._circle(turn + self.turns * (sign < 0)):
                    # The two signs of g cancel the addition c, as the two sides of a pair do.
                    draws = mirror * (cos * b - sin * a), mirror * sign * c
                    observations = exposure.observations(cos * a + sin * b, *draws)
                    yield View(observations, scene.seed, each, window)

    def _circle(self, direction: int) -> Iterator[tuple[float, float, int]]:
        """cos t, sin t and the sign of the draw, for the shear's direction in the turned scene.

        Each direction has its own t, and together they fill the circle evenly. That needs a large
        shear, since the noise of the shapes then cancels less well between +g and -g. The draw
        changes sign at each quarter, which gives a one-sided correction its other side.
        """
        start = direction / (2 * self.turns) if self.exact else 0
        for phase in range(self.phases):
            t = 2 * math.pi * (start + phase) / self.phases
            yield math.cos(t), math.sin(t), (-1) ** (4 * phase // self.phases)

    def sums(
        self,
        estimator: Estimator,
        scene: Scene,
        bands: Sequence[Camera] = REFERENCE,
        **options: Any,
    ) -> BiasSums:
        """``options`` go to ``detect``."""
        found = [view.sums(view.detect(estimator, **options)) for view in self.views(scene, bands)]
        return BiasSums(*np.sum(found, 0).tolist())

    def figures(self, scenes: Any, quoted_at: float = REFERENCE_SHEAR) -> dict[str, NDArray]:
        return bias_figures(scenes, self.shear, self.exact, quoted_at)


def _window_radius(field: Scene, shear: float) -> float:
    """In pixels. A field shears as a whole, and this circle then stays on the image."""
    return (min(field.shape) / 2 - CLEAR) / math.sqrt((1 + shear) / (1 - shear))


def _within_window(field: Scene, shear: float) -> Scene:
    reach = _window_radius(field, shear) + SHINING_IN / field.pixel_scale
    return replace(field.take(np.hypot(*field.offset.T) < reach), max_shear=shear)


def _window(scene: Scene, g: complex, catalog: Table) -> NDArray:
    """Each row's weight. A field's window moves with its sources, and a mosaic needs none."""
    if scene.centres is not None:
        return np.ones(len(catalog))
    places = unsheared(np.column_stack([catalog["x"], catalog["y"]]), scene.shape, g.real, g.imag)
    radius = np.hypot(*(places - image_centre(scene.shape)).T)
    t = ((_window_radius(scene, abs(g)) - radius) / RAMP).clip(0, 1)
    return t * t * (3 - 2 * t)


def noise_sums(
    estimator: Estimator,
    scene: Scene,
    bands: Sequence[Camera] = REFERENCE,
    fast: bool = False,
    **options: Any,
) -> NoiseSums:
    """For c and n_eff, from a square field without shear. ``options`` go to ``detect``.

    It and its noise are turned by 90 degrees, which cancels the galaxies' shapes and most of the
    noise. The PSF, the depth and the bad pixels do not turn, so their bias stays.
    """
    white, found = white_fields(scene.seed, len(bands), scene.shape), []
    for angle in (0, np.pi / 2):
        exposure = Exposure.of(scene.turned(angle), bands, fast=fast)
        observations = exposure.observations(*warping.turned(white, angle))
        rows = detect(estimator, observations, scene.seed, **options)
        blends = [np.bincount(rows[BLEND_COLUMN], rows[name]) for name in SHAPE_COLUMNS]
        response = np.sum(rows["de1_dg1"] + rows["de2_dg2"], dtype=float) / 2
        variance = np.square(blends).sum() / 2
        found.append([*np.sum(blends, 1), response, variance, rows.meta[AREA_KEY]])
    return NoiseSums(*np.mean(found, 0).tolist())
