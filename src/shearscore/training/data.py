"""The LightningDataModules, and the loaders that stream their batches from worker processes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from shearscore.infer.score_net import Shapes
from shearscore.infer.shear import REFERENCE_SHEAR
from shearscore.simulate.batches import Renderer, Simulator, Stream, Unsheared, generator
from shearscore.simulate.population import Split
from shearscore.simulate.render import tabulate_profiles
from shearscore.simulate.survey import Survey
from shearscore.training.config import CNNConfig

PAIR_BATCH = 64
"""Galaxies that one rank measures at a time."""


class Rank(NamedTuple):
    """This process among those of the run."""

    number: int = 0
    total: int = 1

    def share(self, items: Any) -> Any:
        """This rank's part of a sequence. The ranks' parts are disjoint and cover it."""
        return items[self.number :: self.total]


ALONE = Rank()


class Job(NamedTuple):
    """One batch's worth of work for a loader's worker."""

    epoch: int
    numbers: Sequence[int]


class Batch(NamedTuple):
    numbers: Tensor  # (n,), of the galaxies in `content`
    content: Any  # None if this rank's share is empty


@dataclass
class _Drawn(Dataset):
    draw: Callable[[Job], Any]

    def __getitem__(self, job: Job) -> Batch:
        numbers = torch.as_tensor(job.numbers, dtype=torch.int64)
        return Batch(numbers, self.draw(job) if len(numbers) else None)


@dataclass
class InOrder(Sampler[Job]):
    """Each of ``numbers`` once, ``size`` at a time on each rank. Ranks take equally many steps."""

    numbers: range
    size: int
    rank: Rank

    def __len__(self) -> int:
        return math.ceil(len(self.numbers) / (self.size * self.rank.total))

    def __iter__(self) -> Iterator[Job]:
        stride = self.size * self.rank.total
        for start in range(0, len(self.numbers), stride):
            yield Job(0, self.rank.share(self.numbers[start : start + stride]))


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


def stream(draw: Callable[[Job], Any], jobs: Sampler[Job], workers: int) -> DataLoader:
    """``Batch``es in the order of ``jobs``, drawn ahead by ``workers`` processes, or here if 0."""
    return DataLoader(
        _Drawn(draw),
        batch_size=None,
        sampler=jobs,
        num_workers=workers,
        prefetch_factor=8 if workers else None,
        persistent_workers=workers > 0,
    )


def draw_unsheared(simulator: Simulator, copies: int, job: Job) -> Unsheared:
    return simulator.unsheared(job.numbers, copies, job.epoch)


def draw_pairs(simulator: Simulator, shear: float, job: Job) -> Any:
    return simulator.shear_pairs(job.numbers, shear)


@dataclass(frozen=True)
class Sky:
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

    def shuffled(self, count: int, batch_size: int, sky: Sky, stream: Stream) -> Shuffled:
        return Shuffled(count, batch_size, sky.rank, sky.seed, stream, self._epoch)

    def _epoch(self) -> int:
        return max(self._epochs_saved, self.trainer.current_epoch if self.trainer else 0)


class StampData(_SeededData):
    """Training galaxies with a new rotation, offset and noise each epoch, and fixed shear pairs
    of validation galaxies."""

    def __init__(self, sky: Sky, stream: Stream, config: CNNConfig, n_validation: int) -> None:
        super().__init__()
        self.sky, self.stream, self.config, self.n_validation = sky, stream, config, n_validation

    def train_dataloader(self) -> DataLoader:
        sky, config = self.sky, self.config
        simulator = sky.simulator("train", self.stream)
        chosen = np.arange(min(config.n_galaxies, len(simulator.population)))
        simulator = replace(simulator, population=simulator.population.take(chosen))
        jobs = self.shuffled(config.n_galaxies, config.batch_size, sky, self.stream)
        return stream(self.drawer(simulator), jobs, sky.workers)

    def drawer(self, simulator: Simulator) -> Callable[[Job], Any]:
        return partial(draw_unsheared, simulator, self.config.noise_copies)

    def val_dataloader(self) -> DataLoader:
        sky = self.sky
        draw = partial(draw_pairs, sky.simulator("validation", Stream.VALIDATION), REFERENCE_SHEAR)
        return stream(draw, InOrder(range(self.n_validation), PAIR_BATCH, sky.rank), sky.workers)


class ShapeData(_SeededData):
    """Batches of (``Shapes``, unit normal noise (n, k)), with fresh noise each epoch."""

    def __init__(self, sky: Sky, train: Shapes, validation: Shapes, batch_size: int) -> None:
        super().__init__()
        self.sky, self.train, self.validation, self.batch_size = sky, train, validation, batch_size
        self._noise: tuple[int, Tensor] | None = None

    def train_dataloader(self) -> DataLoader:
        jobs = self.shuffled(len(self.train.features), self.batch_size, self.sky, Stream.SCORE)
        return stream(self._draw_train, jobs, workers=0)

    def val_dataloader(self) -> DataLoader:
        # The held-out catalogue is small, so every rank takes all of it in one batch.
        count = len(self.validation.features)
        return stream(self._draw_validation, InOrder(range(count), count, ALONE), workers=0)

    def _draw_train(self, job: Job) -> tuple[Shapes, Tensor]:
        features, response = self.train
        if self._noise is None or self._noise[0] != job.epoch:
            count = math.ceil(len(features) / self.batch_size) * self.batch_size
            self._noise = job.epoch, self._normal(count, Stream.SCORE, job.epoch, 0)
        numbers = torch.as_tensor(job.numbers)
        rows = numbers % len(features)
        return Shapes(features[rows], response[rows]), self._noise[1][numbers]

    def _draw_validation(self, job: Job) -> tuple[Shapes, Tensor]:
        return self.validation, self._normal(len(job.numbers), Stream.VALIDATION)

    def _normal(self, count: int, *key: int) -> Tensor:
        shape = (count, self.train.features.shape[1])
        return torch.from_numpy(generator(self.sky.seed, *key).standard_normal(shape, np.float32))
