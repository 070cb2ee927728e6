"""A simulated scene as a telescope sees it, in whatever noise a test chooses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, Self

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.errors import unremarked
from shearscore.measure.estimator import Estimator
from shearscore.noise.white_noise import DRAWS, white_noise
from shearscore.observations.observation import Observation
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.noise import correlate
from shearscore.simulate.fields.observe import Effects, Field, observe
from shearscore.simulate.fields.pointing import Pointing
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import Scene

Shot = Callable[[NDArray], Observation]
"""One image of a scene. It gives a field of unit white noise its own covariance, and adds it."""
Fields = NDArray | Sequence[NDArray]
"""A white field (ny, nx) for each camera, on its own pixels."""


class Camera(Protocol):
    """One band or exposure: a ``SimulatedBand``, or a ``Square`` of a real image.

    It has the scene's own pixels, unless it has a ``pointing`` that is not None.
    """

    def expose(self, scene: Scene, g1: float, g2: float, fast: bool) -> Shot: ...


@dataclass(frozen=True)
class SimulatedBand:
    band: Band = Band()  # noqa: RUF009, since it is frozen
    effects: Effects = Effects()  # noqa: RUF009
    pointing: Pointing | None = None

    def expose(self, scene: Scene, g1: float, g2: float, fast: bool) -> Shot:
        rendering = Rendering(scene, g1, g2, self.band, fast=fast, pointing=self.pointing)
        return self.shot(rendering, rendering.image)

    def shot(self, rendering: Rendering, image: NDArray) -> Shot:
        """``image`` has no noise."""
        field = replace(observe(rendering, 0, self.effects), image=image, noise_image=None)
        return partial(self._observation, field)

    def _observation(self, field: Field, white: NDArray) -> Observation:
        sigma = field.noise_sigma if field.variance is None else np.sqrt(field.variance)
        correlation = self.effects.correlation
        noisy = replace(field, image=field.image + sigma * correlate(white, correlation))
        power = _power(correlation) if correlation else None
        return noisy.observation(noise_power=power, find_defects=False, stars=False)


REFERENCE = (SimulatedBand(),)
"""The bands of the reference field."""


@dataclass(frozen=True)
class ExposedScene:
    """One scene under one shear, through each of the cameras."""

    shots: Sequence[Shot]

    @classmethod
    def of(
        cls, scene: Scene, bands: Sequence[Camera], g1: float = 0, g2: float = 0, fast: bool = False
    ) -> Self:
        """A camera that is listed several times draws the scene once."""
        distinct = {id(each): each for each in bands}
        shots = {key: each.expose(scene, g1, g2, fast) for key, each in distinct.items()}
        return cls([shots[id(each)] for each in bands])

    def observations(self, noise: Fields, *draws: Fields) -> list[Observation]:
        """The images get ``noise``. The noise correction takes ``draws`` for its random numbers,
        first for its copy of the noise and then for its addition, and gives them whatever
        covariance it finds stated."""
        with unremarked():
            observations = [shot(each) for shot, each in zip(self.shots, noise, strict=True)]
        for number, observation in enumerate(observations if draws else ()):
            observation.white_noise = partial(_given, [each[number] for each in draws])
        return observations


def pointings(scene: Scene, bands: Sequence[Camera]) -> list[Pointing]:
    """Each camera's, with its shape. The list is empty if all have the scene's own pixels."""
    own = [getattr(each, "pointing", None) for each in bands]
    return [(each or Pointing.of_scene(scene)).over(scene) for each in own] if any(own) else []


def white_fields(seed: int, bands: int, shape: tuple[int, ...]) -> NDArray:
    """Two independent ones: (2, bands, ny, nx)."""
    return np.random.default_rng(seed).standard_normal((2, bands, *shape), np.float32)


def detect(
    estimator: Estimator,
    observations: Sequence[Observation],
    seed: int,
    onto: Scene | None = None,
    **options: Any,
) -> Table:
    """The unflagged rows, on the axes of the pixels.

    Cameras that have a pointing need the scene, ``onto``. The shapes are then on its axes, which
    are the sky's, and ``x`` and ``y`` are on its pixels.
    """
    with unremarked():
        frame = "sky" if onto else "pixels"
        catalog = estimator.detect(observations, seed=seed, frame=frame, **options)
    if onto and len(catalog):
        wcs = Pointing.of_scene(onto).wcs
        catalog["x"], catalog["y"] = wcs.wcs_world2pix(catalog["ra"], catalog["dec"], 0)
    return catalog[catalog["flags"] == 0]


def _given(fields: Sequence[NDArray], seed: int, key: int, rows: slice, columns: slice) -> NDArray:
    """As ``white_noise``, but it repeats the given fields, as far as there are any."""
    if key % DRAWS >= len(fields):
        return white_noise(seed, key, rows, columns)
    field = fields[key % DRAWS]
    if 0 <= rows.start < rows.stop <= len(field):
        band = field[rows]
    else:
        band = field.take(np.arange(rows.start, rows.stop), 0, mode="wrap")
    return band.take(np.arange(columns.start, columns.stop), 1, mode="wrap")


def _power(correlation: float) -> NDArray:
    """The spectrum of ``correlate``, from what it makes of one pixel."""
    point = np.zeros((15, 15))
    point[7, 7] = 1
    return np.abs(np.fft.fft2(correlate(point, correlation))) ** 2
