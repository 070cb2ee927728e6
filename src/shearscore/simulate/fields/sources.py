"""The galaxies and stars of a scene: how many, how bright, and which."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from shearscore.errors import InputError, check_interval
from shearscore.simulate.catalogs import read_cosmos
from shearscore.simulate.fields.colours import FILTERS, with_colours
from shearscore.simulate.fields.streams import FieldStream, generator
from shearscore.simulate.population import Population
from shearscore.simulate.profiles import Verbatim
from shearscore.simulate.synthetic import synthetic

MAGNITUDES = (18.5, 26.5)
"""Of the reference field's galaxies, in i."""
POPULATION_SIZE, POPULATION_LIMIT = 60_000, 25.2
"""Of the galaxies that it copies: their number, if they are built in, and their faintest."""
DENSITY_AT_25, GALAXY_SLOPE = 46.0, 0.31
"""A square arcmin has 46 x 10^(0.31 (i - 25)) galaxies brighter than i."""
STAR_MAGNITUDES, STAR_SLOPE = (15.0, 25.0), 0.1
BINARY_SEPARATIONS, COMPANION_DIMMING = (0.03, 1.5), (0.0, 3.0)
"""In arcsec, evenly in the logarithm; and in magnitudes."""
MATCH = 0.1
"""A galaxy is copied from one of the population that is within this many magnitudes."""
COMPLETE, FAINT_POOL = 25.15, 0.45
"""Past COMPLETE, or the population's own end, galaxies are copied from its last FAINT_POOL mag."""
SHRINKING = 0.1
"""A copy that is dimmed by dm magnitudes is shrunk by 10^(-0.1 dm)."""
STAR = -1
"""A star's row in the population."""


@dataclass(frozen=True)
class Sources:
    row: NDArray  # (n,), of the population, or STAR
    magnitudes: NDArray  # (n, 6), in each of FILTERS
    scale: NDArray  # (n,), the size over that in the population
    angle: NDArray  # (n,), the turn from the population's orientation, in radians

    def __len__(self) -> int:
        return len(self.row)

    def joined(self, other: Self) -> Self:
        names = [field.name for field in fields(self)]
        return type(self)(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))


def reference_galaxies(cosmos: Path | None, rng: np.random.Generator) -> Population:
    """Those of GalSim's COSMOS fits, or else the built-in ones."""
    if cosmos:
        return read_cosmos(cosmos, POPULATION_LIMIT)
    return synthetic(POPULATION_SIZE, POPULATION_LIMIT, rng)


def galaxy_density(magnitudes: tuple[float, float]) -> float:
    """The galaxies to a square arcmin between two magnitudes."""
    check_interval("magnitudes", magnitudes, 30)
    bright, faint = (DENSITY_AT_25 * 10 ** (GALAXY_SLOPE * (end - 25)) for end in magnitudes)
    return faint - bright


def draw_galaxies(
    population: Population, count: int, magnitudes: tuple[float, float], seed: int
) -> Sources:
    """Galaxies with the reference field's counts, each a copy of one of like magnitude."""
    check_interval("magnitudes", magnitudes, 30)
    if not len(population):
        raise InputError("the population has no galaxy; give one that has")
    rng = generator(seed, FieldStream.GALAXIES)
    if isinstance(population, Verbatim):
        row = rng.integers(len(population), size=count)
        in_bands = np.repeat(population.magnitude[row, None], len(FILTERS), 1)
        return Sources(row, in_bands, np.ones(count), rng.uniform(0, 2 * np.pi, count))
    magnitude = _power_law(count, magnitudes, GALAXY_SLOPE, rng)
    order = np.argsort(population.magnitude, kind="stable")
    known = population.magnitude[order]
    end = min(COMPLETE, known[-1])
    beyond = magnitude > end
    first = np.searchsorted(known, np.where(beyond, end - FAINT_POOL, magnitude - MATCH))
    stop = np.searchsorted(known, np.where(beyond, np.inf, magnitude + MATCH))
    # Where none matches, first equals stop, and the next fainter galaxy is taken.
    chosen = first + (rng.random(count) * (stop - first)).astype(int)
    dimming = (magnitude - known[chosen]) * beyond
    return Sources(
        row=order[chosen],
        magnitudes=with_colours(magnitude, generator(seed, FieldStream.COLOURS)),
        scale=10 ** (-SHRINKING * dimming.clip(0)),
        angle=rng.uniform(0, 2 * np.pi, count),
    )


def draw_stars(count: int, rng: np.random.Generator) -> Sources:
    """Point sources, with the colours of galaxies."""
    magnitudes = with_colours(_power_law(count, STAR_MAGNITUDES, STAR_SLOPE, rng), rng)
    return Sources(np.full(count, STAR), magnitudes, np.ones(count), np.zeros(count))


def draw_companions(
    stars: Sources, share: float, rng: np.random.Generator
) -> tuple[NDArray, Sources, NDArray]:
    """For a ``share`` of the stars: which they are, their companions, and the (x, y) in arcsec from
    each to its companion."""
    primary = np.flatnonzero(rng.random(len(stars)) < share)
    count = len(primary)
    magnitudes = stars.magnitudes[primary] + rng.uniform(*COMPANION_DIMMING, (count, 1))
    closest, widest = np.log(BINARY_SEPARATIONS)
    distance = np.exp(rng.uniform(closest, widest, count))
    angle = rng.uniform(0, 2 * np.pi, count)
    companions = Sources(np.full(count, STAR), magnitudes, np.ones(count), np.zeros(count))
    return primary, companions, distance[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def _power_law(
    count: int, ends: tuple[float, float], slope: float, rng: np.random.Generator
) -> NDArray:
    """Magnitudes whose counts go as 10^(slope x magnitude)."""
    bright, faint = (10 ** (slope * end) for end in ends)
    return np.log10(rng.uniform(bright, faint, count)) / slope
