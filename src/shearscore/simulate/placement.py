"""How a galaxy lies in its stamp, and the neighbour that it may have there."""

import cmath
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shearscore.errors import check_interval, check_range

NEAREST_PIXEL = 0.5
"""The largest offset along an axis, in a stamp that was cut at the pixel nearest its galaxy."""


class Neighbour(NamedTuple):
    row: int  # in the population
    flux_ratio: float  # its flux over the central galaxy's
    position: complex  # x + iy in arcsec, before the scene is turned and sheared
    angle: float  # radians


class StampPlacement(NamedTuple):
    angle: float  # radians, by which the whole scene is turned
    offset: tuple[float, float]  # (x, y) in pixels from the stamp's true centre
    neighbour: Neighbour | None = None

    @classmethod
    def random(cls, rng: np.random.Generator, reach: float = NEAREST_PIXEL) -> "StampPlacement":
        angle = rng.uniform(0, 2 * math.pi)
        return cls(angle, (rng.uniform(-reach, reach), rng.uniform(-reach, reach)))

    def of_neighbour(self, shear: complex, pixel_scale: float) -> "StampPlacement":
        """The scene shears as a whole, about the central galaxy."""
        assert self.neighbour is not None
        turned = self.neighbour.position * cmath.exp(1j * self.angle) / pixel_scale
        moved = (turned + shear * turned.conjugate()) / math.sqrt(1 - abs(shear) ** 2)
        x, y = self.offset
        return StampPlacement(self.angle + self.neighbour.angle, (x + moved.real, y + moved.imag))


@dataclass(frozen=True)
class Blending:
    """Gives a share of the stamps a second galaxy of the same population."""

    fraction: float
    separation: tuple[float, float]  # in arcsec, drawn evenly in area
    flux_ratio: tuple[float, float]  # drawn evenly in its logarithm

    def __post_init__(self) -> None:
        check_range("fraction", self.fraction, 0, 1)
        check_interval("separation (arcsec)", self.separation, 10)
        check_interval("flux_ratio", self.flux_ratio, 1000)

    def draw(self, rng: np.random.Generator, population_size: int) -> Neighbour | None:
        if rng.random() >= self.fraction:
            return None
        distance = math.sqrt(rng.uniform(*np.square(self.separation)))
        bearing, angle = rng.uniform(0, 2 * math.pi, 2)
        ratio = math.exp(rng.uniform(*np.log(self.flux_ratio)))
        return Neighbour(
            int(rng.integers(population_size)), ratio, cmath.rect(distance, bearing), angle
        )
