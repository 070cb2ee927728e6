"""Batches for training on the score: noisy views of each galaxy at two opposite shears.

A deconvolved galaxy does not depend on the PSF that blurred it, and only its noise does. So
galaxies are drawn through the survey's own PSF, and each copy of the noise gets its own PSF and
depth.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from shearscore.calibrate.noise import NoiseCorrection, white_modes, words
from shearscore.calibrate.preparation import MAX_OFFSET, Preparation
from shearscore.calibrate.trained_range import Range
from shearscore.conventions import REFERENCE_SHEAR
from shearscore.measure.kernel import StampKernel
from shearscore.simulate.batches import Simulator, Stream, generator
from shearscore.simulate.loading import Job
from shearscore.simulate.placement import Placement
from shearscore.training.config import Config
from shearscore.training.data import Simulations, StampData
from shearscore.training.direct.noise_pool import NoisePool

BLOCK = 32
"""Galaxies prepared at a time, so that their pixels stay in the cache."""
FAR_SHARE = 0.25
MAX_SLIDE = 0.04
"""Arcsec between the centroids at the two shears. Past this the centroid is sliding between two
galaxies, and the response is so wild that it would swamp the loss."""


class ViewPairs(NamedTuple):
    """Each galaxy at +g and -g, in several copies of the noise."""

    stack: Tensor  # (n, copies, sign of the shear, 2, view, view): the view, and its tangent
    direction: Tensor  # (n, 2), the unit vector of the shear and the tangent
    noise_level: Tensor  # (n, copies, 2), as networks take it
    classes: Tensor  # (n, copies)
    steady: Tensor  # (n, copies), false where the centroid was lost or slid
    far: Tensor  # (n, 1), true far off centre


class PairMaker:
    """A loader's worker calls this with a ``Job``."""

    def __init__(
        self,
        simulator: Simulator,
        preparation: Preparation,
        correction: NoiseCorrection,
        span: Range | None,
        copies: int,
        jitter: float,
        far: float | None,
    ) -> None:
        self.simulator, self.preparation, self.correction = simulator, preparation, correction
        self.copies, self.jitter, self.far = copies, jitter, far
        self.pool = NoisePool.draw(simulator.survey, span, preparation)

    @cached_property
    def _kernel(self) -> StampKernel:
        survey = self.simulator.survey
        psf = torch.from_numpy(survey.psf_image)[None]
        return StampKernel(self.preparation, psf, survey.pixel_scale, psf.shape[1:])

    def __call__(self, job: Job) -> ViewPairs:
        simulator = self.simulator
        rngs = [generator(simulator.seed, simulator.stream, job.epoch, n) for n in job.numbers]
        galaxies = simulator.population.take(simulator.rows(job.numbers)).jittered(
            self.jitter, rngs
        )
        angle = np.array([rng.uniform(0, 2 * math.pi) for rng in rngs])
        direction = np.stack([np.cos(angle), np.sin(angle)], 1)
        shears = REFERENCE_SHEAR * np.stack([direction, -direction], 1)
        placements, far = zip(*map(self._place, rngs), strict=True)
        images = simulator.draw(galaxies, placements, shears)
        chosen = torch.from_numpy(
            np.stack([rng.integers(len(self.pool.level), size=self.copies) for rng in rngs])
        )
        along = torch.from_numpy(direction).float()
        blocks = (slice(start, start + BLOCK) for start in range(0, len(rngs), BLOCK))
        parts = [self._views(images[b], along[b], chosen[b], rngs[b]) for b in blocks]
        stack, centres = map(torch.cat, zip(*parts, strict=True))
        slide = (centres[:, :, 0] - centres[:, :, 1]).norm(dim=2)
        steady = (slide < MAX_SLIDE) & (centres[:, :, 0].norm(dim=2) < MAX_OFFSET)
        level, classes = self.pool.level[chosen], self.pool.classes[chosen]
        return ViewPairs(stack, along, level, classes, steady, torch.tensor(far)[:, None])

    def _place(self, rng: np.random.Generator) -> tuple[Placement, bool]:
        """Some lie far off centre, so that the network learns to ignore what recentring leaves."""
        placement = self.simulator.place(rng)
        if self.far is None or rng.random() >= FAR_SHARE:
            return placement, False
        return placement._replace(offset=Placement.random(rng, self.far).offset), True

    def _views(
        self, images: Tensor, direction: Tensor, chosen: Tensor, rngs: list[np.random.Generator]
    ) -> tuple[Tensor, Tensor]:
        kernel, (count, copies) = self._kernel, chosen.shape
        bits = np.concatenate(
            [
                rng.bit_generator.random_raw(copies * words(kernel.deconvolver.fourier))
                for rng in rngs
            ]
        )
        # A measurement adds eps times a second draw, so this is the noise the network will meet.
        white = white_modes(
            kernel.deconvolver.fourier,
            torch.full((count * copies,), self.correction.inflation),
            bits,
        )
        noise = white.contiguous().mul_(self.pool.amplitude[:, chosen.flatten()])
        views, centres = kernel.view_in_noise(kernel.modes(images.flatten(0, 1)), noise, direction)
        return views.stack.unflatten(0, (count, copies, 2)), centres.view(count, copies, 2, 2)


class PairData(StampData):
    def __init__(self, simulations: Simulations, run: Config) -> None:
        super().__init__(simulations, Stream.DIRECT, run.direct, run.validation.n_galaxies)
        self.run = run

    def drawer(self, simulator: Simulator) -> PairMaker:
        run, direct = self.run, self.run.direct
        return PairMaker(
            replace(simulator, blending=direct.neighbours),
            run.model.preparation,
            run.calibration,
            direct.range,
            direct.noise_copies,
            direct.jitter,
            direct.far_offset,
        )
