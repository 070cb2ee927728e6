"""The bias of ``detect`` on simulated scenes, through the call that users make.

As for stamps, m is the sum of two parts, each far less noisy than the direct ratio:

1. Non-linearity: the true response, from the shapes at +g and -g, against that along the tangent
   of the noise-free image.
2. The noise correction: that response against the one that a user gets from the noisy image.

Each function gives one scene's sums. Scenes are independent, and ``ratio`` takes errors from them.
"""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from torch import Tensor

from shearscore.catalog.columns import BLEND_COLUMN, SHAPE_COLUMNS, SIDES
from shearscore.errors import InputWarning
from shearscore.measure.estimator import Estimator
from shearscore.measure.fields.band import draw_keys
from shearscore.noise.correction import Draw, NoiseCorrection
from shearscore.noise.white_noise import white_noise
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.lensing import image_centre, unsheared
from shearscore.simulate.fields.noise import correlate, follow_shear
from shearscore.simulate.fields.observe import Effects, observe
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import Scene

CLEAR, RAMP = 20, 100
"""In pixels: a field's window is 0 this near the image's edge, and rises to 1 over this many."""
PLAIN = Effects()
Sums = dict[str, float]


@dataclass(frozen=True)
class KnownTangent(NoiseCorrection):
    """For a noise-free image. The draw serves as its noise, with each sign, and the tangent is that
    of the image itself, which needs no correction."""

    def sides(self, data: Tensor, draw: Draw) -> list[tuple[Tensor, Tensor]]:
        noise = draw.copy if draw.addition is None else draw.copy + draw.addition
        return [(data + sign * self.inflation * noise, data) for sign in (1, -1)]


class Exposure:
    """A scene under one shear in each band, with its variance and defects but without noise."""

    def __init__(
        self, scene: Scene, g: Sequence[float], bands: Sequence[Band], effects: Effects
    ) -> None:
        self.scene, self.g, self._correlation = scene, tuple(g), effects.correlation
        self.fields = []
        for band in bands:
            rendering = Rendering(scene, self.g[0], self.g[1], band)
            self.fields.append(replace(observe(rendering, 0, effects), image=rendering.image))

    def white(self, seed: int) -> list[NDArray]:
        """For each band, the white field that ``detect`` draws its own noise from with ``seed``."""
        rows, columns = (slice(0, side) for side in self.scene.shape)
        return [white_noise(seed, draw_keys(i)[0], rows, columns) for i in range(len(self.fields))]

    def followed(self, seed: int) -> list[NDArray]:
        """White fields that move with the shear, so that they cancel between two shears."""
        rng = np.random.default_rng(seed)
        return [follow_shear(each, self.g[0], self.g[1], rng) for each in self.white(seed)]

    def detect(
        self,
        estimator: Estimator,
        seed: int,
        noise: Sequence[NDArray] | None = None,
        draw: Sequence[NDArray] | None = None,
    ) -> Table:
        """The unflagged rows. ``noise`` is added to the images, and ``draw`` is given as their
        noise images. Both are white fields, which the simulator gives its noise's covariance."""
        observations = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # of the noise that is stated and absent
            for number, field in enumerate(self.fields):
                sigma = field.noise_sigma if field.variance is None else np.sqrt(field.variance)
                added, given = (
                    None if each is None else sigma * correlate(each[number], self._correlation)
                    for each in (noise, draw)
                )
                image = field.image if added is None else field.image + added
                power = _power(self._correlation) if self._correlation and given is None else None
                observations.append(
                    replace(field, image=image, noise_image=given).observation(
                        noise_power=power, find_defects=False, stars=False
                    )
                )
            catalog = estimator.detect(observations, seed=seed, frame="pixels")
        return catalog[catalog["flags"] == 0]

    def in_cancelling_noise(self, estimator: Estimator, seed: int) -> Iterator[Table]:
        """Four catalogues, as a user would get them, in whose sum the noise cancels to second
        order. The image gets +a and -a while ``detect`` draws b, and then the two change places."""
        for of_image, of_detect in ((2 * seed, 2 * seed + 1), (2 * seed + 1, 2 * seed)):
            white = self.white(of_image)
            for sign in (1, -1):
                yield self.detect(estimator, of_detect, [sign * each for each in white])

    def window(self, catalog: Table, largest_shear: float) -> NDArray:
        """A weight that is smooth in the unsheared place, and 0 wherever a shear up to the largest
        could move a source off the image. A mosaic needs none."""
        if self.scene.centres is not None:
            return np.ones(len(catalog))
        places = unsheared(np.stack([catalog["x"], catalog["y"]], 1), self.scene.shape, *self.g)
        return _window(places, self.scene.shape, largest_shear)


def bias_sums(
    estimator: Estimator,
    scene: Scene,
    shear: float,
    axis: int,
    bands: Sequence[Band] = (Band(),),
    effects: Effects = PLAIN,
    noise_part: bool = True,
) -> Sums:
    """For a shear of +-``shear`` along g1, if ``axis`` is 0, or g2.

    The noise correction's part is taken ``in_cancelling_noise``. That cancels only if ``detect``
    gives its draws the covariance that the simulator does.
    """
    known = Estimator.of(estimator)
    known.correction = KnownTangent(estimator.correction.eps, both_sides=True)
    g = shear * np.eye(2)[axis]
    plus, minus = (Exposure(scene, sign * g, bands, effects) for sign in (1, -1))
    seeds, is_mosaic = (2 * scene.seed, 2 * scene.seed + 1), scene.centres is not None

    @cache
    def reference(exposure: Exposure, seed: int, follow: bool) -> _Totals:
        catalog = exposure.detect(known, seed, draw=exposure.followed(seed) if follow else None)
        return _Totals.of(catalog, exposure.window(catalog, shear))

    ups, downs = (
        _Totals.mean([reference(exposure, seed, not is_mosaic) for seed in seeds])
        for exposure in (plus, minus)
    )
    response = (ups.response[axis] + downs.response[axis]) / 2
    sums = {
        "response": response,
        "nonlinear": (ups.shape[axis] - downs.shape[axis]) / (2 * shear) - response,
        "thinning": (ups.thinning[axis] + downs.thinning[axis]) / 2,
    }
    if noise_part:
        catalogs = plus.in_cancelling_noise(estimator, scene.seed)
        measured = [_Totals.of(each, plus.window(each, shear)) for each in catalogs]
        expected = _Totals.mean([reference(plus, seed, False) for seed in seeds])
        sums["noise"] = (expected.response - _Totals.mean(measured).response).mean()
    return {key: float(value) for key, value in sums.items()}


def additive_sums(estimator: Estimator, scene: Scene, band: Band, effects: Effects = PLAIN) -> Sums:
    """For c and n_eff, on a square field without shear.

    The field and its white noise are turned by 90 degrees, which cancels the galaxies' shapes and
    most of the noise. The PSF and the defects do not turn, so their bias does not cancel.
    """
    totals, variances = [], []
    for turns, each in enumerate((scene, scene.turned())):
        exposure = Exposure(each, (0, 0), [band], effects)
        white = np.rot90(exposure.white(2 * scene.seed)[0], -turns)
        for noise in (white, -white):
            catalog = exposure.detect(estimator, 2 * scene.seed + 1, [noise])
            weight = exposure.window(catalog, 0)
            totals.append(_Totals.of(catalog, weight))
            for name in SHAPE_COLUMNS:
                of_blends = np.bincount(catalog[BLEND_COLUMN], weight * catalog[name])
                variances.append(np.square(of_blends).sum())
    shape, response, _ = _Totals.mean(totals)
    sums = {"c1": shape[0], "c2": shape[1], "response": response.mean()}
    return {key: float(value) for key, value in (sums | {"variance": np.mean(variances)}).items()}


def ratio(scenes: Sequence[Mapping[str, float]], *keys: str) -> tuple[float, float]:
    """The sum of ``keys`` over the response, and its error from the scatter between scenes."""
    top = np.array([sum(each[key] for key in keys) for each in scenes])
    response = np.array([each["response"] for each in scenes])
    value = top.sum() / response.sum()
    error = np.std(top - value * response, ddof=1) * math.sqrt(len(top)) / response.sum()
    return float(value), float(error)


def effective_area(shape: tuple[int, int], largest_shear: float, pixel_scale: float) -> float:
    """Of a field under its window w, in square arcmin: (sum of w)^2 / (sum of w^2) pixels."""
    window = _window(np.indices(shape).reshape(2, -1)[::-1].T, shape, largest_shear)
    return float(window.sum() ** 2 / (window**2).sum()) * (pixel_scale / 60) ** 2


class _Totals(NamedTuple):
    """Weighted sums over a catalogue, for each component."""

    shape: NDArray
    response: NDArray
    thinning: NDArray  # what the thinning term took from the response

    @classmethod
    def of(cls, catalog: Table, weight: NDArray) -> "_Totals":
        sides = SIDES if f"e1{SIDES[0]}" in catalog.colnames else ("",)
        columns = [
            (
                catalog[f"e{i}"],
                catalog[f"de{i}_dg{i}"],
                np.mean([catalog[f"e{i}{s}"] * catalog[f"thinning_g{i}{s}"] for s in sides], 0),
            )
            for i in "12"
        ]
        return cls(*(np.array(columns) @ weight).T)

    @classmethod
    def mean(cls, parts: Sequence["_Totals"]) -> "_Totals":
        return cls(*np.mean(parts, 0))


def _window(places: NDArray, shape: tuple[int, int], largest_shear: float) -> NDArray:
    centre = image_centre(shape)
    reach = centre - largest_shear * centre.max() - CLEAR
    t = ((reach - np.abs(places - centre)) / RAMP).clip(0, 1)
    return (t * t * (3 - 2 * t)).prod(1)


def _power(correlation: float) -> NDArray:
    """The spectrum of ``correlate``, from what it makes of one pixel."""
    point = np.zeros((15, 15))
    point[7, 7] = 1
    return np.abs(np.fft.fft2(correlate(point, correlation))) ** 2
