"""The LightningDataModules, and the order in which they take their galaxies."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Sampler

from shearscore.conventions import REFERENCE_SHEAR
from shearscore.estimators.score_net import ScoreInputs
from shearscore.evaluate.accumulate import BATCH_GALAXIES
from shearscore.simulate.batches import Renderer, Simulator, Stream, generator
from shearscore.simulate.loading import (
    ALONE,
    InOrder,
    Job,
    Rank,
    draw_pairs,
    draw_unsheared,
    stream,
)
from shearscore.simulate.population import Split
from shearscore.simulate.render import tabulate_profiles
from shearscore.simulate.survey import Survey
from shearscore.training.config import CNNConfig


@dataclass
class Shuffled(Sampler[Job]):
    """Full batches of the numbers below ``count``, in a new order each epoch.

    Ranks split each batch, so they see together just what one rank would.
    """

    count: int
    batch_size: int
    rank: Rank
    seed: int
    stream: Stream
    epoch: Callable[[], int]

    def __len__(self) -> int:
        return math.ceil(self.count / self.batch_size)

    def __iter__(self) -> Iterator[Job]:
        epoch = self.epoch()
        order = generator(self.seed, self.stream, epoch).permutation(len(self) * self.batch_size)
        for numbers in order.reshape(len(self), -1):
            yield Job(epoch, self.rank.share(numbers))


@dataclass(frozen=True)
class Simulations:
    """What every stage simulates, and how this process takes part."""

    split: Split
    survey: Survey
    seed: int
    workers: int = 0
    rank: Rank = ALONE
    renderer: Renderer = "galsim"

    def simulator(self, subset: str, stream: Stream) -> Simulator:
        population = getattr(self.split, subset)
        if self.workers:
            tabulate_profiles(population)
        # GalSim draws whatever is judged, so a network gains nothing from a renderer's quirks.
        renderer = self.renderer if subset == "train" else "galsim"
        return Simulator(population, self.survey, self.seed, stream, renderer)


class SeededData(LightningDataModule):
    """A resumed trainer starts its loader before it has counted the epoch that was just saved,
    which would repeat that epoch's draws. So the checkpoint holds our own count."""

    _epochs_saved = 0

    def state_dict(self) -> dict[str, Any]:
        return {"epochs_done": self._epoch() + 1}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._epochs_saved = state_dict["epochs_done"]

    def shuffled(
        self, count: int, batch_size: int, simulations: Simulations, stream: Stream
    ) -> Shuffled:
        return Shuffled(count, batch_size, simulations.rank, simulations.seed, stream, self._epoch)

    def _epoch(self) -> int:
        return max(self._epochs_saved, self.trainer.current_epoch if self.trainer else 0)


class StampData(SeededData):
    """Training galaxies get a new rotation, offset and noise in each epoch. The validation
    galaxies are shear pairs, and stay the same."""

    def __init__(
        self, simulations: Simulations, stream: Stream, config: CNNConfig, n_validation: int
    ) -> None:
        super().__init__()
        self.simulations, self.stream = simulations, stream
        self.config, self.n_validation = config, n_validation

    def train_dataloader(self) -> DataLoader:
        count = self.config.n_galaxies
        simulator = self.simulations.simulator("train", self.stream)
        chosen = np.arange(min(count, len(simulator.population)))
        simulator = replace(simulator, population=simulator.population.take(chosen))
        jobs = self.shuffled(count, self.config.batch_size, self.simulations, self.stream)
        return stream(self.drawer(simulator), jobs, self.simulations.workers)

    def drawer(self, simulator: Simulator) -> Callable[[Job], Any]:
        return partial(draw_unsheared, simulator, self.config.noise_copies)

    def val_dataloader(self) -> DataLoader:
        simulator = self.simulations.simulator("validation", Stream.VALIDATION)
        draw = partial(draw_pairs, simulator, REFERENCE_SHEAR)
        jobs = InOrder(range(self.n_validation), BATCH_GALAXIES, self.simulations.rank)
        return stream(draw, jobs, self.simulations.workers)


class ShapeData(SeededData):
    """Batches of ``ScoreInputs``, each with RDSM's perturbations: one unit normal number for each
    galaxy and feature, drawn afresh each epoch."""

    def __init__(
        self, simulations: Simulations, train: ScoreInputs, validation: ScoreInputs, batch_size: int
    ) -> None:
        super().__init__()
        self.simulations, self.batch_size = simulations, batch_size
        self.train, self.validation = train, validation
        self._drawn_in_epoch: int | None = None
        self._perturbations = torch.empty(0)

    def train_dataloader(self) -> DataLoader:
        count = len(self.train.features)
        jobs = self.shuffled(count, self.batch_size, self.simulations, Stream.SCORE)
        return stream(self._draw_train, jobs, workers=0)

    def val_dataloader(self) -> DataLoader:
        # The held-out catalogue is small, so every rank takes all of it in one batch.
        count = len(self.validation.features)
        return stream(self._draw_validation, InOrder(range(count), count, ALONE), workers=0)

    def _draw_train(self, job: Job) -> tuple[ScoreInputs, Tensor]:
        features, response = self.train
        if self._drawn_in_epoch != job.epoch:
            # The last batch is filled up with galaxies that come a second time.
            count = math.ceil(len(features) / self.batch_size) * self.batch_size
            self._perturbations = self._normal(count, Stream.SCORE, job.epoch, 0)
            self._drawn_in_epoch = job.epoch
        numbers = torch.as_tensor(job.numbers)
        rows = numbers % len(features)
        return ScoreInputs(features[rows], response[rows]), self._perturbations[numbers]

    def _draw_validation(self, job: Job) -> tuple[ScoreInputs, Tensor]:
        return self.validation, self._normal(len(job.numbers), Stream.VALIDATION)

    def _normal(self, count: int, *key: int) -> Tensor:
        rng, n_features = generator(self.simulations.seed, *key), self.train.features.shape[1]
        return torch.from_numpy(rng.standard_normal((count, n_features), np.float32))
