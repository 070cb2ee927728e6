"""The LightningDataModule over a drawn sample."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader

from shearscore.errors import InputError
from shearscore.simulate.batches import Stream, generator
from shearscore.simulate.loading import InOrder, Job, stream
from shearscore.training.config import SumsConfig
from shearscore.training.data import SeededData, Simulations
from shearscore.training.recipes.score import shards
from shearscore.training.recipes.score.sample import Sample


class Pool(NamedTuple):
    unsheared: Sample  # whose shape noise is minimised
    pairs: Sample  # whose bias is limited

    @classmethod
    def read(cls, index: Path, subset: str) -> "Pool":
        pool = cls(shards.read(index, subset), shards.read(index, f"{subset}-pairs"))
        if not all(len(each.sizes) for each in pool):
            raise InputError(
                f"the {subset} sample holds no source; check the survey's noise and zero point, or "
                "draw more images"
            )
        return pool


class SumsData(SeededData):
    """An epoch takes each unsheared group once. A share of them bring a small scene along."""

    def __init__(self, simulations: Simulations, index: Path, config: SumsConfig) -> None:
        super().__init__()
        self.simulations, self.config = simulations, config
        self.train, self.validation = Pool.read(index, "train"), Pool.read(index, "validation")
        self._scenes: tuple[int, np.ndarray] | None = None

    def train_dataloader(self) -> DataLoader:
        count = len(self.train.unsheared.sizes)
        jobs = self.shuffled(count, self.config.batch_size, self.simulations, Stream.SUMS)
        return stream(self._draw_train, jobs, workers=0)

    def val_dataloader(self) -> DataLoader:
        numbers = range(max(len(each.sizes) for each in self.validation))
        jobs = InOrder(numbers, self.config.batch_size, self.simulations.rank)
        return stream(self._draw_validation, jobs, workers=0)

    def _draw_train(self, job: Job) -> Pool:
        unsheared, pairs = self.train
        if self._scenes is None or self._scenes[0] != job.epoch:
            rng = generator(self.simulations.seed, Stream.SUMS, job.epoch, 0)
            self._scenes = job.epoch, rng.permutation(len(pairs.sizes))
        numbers, count = np.asarray(job.numbers), len(unsheared.sizes)
        scenes = self._scenes[1].take(numbers[numbers < self.config.scenes * count], mode="wrap")
        return Pool(
            unsheared.take(torch.from_numpy(numbers % count)), pairs.take(torch.from_numpy(scenes))
        )

    def _draw_validation(self, job: Job) -> Pool:
        numbers = torch.as_tensor(job.numbers)
        return Pool(*(each.take(numbers[numbers < len(each.sizes)]) for each in self.validation))
