"""Batches for training on the score: noisy views of each galaxy at two opposite shears.

A deconvolved galaxy does not depend on the PSF that blurred it, and only its noise does. So
galaxies are drawn through the survey's own PSF, and each copy of the noise gets its own conditions.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from shearscore.calibrate.conditions import Range
from shearscore.calibrate.deconvolve import Deconvolver, Prepared
from shearscore.calibrate.noise import NoiseCorrection, white_modes, words
from shearscore.calibrate.preparation import MAX_OFFSET, Preparation
from shearscore.calibrate.recentre import Recentre
from shearscore.infer.shear import REFERENCE_SHEAR
from shearscore.simulate.batches import Simulator, Stream, generator
from shearscore.simulate.conditions import Conditions
from shearscore.simulate.placement import Placement
from shearscore.training.config import Config
from shearscore.training.data import Job, Sky, StampData

BLOCK = 32
"""Galaxies prepared at a time, so that their pixels stay in the cache."""
FAR_SHARE = 0.25
MAX_SLIDE = 0.04
"""Arcsec between the centroids at the two shears. Past this the centroid is sliding between two
galaxies, and the response is so wild that it would swamp the loss."""


class Views(NamedTuple):
    stack: Tensor  # (n, copies, sign of the shear, 2, view, view): the view, and its tangent
    direction: Tensor  # (n, 2), the unit vector of the shear and the tangent
    noise: Tensor  # (n, copies, 2), as networks take it
    classes: Tensor  # (n, copies)
    steady: Tensor  # (n, copies), false where the centroid was lost or slid
    far: Tensor  # (n, 1), true far off centre


class ViewMaker:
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
        self.conditions = Conditions.draw(simulator.survey, span, preparation)
        self.recentre = Recentre(preparation)

    @cached_property
    def _deconvolver(self) -> Deconvolver:
        survey = self.simulator.survey
        psf = torch.from_numpy(survey.psf_image)[None]
        return Deconvolver(self.preparation, psf, survey.pixel_scale, psf.shape[1:])

    def __call__(self, job: Job) -> Views:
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
            np.stack([rng.integers(len(self.conditions.level), size=self.copies) for rng in rngs])
        )
        along = torch.from_numpy(direction).float()
        blocks = (slice(start, start + BLOCK) for start in range(0, len(rngs), BLOCK))
        parts = [self._views(images[b], along[b], chosen[b], rngs[b]) for b in blocks]
        stack, centres = map(torch.cat, zip(*parts, strict=True))
        slide = (centres[:, :, 0] - centres[:, :, 1]).norm(dim=2)
        steady = (slide < MAX_SLIDE) & (centres[:, :, 0].norm(dim=2) < MAX_OFFSET)
        level, classes = self.conditions.level[chosen], self.conditions.classes[chosen]
        return Views(stack, along, level, classes, steady, torch.tensor(far)[:, None])

    def _place(self, rng: np.random.Generator) -> tuple[Placement, bool]:
        """Some lie far off centre, so that the network learns to ignore what recentring leaves."""
        placement = self.simulator.place(rng)
        if self.far is None or rng.random() >= FAR_SHARE:
            return placement, False
        return placement._replace(offset=Placement.random(rng, self.far).offset), True

    def _views(
        self, images: Tensor, direction: Tensor, chosen: Tensor, rngs: list[np.random.Generator]
    ) -> tuple[Tensor, Tensor]:
        deconvolve, (count, copies) = self._deconvolver, chosen.shape
        clean = deconvolve(images.flatten(0, 1)).stack.unflatten(0, (count, 1, 2))
        bits = np.concatenate(
            [rng.bit_generator.random_raw(copies * words(deconvolve.band)) for rng in rngs]
        )
        # A measurement adds eps times a second draw, so this is the noise the network will meet.
        white = white_modes(
            deconvolve.band, torch.full((count * copies,), self.correction.inflation), bits
        )
        modes = white.contiguous().mul_(self.conditions.amplitude[:, chosen.flatten()])
        noise = deconvolve.prepare(modes).pixels.unflatten(0, (count, copies, 1))

        stack = clean.new_empty(count, copies, 2, 2, *clean.shape[-2:])
        torch.add(clean[:, :, :, 0], noise, out=stack[:, :, :, 0])
        cosine, sine = direction.T[..., None, None, None, None]
        stack[:, :, :, 1] = cosine * clean[:, :, :, 1] + sine * clean[:, :, :, 2]
        views, centres = self.recentre.carry(Prepared(stack.flatten(0, 2)))
        return views.stack.unflatten(0, (count, copies, 2)), centres.view(count, copies, 2, 2)


class ViewData(StampData):
    def __init__(self, sky: Sky, run: Config) -> None:
        super().__init__(sky, Stream.DIRECT, run.direct, run.validation.n_galaxies)
        self.run = run

    def drawer(self, simulator: Simulator) -> ViewMaker:
        run, direct = self.run, self.run.direct
        return ViewMaker(
            replace(simulator, blending=direct.neighbours),
            run.model.preparation,
            run.calibration,
            direct.range,
            direct.noise_copies,
            direct.jitter,
            direct.far_offset,
        )
