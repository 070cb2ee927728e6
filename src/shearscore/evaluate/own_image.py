"""Sums for m, c and n_eff, from scenes that get the PSF, noise and bad pixels of a real image.

Every number is one that a user would get: ``detect`` is given noisy pixels, and only what is stated
of their noise. So a noise that is stated wrongly shows as a bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog.columns import AREA_KEY, BLEND_COLUMN, RESPONSE_COLUMNS, SHAPE_COLUMNS
from shearscore.conventions import REFERENCE_SHEAR
from shearscore.errors import unremarked
from shearscore.measure.estimator import Estimator
from shearscore.measure.fields.band import draw_keys
from shearscore.measure.fields.detection import Detection
from shearscore.noise.white_noise import white_noise
from shearscore.observations.observation import Observation
from shearscore.simulate.fields.conditions import Square
from shearscore.simulate.fields.scene import Scene


class GroupSums(NamedTuple):
    """m = excess / expected, for each component."""

    excess: NDArray  # (2,)
    expected: NDArray  # (2,)


class FieldSums(NamedTuple):
    """c = shape / response, and n_eff = 0.26^2 response^2 / (variance x area)."""

    shape: NDArray  # (2,)
    response: float
    variance: float  # of one component of the sum of the shapes
    area: float  # usable, in square arcmin


@dataclass(frozen=True)
class Trial:
    """An estimator on one square of an image, in each band."""

    estimator: Estimator
    squares: Sequence[Square]
    extrapolate: bool

    def check(self) -> None:
        """Raise an ``InputError`` if ``detect`` would refuse the square's PSF or its noise."""
        blank = [np.zeros(each.bad.shape, np.float32) for each in self.squares]
        with unremarked():
            observations = self._observations(blank, self._white(0))
            Detection(self.estimator, observations, 0, None, self.extrapolate, False)

    def groups(self, scene: Scene, g2_sign: int) -> GroupSums:
        """From a mosaic at +g and -g, with both components of g alike in size.

        With E the sum of the shapes and R that of their responses,
        (E(+g) - E(-g)) / 2 = (1 + m) R g. The image gets the noise +a and -a while ``detect`` draws
        b, and then the two change places, which cancels the first two orders in the noise.
        """
        g = REFERENCE_SHEAR * np.array([1, g2_sign]) / np.sqrt(2)
        a, b = 2 * scene.seed, 2 * scene.seed + 1
        draws = [(a, 1, b), (a, -1, b), (b, 1, a), (b, -1, a)] if self._noisy else [(a, 1, b)]
        shape, response = np.zeros(2), np.zeros((2, 2))
        for sign in (1, -1):
            signals = [each.draw(scene, *sign * g) for each in self.squares]
            for of_image, noise_sign, of_detect in draws:
                rows = self._detect(signals, noise_sign * self._white(of_image), of_detect)
                shape += sign * _sums(rows, SHAPE_COLUMNS)
                response += _sums(rows, RESPONSE_COLUMNS).reshape(2, 2)
        excess, expected = (shape - response @ g) / g, response.diagonal()
        return GroupSums(excess / len(draws), expected / len(draws))

    def field(self, scene: Scene) -> FieldSums:
        """From a square field without shear.

        It and its white noise are turned by 90 degrees, which cancels the galaxies' shapes and most
        of the noise. The PSF, the depth and the bad pixels do not turn, so their bias stays.
        """
        found = []
        for turns, each in enumerate((scene, scene.turned())):
            signals = [square.draw(each, fast=True) for square in self.squares]
            white = np.rot90(self._white(2 * scene.seed), -turns, (1, 2))
            rows = self._detect(signals, white, 2 * scene.seed + 1)
            blends = [np.bincount(rows[BLEND_COLUMN], rows[name]) for name in SHAPE_COLUMNS]
            response = _sums(rows, ("de1_dg1", "de2_dg2")).mean()
            variance, area = np.square(blends).sum() / 2, rows.meta[AREA_KEY]
            found.append([*_sums(rows, SHAPE_COLUMNS), response, variance, area])
        e1, e2, response, variance, area = np.mean(found, 0)
        return FieldSums(np.array([e1, e2]), response, variance, area)

    @property
    def _noisy(self) -> bool:
        return any(np.any(each.noise.sigma) or np.any(each.stated.sigma) for each in self.squares)

    def _white(self, seed: int) -> NDArray:
        """For each band, the white field that ``detect`` draws its own noise from with ``seed``."""
        rows, columns = (slice(0, side) for side in self.squares[0].bad.shape)
        keys = (draw_keys(band)[0] for band in range(len(self.squares)))
        return np.stack([white_noise(seed, key, rows, columns) for key in keys])

    def _observations(self, signals: Sequence[NDArray], white: NDArray) -> list[Observation]:
        bands = zip(self.squares, signals, white, strict=True)
        return [square.observation(signal, noise) for square, signal, noise in bands]

    def _detect(self, signals: Sequence[NDArray], white: NDArray, seed: int) -> Table:
        """The unflagged rows."""
        # The real image has had its notes.
        with unremarked():
            observations = self._observations(signals, white)
            catalog = self.estimator.detect(observations, seed=seed, extrapolate=self.extrapolate)
        return catalog[catalog["flags"] == 0]


def _sums(rows: Table, names: Sequence[str]) -> NDArray:
    return np.array([np.sum(np.asarray(rows[name]), dtype=float) for name in names])
