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
from shearscore.estimators.score_net import Shapes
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
        # Figures come from GalSim alone, so a network gains nothing from another's quirks.
        renderer = self.renderer if subset == "train" else "galsim"
        return Simulator(population, self.survey, self.seed, stream, renderer)


class _SeededData(LightningDataModule):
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


class StampData(_SeededData):
    """Training galaxies with a new rotation, offset and noise each epoch, and fixed shear pairs
    of validation galaxies."""

    def __init__(
        self, simulations: Simulations, stream: Stream, config: CNNConfig, n_validation: int
    ) -> None:
        super().__init__()
        self.simulations, self.stream, self.config, self.n_validation = (
            simulations,
            stream,
            config,
            n_validation,
        )

    def train_dataloader(self) -> DataLoader:
        simulations, config = self.simulations, self.config
        simulator = simulations.simulator("train", self.stream)
        chosen = np.arange(min(config.n_galaxies, len(simulator.population)))
        simulator = replace(simulator, population=simulator.population.take(chosen))
        jobs = self.shuffled(config.n_galaxies, config.batch_size, simulations, self.stream)
        return stream(self.drawer(simulator), jobs, simulations.workers)

    def drawer(self, simulator: Simulator) -> Callable[[Job], Any]:
        return partial(draw_unsheared, simulator, self.config.noise_copies)

    def val_dataloader(self) -> DataLoader:
        simulations = self.simulations
        draw = partial(
            draw_pairs, simulations.simulator("validation", Stream.VALIDATION), REFERENCE_SHEAR
        )
        return stream(
            draw,
            InOrder(range(self.n_validation), BATCH_GALAXIES, simulations.rank),
            simulations.workers,
        )


class ShapeData(_SeededData):
    """Batches of (``Shapes``, unit normal perturbations (n, k)), drawn afresh each epoch."""

    def __init__(
        self, simulations: Simulations, train: Shapes, validation: Shapes, batch_size: int
    ) -> None:
        super().__init__()
        self.simulations, self.train, self.validation, self.batch_size = (
            simulations,
            train,
            validation,
            batch_size,
        )
        self._perturbations: tuple[int, Tensor] | None = None

    def train_dataloader(self) -> DataLoader:
        jobs = self.shuffled(
            len(self.train.features), self.batch_size, self.simulations, Stream.SCORE
        )
        return stream(self._draw_train, jobs, workers=0)

    def val_dataloader(self) -> DataLoader:
        # The held-out catalogue is small, so every rank takes all of it in one batch.
        count = len(self.validation.features)
        return stream(self._draw_validation, InOrder(range(count), count, ALONE), workers=0)

    def _draw_train(self, job: Job) -> tuple[Shapes, Tensor]:
        features, response = self.train
        if self._perturbations is None or self._perturbations[0] != job.epoch:
            count = math.ceil(len(features) / self.batch_size) * self.batch_size
            self._perturbations = job.epoch, self._normal(count, Stream.SCORE, job.epoch, 0)
        numbers = torch.as_tensor(job.numbers)
        rows = numbers % len(features)
        return Shapes(features[rows], response[rows]), self._perturbations[1][numbers]

    def _draw_validation(self, job: Job) -> tuple[Shapes, Tensor]:
        return self.validation, self._normal(len(job.numbers), Stream.VALIDATION)

    def _normal(self, count: int, *key: int) -> Tensor:
        shape = (count, self.train.features.shape[1])
        return torch.from_numpy(
            generator(self.simulations.seed, *key).standard_normal(shape, np.float32)
        )
