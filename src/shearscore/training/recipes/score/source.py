"""Numbered training images, as samples. Each is a pure function of its number and the seed."""

from dataclasses import dataclass, replace

import numpy as np

from shearscore.estimators.adaptive import REFERENCE_SMOOTHING
from shearscore.estimators.model import Model
from shearscore.simulate.batches import Stream, generator
from shearscore.simulate.population import Population, Split
from shearscore.simulate.survey import Survey
from shearscore.training.config import Config, SampleConfig
from shearscore.training.recipes.score.conditions import Condition, Conditions
from shearscore.training.recipes.score.images import Painter
from shearscore.training.recipes.score.sample import Sample
from shearscore.training.recipes.score.samplers import SAMPLERS, InputSampler

BRIGHTENING = (0.7, 100.0)
"""Strangers are made this much brighter, for the depth and the smoothing of the reference."""
NOISE_FREE_SHARE = 0.1
"""Of the mosaics, since users test on images without noise."""
WIDE = 1.3
"""Times the reference smoothing. The bias is limited apart on either side, since a network knows
its scale and would otherwise let the bias in good seeing cancel that in bad."""
CLASSES_PER_KIND = 2


@dataclass(frozen=True)
class TrainingImages:
    """``count`` images without shear or, if ``paired``, mosaics of each kind in turn.

    Validation has no strangers, and keeps to the survey's own condition.
    """

    sampler: type[InputSampler]
    population: Population
    conditions: Conditions
    config: SampleConfig
    seed: int
    count: int
    fast: bool
    paired: bool = False
    training: bool = True

    def __call__(self, number: int) -> Sample:
        rng = generator(self.seed, Stream.SAMPLE, self.training, self.paired, number)
        condition = self.conditions.draw(rng) if self.training else self.conditions.own()
        side, copies = self.config.side, self.config.noise_copies
        jitter = self.config.jitter * self.training
        painter = Painter(self.population, condition, side, jitter, self.fast, rng)
        if not self.paired:
            return self.sampler(condition, side, copies, rng).unsheared(painter, self.training)

        kinds = self.sampler.KINDS if self.training else self.sampler.JUDGED_KINDS
        kind = kinds[number % len(kinds)]
        stretch = condition.model.preparation.smoothing / REFERENCE_SMOOTHING
        brightening = 1.0
        if kind.strange:  # whose noise matters little
            brightening, copies = _brightening(condition, stretch, rng), min(copies, 2)
        if self.training and rng.random() < NOISE_FREE_SHARE:
            condition, copies = condition._replace(sigma=0.0), 1
        sampler = self.sampler(condition, side, copies, rng)
        mosaic = painter.mosaic(kind, kind.shear, sampler.margin)
        mosaic.drawn.images.mul_(brightening)
        apart = stretch > WIDE and not kind.strange
        return sampler.pairs(mosaic, CLASSES_PER_KIND * self.sampler.KINDS.index(kind) + apart)

    @property
    def area(self) -> float | None:
        """Of all the fields in the survey's own condition, in square arcmin. Stamps have none."""
        own, rng = self.conditions.own(), np.random.default_rng(0)
        area = self.sampler(own, self.config.side, self.config.noise_copies, rng).area
        return area and area * self.count


def sources(config: Config, model: Model, split: Split) -> dict[str, TrainingImages]:
    """All that the ``sample`` stage draws. GalSim draws whatever is judged."""
    sample = config.sample
    assert sample is not None
    conditions = Conditions(model, config.survey, sample.range, sample.pixel_scales)
    sampler, fast = SAMPLERS[config.recipe], config.renderer == "fourier"
    train = TrainingImages(
        sampler, split.train, conditions, sample, config.seed, sample.n_images, fast
    )
    validation = replace(
        train, population=split.validation, count=sample.n_validation, fast=False, training=False
    )
    return {
        "train": train,
        "train-pairs": replace(train, count=sample.n_mosaics, paired=True),
        "validation": validation,
        "validation-pairs": replace(validation, paired=True),
    }


def _brightening(condition: Condition, stretch: float, rng: np.random.Generator) -> float:
    """A stranger's signal-to-noise goes as its flux, over the noise of a square arcsec and the
    smoothing."""
    noise = condition.sigma / condition.drawn.pixel_scale
    depth = noise / (Survey.noise_sigma / Survey.pixel_scale)
    return (depth or 1.0) * stretch * np.exp(rng.uniform(*np.log(BRIGHTENING)))
