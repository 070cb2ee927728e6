"""Parametric galaxies, and their split into sets that share none."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from shearscore.errors import InputError

MIN_SET = 2
"""An error bar by galaxy needs two galaxies."""
SERSIC_RANGE = (0.3, 6.2)
"""The indices that GalSim can draw."""
MAX_RADIUS = 3.0
MIN_AXIS_RATIO = 0.02
"""Fits beyond these two, in arcsec and as minor over major, are failures and not galaxies."""


@dataclass(frozen=True)
class Population:
    """Galaxies made of up to two Sersic components and a point source.

    A component with no share of the flux is not drawn, and its other values mean nothing.
    """

    magnitude: NDArray  # (n,)
    share: NDArray  # (n, 2), of the flux; the point source has the rest
    radius: NDArray  # (n, 2), circularised half-light radius in arcsec
    sersic_index: NDArray  # (n, 2)
    axis_ratio: NDArray  # (n, 2)
    angle: NDArray  # (n, 2), of the major axis, in radians from x towards y

    def __len__(self) -> int:
        return len(self.magnitude)

    def take(self, rows: NDArray) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def half_light_radius(self) -> NDArray:
        """The components' radii, weighted by flux: (n,)."""
        return np.where(self.share > 0, self.share * self.radius, 0).sum(1)

    def jittered(self, amount: float, rngs: Sequence[np.random.Generator]) -> Self:
        """Each galaxy a little changed, so that a network cannot learn a catalogue by heart.

        An ``amount`` of 1 moves fluxes, radii and indices by about 10%. There is one generator for
        each galaxy.
        """
        normal = amount * np.stack([rng.standard_normal((6, 2)) for rng in rngs], 1)
        with np.errstate(invalid="ignore", divide="ignore"):  # in components that are absent
            elongation = (
                -np.log(self.axis_ratio) * np.exp(0.06 * normal[0, :, :1]) + 0.01 * normal[1]
            )
        return replace(
            self,
            magnitude=self.magnitude + 0.1 * normal[2, :, 0],
            radius=self.radius * np.exp(0.1 * normal[2, :, 1:] + 0.04 * normal[3]),
            sersic_index=self.sersic_index * np.exp(0.1 * normal[4]),
            axis_ratio=np.exp(-np.abs(elongation)),
            angle=self.angle + 0.03 * normal[5],
        )

    def split(self, validation: float, test: float, rng: np.random.Generator) -> "Split":
        """Set aside these fractions of the galaxies, and train on the rest."""
        n_test, n_validation = (max(MIN_SET, round(f * len(self))) for f in (test, validation))
        n_train = len(self) - n_test - n_validation
        if n_train < MIN_SET:
            raise InputError(
                f"{len(self)} galaxies are too few: validation takes {n_validation}, the test "
                f"takes {n_test} and training needs {MIN_SET}; use a larger catalogue, a fainter "
                "magnitude_limit or smaller fractions"
            )
        parts = np.split(rng.permutation(len(self)), [n_test, n_test + n_validation])
        return Split(*(self.take(rows) for rows in reversed(parts)))


@dataclass(frozen=True)
class Pictured(Population):
    """Galaxies that GalSim draws from ``picture`` and ``magnitude`` alone."""

    picture: NDArray  # (n,), of functions that each give a galsim.GSObject


class Split(NamedTuple):
    train: Population
    validation: Population
    test: Population
