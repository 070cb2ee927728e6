"""Draw galaxies with GalSim: rotate, shear about the galaxy's centre, and only then offset."""

from collections.abc import Sequence

import galsim
import numpy as np
from numpy.typing import NDArray

from shearscore.conventions import ZERO_POINT
from shearscore.simulate.placement import StampPlacement
from shearscore.simulate.population import SERSIC_RANGE, Pictured, Population
from shearscore.simulate.survey import Survey

INDICES_PER_OCTAVE = 8
"""GalSim tabulates each new Sersic index at the cost of 50 stamps, so indices are rounded."""


def render(
    population: Population,
    row: int,
    survey: Survey,
    placement: StampPlacement,
    shears: Sequence[tuple[float, float]] | NDArray = ((0.0, 0.0),),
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
    for index in np.unique(rounded_index(indices)):
        galsim.Sersic(index, half_light_radius=1).kValue(1, 0)


def profile(population: Population, row: int, rotation: float) -> galsim.GSObject:
    """A galaxy above the atmosphere, turned by ``rotation`` radians."""
    flux = 10 ** (0.4 * (ZERO_POINT - population.magnitude[row]))
    if isinstance(population, Pictured):
        return population.picture[row]().withFlux(flux).rotate(rotation * galsim.radians)
    shares = population.share[row]
    parts = []
    for part in np.flatnonzero(shares > 0):
        index = float(rounded_index(population.sersic_index[row, part]))
        size = {"half_light_radius": population.radius[row, part], "flux": flux * shares[part]}
        circular = galsim.Exponential(**size) if index == 1 else galsim.Sersic(index, **size)
        ratio = population.axis_ratio[row, part]
        shape = (1 - ratio) / (1 + ratio) * np.exp(2j * (population.angle[row, part] + rotation))
        parts.append(circular.shear(g1=shape.real, g2=shape.imag))
    if (point := 1 - shares.sum()) > 1e-9:
        parts.append(galsim.DeltaFunction(flux=flux * point))
    return parts[0] if len(parts) == 1 else galsim.Add(parts)


def rounded_index(index: NDArray) -> NDArray:
    """The nearest index on a logarithmic grid that holds 0.5, 1 and 4."""
    steps = np.round(np.log2(index) * INDICES_PER_OCTAVE)
    return np.clip(2 ** (steps / INDICES_PER_OCTAVE), *SERSIC_RANGE)
