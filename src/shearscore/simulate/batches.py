"""Batches of simulated stamps. Each is a pure function of its galaxies' numbers and the seed.

So it does not matter which worker or rank draws a galaxy, in which order, or after how many
restarts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.simulate.fourier import render_batch
from shearscore.simulate.placement import NEAREST_PIXEL, Blending, StampPlacement
from shearscore.simulate.population import Population
from shearscore.simulate.render import render
from shearscore.simulate.survey import Survey

Renderer = Literal["galsim", "fourier"]


class Stream(IntEnum):
    """The uses of random numbers. No two share a draw."""

    CNN_FPFS = 1
    CATALOG = 2
    SCORE = 3
    CNN_RDSM = 4
    VALIDATION = 5
    TEST = 6
    DIRECT = 7
    SAMPLE = 8
    SUMS = 9
    SKY = 10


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
    renderer: Renderer = "galsim"
    blending: Blending | None = None
    offset: float = NEAREST_PIXEL  # the largest, in pixels along an axis

    def rows(self, numbers: Sequence[int] | NDArray) -> NDArray:
        """Which of the population's galaxies each number is."""
        return np.asarray(numbers, dtype=np.int64) % len(self.population)

    def place(self, rng: np.random.Generator) -> StampPlacement:
        placement = StampPlacement.random(rng, self.offset)
        if self.blending is None:
            return placement
        return placement._replace(neighbour=self.blending.draw(rng, len(self.population)))

    def draw(
        self, galaxies: Population, placements: Sequence[StampPlacement], shears: NDArray
    ) -> Tensor:
        """Each scene under its own ``shears`` (n, s, 2), without noise: (n, s, ny, nx)."""
        images = self._render(galaxies, placements, shears)
        blended = {row: each.neighbour for row, each in enumerate(placements) if each.neighbour}
        if blended:
            # A neighbour moves with the shear, so each of its images has a placement of its own.
            rows, count = list(blended), shears.shape[1]
            ratios = [each.flux_ratio for each in blended.values()]
            others = replace(
                self.population.take(np.repeat([each.row for each in blended.values()], count)),
                magnitude=np.repeat(galaxies.magnitude[rows] - 2.5 * np.log10(ratios), count),
            )
            beside = [
                placements[row].of_neighbour(complex(*shear), self.survey.pixel_scale)
                for row in rows
                for shear in shears[row]
            ]
            drawn = self._render(others, beside, shears[rows].reshape(-1, 1, 2))
            images[rows] += drawn.view(len(rows), *images.shape[1:])
        return images

    def _render(
        self, galaxies: Population, placements: Sequence[StampPlacement], shears: NDArray
    ) -> Tensor:
        if self.renderer == "fourier":
            return render_batch(galaxies, self.survey, placements, shears)
        return _stack(
            [
                render(galaxies, row, self.survey, placements[row], shears[row])
                for row in range(len(galaxies))
            ]
        )

    def unsheared(self, numbers: Sequence[int], copies: int, epoch: int = 0) -> Unsheared:
        rngs = [generator(self.seed, self.stream, epoch, number) for number in numbers]
        galaxies = self.population.take(self.rows(numbers))
        images = self.draw(galaxies, list(map(self.place, rngs)), np.zeros((len(rngs), 1, 2)))
        noise = _stack([self._noise(rng, copies) for rng in rngs])
        # A pure point source has no radius to take the log of.
        radius = galaxies.half_light_radius.clip(0.01)
        intrinsic = np.stack([galaxies.magnitude, np.log(radius)], 1)
        return Unsheared(images[:, 0], noise, torch.from_numpy(intrinsic).float())

    def observed(self, numbers: Sequence[int], shear: tuple[float, float]) -> Tensor:
        """Noisy stamps under one shear. Each odd number is its predecessor, a quarter turn on."""
        placements, noise = [], []
        for number in numbers:
            first = self.place(generator(self.seed, self.stream, 0, number // 2))
            rng = generator(self.seed, self.stream, 1, number)
            angle = first.angle + number % 2 * math.pi / 2
            placements.append(
                first._replace(angle=angle, offset=StampPlacement.random(rng, self.offset).offset)
            )
            noise.append(self._noise(rng, 1))
        galaxies = self.population.take(self.rows(np.asarray(numbers) // 2))
        images = self.draw(galaxies, placements, np.tile(shear, (len(noise), 1, 1)))
        return (images + _stack(noise))[:, 0]

    def shear_pairs(self, numbers: Sequence[int], shear: float) -> ShearPairs:
        rngs = [generator(self.seed, self.stream, 0, number) for number in numbers]
        placements = []
        for rng in rngs:
            first, offset = self.place(rng), StampPlacement.random(rng, self.offset).offset
            placements += [first, first._replace(angle=first.angle + math.pi / 2, offset=offset)]
        shears = np.tile(shear * np.eye(2)[:, None] * [[1], [-1]], (len(rngs), 1, 1))
        images = self.draw(self.population.take(self.rows(numbers).repeat(2)), placements, shears)
        noise = _stack([self._noise(rng, 2) for rng in rngs])
        return ShearPairs(
            images.unflatten(0, (-1, 2)), noise, np.array([rng.integers(2**63) for rng in rngs])
        )

    def _noise(self, rng: np.random.Generator, count: int) -> NDArray:
        size = self.survey.stamp_size
        return rng.standard_normal((count, size, size), np.float32) * self.survey.noise_counts


def _stack(arrays: list[NDArray]) -> Tensor:
    return torch.from_numpy(np.stack(arrays)).float()
