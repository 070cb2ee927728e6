"""Batches of simulated stamps. Each is a pure function of its galaxies' numbers and the seed.

So it does not matter which worker or rank draws a galaxy, in which order, or after how many
restarts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.simulate.population import Population
from shearscore.simulate.render import Placement, render
from shearscore.simulate.survey import Survey


class Stream(IntEnum):
    """The uses of random numbers. No two share a draw."""

    CNN_FPFS = 1
    CATALOG = 2
    SCORE = 3
    CNN_RDSM = 4
    VALIDATION = 5
    TEST = 6


def generator(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


class Unsheared(NamedTuple):
    images: Tensor  # (n, ny, nx), without noise
    noise: Tensor  # (n, copies, ny, nx)
    intrinsic: Tensor  # (n, 2): magnitude, and the log of the half-light radius


class ShearPairs(NamedTuple):
    """Each galaxy at +g1 and -g1, and its twin, a quarter turn on, at +g2 and -g2.

    The twin has its own offset and noise, and the PSF does not turn. So the galaxy's own shape
    cancels in the mean of the four, and an additive bias does not.
    """

    images: Tensor  # (n, 2 axes, 2 signs, ny, nx), without noise
    noise: Tensor  # (n, 2 axes, ny, nx)
    seeds: NDArray  # (n,), for the noise correction


@dataclass(frozen=True)
class Simulator:
    """Draws numbered galaxies. Numbers past the population's end reuse it, with new placements."""

    population: Population
    survey: Survey
    seed: int
    stream: Stream

    def rows(self, numbers: Sequence[int] | NDArray) -> NDArray:
        """Which of the population's galaxies each number is."""
        return np.asarray(numbers, dtype=np.int64) % len(self.population)

    def unsheared(self, numbers: Sequence[int], copies: int, epoch: int = 0) -> Unsheared:
        rows = self.rows(numbers)
        images, noise = [], []
        for number, row in zip(numbers, rows, strict=True):
            rng = generator(self.seed, self.stream, epoch, number)
            images.append(render(self.population, row, self.survey, Placement.random(rng))[0])
            noise.append(self._noise(rng, copies))
        galaxies = self.population.take(rows)
        # A pure point source has no radius to take the log of.
        radius = galaxies.half_light_radius.clip(0.01)
        intrinsic = np.stack([galaxies.magnitude, np.log(radius)], 1)
        return Unsheared(_stack(images), _stack(noise), torch.from_numpy(intrinsic).float())

    def shear_pairs(self, numbers: Sequence[int], shear: float) -> ShearPairs:
        along_g1, along_g2 = [(shear, 0.0), (-shear, 0.0)], [(0.0, shear), (0.0, -shear)]
        images, noise, seeds = [], [], []
        for number, row in zip(numbers, self.rows(numbers), strict=True):
            rng = generator(self.seed, self.stream, 0, number)
            first = Placement.random(rng)
            twin = Placement.random(rng)._replace(angle=first.angle + math.pi / 2)
            pairs = [
                render(self.population, row, self.survey, placement, shears)
                for placement, shears in ((first, along_g1), (twin, along_g2))
            ]
            images.append(np.stack(pairs))
            noise.append(self._noise(rng, 2))
            seeds.append(rng.integers(2**63))
        return ShearPairs(_stack(images), _stack(noise), np.array(seeds))

    def _noise(self, rng: np.random.Generator, count: int) -> NDArray:
        size = self.survey.stamp_size
        return rng.standard_normal((count, size, size), np.float32) * self.survey.noise_counts


def _stack(arrays: list[NDArray]) -> Tensor:
    return torch.from_numpy(np.stack(arrays)).float()
