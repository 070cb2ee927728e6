"""Draw galaxies with GalSim: rotate, shear about the galaxy's centre, and only then offset."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import galsim
import numpy as np
from numpy.typing import NDArray

from shearscore.simulate.population import SERSIC_RANGE, Population
from shearscore.simulate.survey import Survey
from shearscore.stamps import ZERO_POINT

INDICES_PER_OCTAVE = 8
"""GalSim tabulates each new Sersic index at the cost of 50 stamps, so indices are rounded."""


class Placement(NamedTuple):
    angle: float  # radians
    offset: tuple[float, float]  # (x, y) in pixels from the stamp's true centre

    @classmethod
    def random(cls, rng: np.random.Generator) -> "Placement":
        return cls(rng.uniform(0, 2 * math.pi), (rng.uniform(-0.5, 0.5), rng.uniform(-0.5, 0.5)))


def render(
    population: Population,
    row: int,
    survey: Survey,
    placement: Placement,
    shears: Sequence[tuple[float, float]] = ((0.0, 0.0),),
) -> NDArray:
    """One galaxy under each shear, without noise: (len(shears), stamp_size, stamp_size).

    The offset is the same under every shear, as it is when a real stamp is cut at the nearest
    pixel. An offset that sheared with the galaxy would be a signal that the sky does not offer.
    """
    galaxy = profile(population, row, placement.angle)
    return np.stack(
        [
            survey.draw(
                galsim.Convolve(galaxy.shear(g1=g1, g2=g2) if g1 or g2 else galaxy, survey.blur),
                placement.offset,
            )
            for g1, g2 in shears
        ]
    )


def tabulate_profiles(population: Population) -> None:
    """Fill GalSim's cache now, so that worker processes forked later need not each do it."""
    indices = population.sersic_index[population.share > 0]
    for index in set(map(_rounded, np.unique(indices.round(2)))):
        galsim.Sersic(index, half_light_radius=1).kValue(1, 0)


def profile(population: Population, row: int, rotation: float) -> galsim.GSObject:
    """A galaxy above the atmosphere, turned by ``rotation`` radians."""
    flux = 10 ** (0.4 * (ZERO_POINT - population.magnitude[row]))
    shares = population.share[row]
    parts = []
    for part in np.flatnonzero(shares > 0):
        index = _rounded(population.sersic_index[row, part])
        size = {"half_light_radius": population.radius[row, part], "flux": flux * shares[part]}
        circular = galsim.Exponential(**size) if index == 1 else galsim.Sersic(index, **size)
        ratio = population.axis_ratio[row, part]
        shape = (1 - ratio) / (1 + ratio) * np.exp(2j * (population.angle[row, part] + rotation))
        parts.append(circular.shear(g1=shape.real, g2=shape.imag))
    if (point := 1 - shares.sum()) > 1e-9:
        parts.append(galsim.DeltaFunction(flux=flux * point))
    return parts[0] if len(parts) == 1 else galsim.Add(parts)


def _rounded(index: float) -> float:
    """The nearest index on a logarithmic grid that holds 0.5, 1 and 4."""
    on_grid = 2 ** (round(math.log2(index) * INDICES_PER_OCTAVE) / INDICES_PER_OCTAVE)
    return min(max(on_grid, SERSIC_RANGE[0]), SERSIC_RANGE[1])
