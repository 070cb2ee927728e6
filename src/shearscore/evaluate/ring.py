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
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from scipy.spatial import KDTree

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import AREA_KEY, BLEND_COLUMN, ROTATION, SHAPE_COLUMNS
from shearscore.catalog.layout import Layout
from shearscore.catalog.selector import Function
from shearscore.conventions import REFERENCE_SHEAR
from shearscore.errors import InputError, unremarked
from shearscore.estimators.model import Model
from shearscore.evaluate.exposure import (
    REFERENCE,
    Camera,
    ExposedScene,
    Fields,
    detect,
    pointings,
    white_fields,
)
from shearscore.evaluate.sums import BiasSums, NoiseSums, bias_figures
from shearscore.infer.selection import Selection
from shearscore.measure.estimator import Estimator
from shearscore.observations.observation import Observation
from shearscore.simulate.fields import warping
from shearscore.simulate.fields.carried_noise import CarriedNoise, turned_whole
from shearscore.simulate.fields.lensing import image_centre, unsheared
from shearscore.simulate.fields.pointing import Pointing
from shearscore.simulate.fields.scene import Scene

CLEAR, RAMP = 15, 60
"""In pixels: a field's window is 0 this near the image's edge, and rises to 1 over this many."""
SHINING_IN = 10.0
"""In arcsec: a field keeps its sources to this far beyond its window."""
USUAL_SMOOTHING = 1.5
"""In pixels. The lengths above and the noise's patches suit it, and grow with its multiples."""


@dataclass(frozen=True)
class View:
    """A scene at one turn, under one shear and in one draw of the noise."""

    observations: list[Observation]
    seed: int
    g: complex
    window: Callable[[Table], NDArray]  # a weight for each row
    onto: Scene | None = None  # the scene, if the cameras have their own pixels

    def detect(self, estimator: Estimator, **options: Any) -> Table:
        return detect(estimator, self.observations, self.seed, self.onto, **options)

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
    smoothing: float = 0.0  # arcsec, roughly: the measurement's, if it spans several pixels

    @classmethod
    def serving(cls, estimator: Model, shear: float = REFERENCE_SHEAR) -> Self:
        """One that has only the symmetry of a square is judged by the plain ratio, at ``shear``."""
        return cls() if estimator.network.symmetry == ROTATION else cls(shear, 1, exact=False)

    def views(self, scene: Scene, bands: Sequence[Camera] = REFERENCE) -> Iterator[View]:
        """There are ``phases`` for each turn and each sign of g. A field must be square.

        g2 changes sign with the scene's seed, so that a leak between the components averages out.
        """
        g = self.shear * complex(1, (-1) ** scene.seed) / np.sqrt(2)
        grids, zoom = pointings(scene, bands), self._zoom(scene.pixel_scale)
        clear = _common_radius(scene, grids) - zoom * CLEAR
        if scene.centres is None:
            scene = _within_window(scene, clear, self.shear)
        noises = [
            CarriedNoise(scene, (3, 1), grid, (number,), self._zoom(grid.pixel_scale))
            for number, grid in enumerate(grids)
        ] or [CarriedNoise(scene, (3, len(bands)), zoom=zoom)]
        for turn in range(self.turns):
            angle = np.pi / 2 * turn / self.turns
            for sign, *fields in zip(
                (1, -1), *(noise.under(angle, (g, -g)) for noise in noises), strict=True
            ):
                each, by_camera = sign * g, [abc for f in fields for abc in f.swapaxes(0, 1)]
                exposure = ExposedScene.of(scene.turned(angle), bands, each.real, each.imag)
                window = partial(_window, scene, each, clear, zoom * RAMP)
                if grids and scene.centres is not None:
                    window = partial(_in_groups, scene)
                for cos, sin, mirror in self._circle(turn + self.turns * (sign < 0)):
                    observations = exposure.observations(
                        [cos * a + sin * b for a, b, _ in by_camera],
                        [mirror * (cos * b - sin * a) for a, b, _ in by_camera],
                        # The two signs of g cancel the addition c, as the two sides of a pair do.
                        [mirror * sign * c for _, _, c in by_camera],
                    )
                    yield View(observations, scene.seed, each, window, scene if grids else None)

    def _zoom(self, pixel_scale: float) -> int:
        return max(1, int(self.smoothing / (USUAL_SMOOTHING * pixel_scale)))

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


def _common_radius(scene: Scene, grids: Sequence[Pointing]) -> float:
    """In the scene's pixels: of the widest circle about its centre that all the images hold."""
    return min([min(scene.shape) / 2, *(each.reach / scene.pixel_scale for each in grids)])


def _window_radius(clear: float, shear: float) -> float:
    """A field shears as a whole, and this circle then stays within the radius ``clear``."""
    return clear / math.sqrt((1 + shear) / (1 - shear))


def _within_window(field: Scene, clear: float, shear: float) -> Scene:
    if clear <= 0:
        raise InputError(
            "the images share no circle about the field's centre that is clear of their edges; "
            "make them larger, or their offsets smaller"
        )
    reach = _window_radius(clear, shear) + SHINING_IN / field.pixel_scale
    return replace(field.take(np.hypot(*field.offset.T) < reach), max_shear=shear)


def _window(scene: Scene, g: complex, clear: float, ramp: float, catalog: Table) -> NDArray:
    """Each row's weight. A field's window moves with its sources, and a mosaic needs none."""
    if scene.centres is not None:
        return np.ones(len(catalog))
    places = unsheared(np.column_stack([catalog["x"], catalog["y"]]), scene.shape, g.real, g.imag)
    radius = np.hypot(*(places - image_centre(scene.shape)).T)
    t = ((_window_radius(clear, abs(g)) - radius) / ramp).clip(0, 1)
    return t * t * (3 - 2 * t)


def _in_groups(mosaic: Scene, catalog: Table) -> NDArray:
    """1 for a row in the square of one of the mosaic's groups, and else 0.

    Exposures reach beyond those. Where only a poor one does, peaks of its noise would add scatter.
    """
    assert mosaic.centres is not None
    half_spacing, occupied = mosaic.centres.min(), mosaic.centres[np.unique(mosaic.group)]
    distance, _ = KDTree(occupied).query(np.column_stack([catalog["x"], catalog["y"]]), p=np.inf)
    return 1.0 * (distance <= half_spacing + 1)


def noise_sums(
    estimator: Estimator,
    scene: Scene,
    bands: Sequence[Camera] = REFERENCE,
    fast: bool = False,
    within: float | None = None,
    **options: Any,
) -> NoiseSums:
    """For c and n_eff, from a square field without shear. ``options`` go to ``detect``.

    It and its noise are turned by 90 degrees, which cancels the galaxies' shapes and most of the
    noise. The PSF, the depth and the bad pixels do not turn, so their bias stays.

    The area is the usable part of the scene's image. With ``within``, it is the whole circle of
    that radius about the centre, in arcsec, which suits images without holes.
    """
    grids, found = pointings(scene, bands), []
    if within and within >= (common := _common_radius(scene, grids) * scene.pixel_scale):
        raise InputError(
            f'within is {within:g}", and the images share a radius of only {common:.3g}"; give less'
        )
    side = max((max(each.size) for each in grids), default=0)
    white = white_fields(scene.seed, len(bands), (side, side) if grids else scene.shape)
    for angle in (0, np.pi / 2):
        exposure = ExposedScene.of(scene.turned(angle), bands, fast=fast)
        observations = exposure.observations(*_turned(white, angle, grids))
        if grids and not within:
            observations = list(map(partial(_cropped, scene), observations, grids))
        rows = detect(estimator, observations, scene.seed, scene if grids else None, **options)
        area = rows.meta[AREA_KEY]
        if within:
            u, v = Pointing.of_scene(scene).sky(np.column_stack([rows["x"], rows["y"]])).T
            rows, area = rows[np.hypot(u, v) < within], np.pi * (within / 60) ** 2
        blends = [np.bincount(rows[BLEND_COLUMN], rows[name]) for name in SHAPE_COLUMNS]
        response = np.sum(rows["de1_dg1"] + rows["de2_dg2"], dtype=float) / 2
        variance = np.square(blends).sum() / 2
        found.append([*np.sum(blends, 1), response, variance, area])
    return NoiseSums(*np.mean(found, 0).tolist())


def _turned(white: NDArray, angle: float, grids: Sequence[Pointing]) -> Iterable[Fields]:
    """The two fields of ``white_fields``, turned with the scene on each camera's pixels."""
    if not grids:
        return warping.turned(white, angle)
    by_camera = [turned_whole(white[:, i], angle, grid) for i, grid in enumerate(grids)]
    return zip(*by_camera, strict=True)


def _cropped(scene: Scene, observation: Observation, grid: Pointing) -> Observation:
    """Masked beyond the scene's image, where it has no sources or the other exposures end."""
    places = grid.sky(np.moveaxis(np.indices(grid.size)[::-1], 0, -1))
    beyond = (np.abs(places) > Pointing.of_scene(scene).corners.max(0)).any(-1)
    return observation.with_defects(lambda box: (beyond[box], np.zeros_like(beyond[box])))
