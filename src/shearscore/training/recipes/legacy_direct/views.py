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

from shearscore.calibrate.preparation import MAX_OFFSET, Preparation
from shearscore.calibrate.trained_range import Range
from shearscore.conventions import REFERENCE_SHEAR
from shearscore.measure.stamps.preparer import StampPreparer
from shearscore.noise.correction import NoiseCorrection, white_modes, words
from shearscore.simulate.batches import Simulator, Stream, generator
from shearscore.simulate.loading import Job
from shearscore.simulate.placement import StampPlacement
from shearscore.training.config import Config
from shearscore.training.data import Simulations, StampData
from shearscore.training.recipes.legacy_direct.noise_pool import NoisePool

BLOCK = 32
"""Galaxies prepared at a time, so that their pixels stay in the cache."""
FAR_SHARE = 0.25
"""Of the galaxies, which lie far off centre if ``direct.far_offset`` is set."""
MAX_SLIDE = 0.04
"""Arcsec between the centroids at the two shears. Past this the centroid is sliding between two
galaxies, and the response is so wild that it would swamp the loss."""


class ViewPairs(NamedTuple):
    """Each galaxy at +g and -g, in several copies of the noise."""

    stack: Tensor  # (n, copies, sign of the shear, 2, view, view): the view, and its tangent
    direction: Tensor  # (n, 2), the unit vector of the shear and the tangent
    noise_level: Tensor  # (n, copies, 2), as networks take it
    classes: Tensor  # (n, copies), of PSF size and depth
    steady: Tensor  # (n, copies), false where the centroid was lost or slid
    far: Tensor  # (n, 1), true far off centre

    @property
    def noise_free(self) -> Tensor:
        """(n, copies)."""
        return (self.noise_level == 0).all(2)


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
        far_offset: float | None,
    ) -> None:
        self.simulator, self.preparation, self.correction = simulator, preparation, correction
        self.copies, self.jitter, self.far_offset = copies, jitter, far_offset
        self.pool = NoisePool.draw(simulator.survey, span, preparation)

    @cached_property
    def _preparer(self) -> StampPreparer:
        survey = self.simulator.survey
        psf = torch.from_numpy(survey.psf_image)[None]
        return StampPreparer(self.preparation, psf, survey.pixel_scale, psf.shape[1:])

    def __call__(self, job: Job) -> ViewPairs:
        simulator = self.simulator
        rngs = [generator(simulator.seed, simulator.stream, job.epoch, n) for n in job.numbers]
        galaxies = simulator.population.take(simulator.rows(job.numbers))
        galaxies = galaxies.jittered(self.jitter, rngs)
        angle = np.array([rng.uniform(0, 2 * math.pi) for rng in rngs])
        unit_shear = np.stack([np.cos(angle), np.sin(angle)], 1)
        shears = REFERENCE_SHEAR * np.stack([unit_shear, -unit_shear], 1)
        placements, far = zip(*map(self._place, rngs), strict=True)
        images = simulator.draw(galaxies, placements, shears)

        direction, pool = torch.from_numpy(unit_shear).float(), self.pool
        picks = [rng.integers(len(pool.classes), size=self.copies) for rng in rngs]
        members = torch.from_numpy(np.stack(picks))  # (n, copies), of the pool
        blocks = (slice(start, start + BLOCK) for start in range(0, len(rngs), BLOCK))
        parts = [self._views(images[b], direction[b], members[b], rngs[b]) for b in blocks]
        stack, centroids = map(torch.cat, zip(*parts, strict=True))

        at_plus_g, at_minus_g = centroids.unbind(2)
        slide, offset = (at_plus_g - at_minus_g).norm(dim=2), at_plus_g.norm(dim=2)
        return ViewPairs(
            stack=stack,
            direction=direction,
            noise_level=pool.level[members],
            classes=pool.classes[members],
            steady=(slide < MAX_SLIDE) & (offset < MAX_OFFSET),
            far=torch.tensor(far)[:, None],
        )

    def _place(self, rng: np.random.Generator) -> tuple[StampPlacement, bool]:
        """Some lie far off centre, so that the network learns to ignore what recentring leaves."""
        placement = self.simulator.place(rng)
        if self.far_offset is None or rng.random() >= FAR_SHARE:
            return placement, False
        return placement._replace(offset=StampPlacement.random(rng, self.far_offset).offset), True

    def _views(
        self, images: Tensor, direction: Tensor, members: Tensor, rngs: list[np.random.Generator]
    ) -> tuple[Tensor, Tensor]:
        """``ViewPairs.stack``, and each view's centroid: (n, copies, sign of the shear, 2)."""
        preparer, fourier = self._preparer, self._preparer.deconvolver.fourier
        count, copies = members.shape
        bits = [rng.bit_generator.random_raw(copies * words(fourier)) for rng in rngs]
        # A measurement adds eps times a second draw, so this is the noise the network will meet.
        sigma = torch.full((count * copies,), self.correction.inflation)
        white = white_modes(fourier, sigma, np.concatenate(bits))
        noise = white.contiguous().mul_(self.pool.amplitude[:, members.flatten()])
        galaxies = preparer.modes(images.flatten(0, 1))
        views, centroids = preparer.view_in_noise(galaxies, noise, direction)
        axes = (count, copies, 2)
        return views.stack.unflatten(0, axes), centroids.unflatten(0, axes)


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
