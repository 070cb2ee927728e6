"""The ring test, which measures m through the calls that users make.

A scene is seen at +g and -g, and again after each of a few turns. Its own shapes then cancel, and
the identity of ``infer.exact`` nearly holds scene by scene. The noise turns with the scene, so that
much of it cancels too. The shear, the PSF, the pixels and the defects do not turn, so their biases
stay.

The identity holds at any g. So the shear is large, and what is left of the noise matters less.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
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

    @classmethod
    def serving(cls, estimator: Model, shear: float = REFERENCE_SHEAR) -> Self:
        """One that has only the symmetry of a square is judged by the plain ratio, at ``shear``."""
        return cls() if estimator.network.symmetry == ROTATION else cls(shear, 1, exact=False)

    def views(
        self, scene: Scene, bands: Sequence[Camera] = REFERENCE, draws: int = 1
    ) -> Iterator[View]:
        """There are 8 for each turn and each draw. A field must be square.

        g2 changes sign with the scene's seed, so that a leak between the components averages out.
        """
        g = self.shear * complex(1, (-1) ** scene.seed) / np.sqrt(2)
        seeds = np.random.default_rng(scene.seed).integers(2**31, size=draws).tolist()
        whites = [white_fields(seed, len(bands), scene.shape) for seed in seeds]
        moving = _Mosaic(scene) if scene.centres is not None else _Field(scene, self.shear)
        for angle in np.pi / 2 * np.arange(self.turns) / self.turns:
            turned, noises = moving.scene.turned(angle), moving.noises(whites, angle, g)
            for each, moved in zip((g, -g), noises, strict=True):
                exposure = Exposure.of(turned, bands, each.real, each.imag)
                for seed, (a, b) in zip(seeds, moved, strict=True):
                    for observations in exposure.in_cancelling_noise(a, b):
                        yield View(observations, seed, each, moving.window(each))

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


class _Mosaic:
    """Each group shears where it lies, so its noise only turns."""

    def __init__(self, scene: Scene) -> None:
        assert scene.centres is not None
        self._spacing = round(np.sqrt(np.prod(scene.shape) / len(scene.centres)))
        # The group and its noise must turn about one point, which is the middle of the cell.
        on_grid = scene.centres[scene.group]
        middle = on_grid - self._spacing // 2 + (self._spacing - 1) / 2
        self.scene = replace(scene, pivot=middle, offset=scene.positions - on_grid)

    def noises(self, whites: list[NDArray], angle: float, g: complex) -> Iterator[list[NDArray]]:
        """At +g and at -g."""
        yield from 2 * [[warping.turned_in_cells(each, angle, self._spacing) for each in whites]]

    def window(self, g: complex) -> Callable[[Table], NDArray]:
        return lambda catalog: np.ones(len(catalog))


class _Field:
    """It shears as a whole, and its noise with it. Its rows count in a round window, which moves
    with them and never leaves the image."""

    def __init__(self, scene: Scene, shear: float) -> None:
        stretch = np.sqrt((1 + shear) / (1 - shear))
        self._radius = (min(scene.shape) / 2 - CLEAR) / stretch
        near = np.hypot(*scene.offset.T) < self._radius + SHINING_IN / scene.pixel_scale
        self.scene = replace(scene.take(near), max_shear=shear)

    def noises(self, whites: list[NDArray], angle: float, g: complex) -> Iterator[list[NDArray]]:
        for each in (g, -g):
            yield [warping.sheared(white, each, angle) for white in whites]

    def window(self, g: complex) -> Callable[[Table], NDArray]:
        def weight(catalog: Table) -> NDArray:
            shape, places = self.scene.shape, np.column_stack([catalog["x"], catalog["y"]])
            radius = np.hypot(*(unsheared(places, shape, g.real, g.imag) - image_centre(shape)).T)
            t = ((self._radius - radius) / RAMP).clip(0, 1)
            return t * t * (3 - 2 * t)

        return weight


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
