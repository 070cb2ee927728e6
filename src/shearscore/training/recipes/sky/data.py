"""The LightningDataModule that streams the shards for one fold's network."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import DataLoader, Sampler

from shearscore.errors import InputError
from shearscore.simulate.batches import Stream, generator
from shearscore.simulate.loading import InOrder, Job, Rank, stream
from shearscore.training.data import SeededData
from shearscore.training.recipes.score.sample import Sample
from shearscore.training.recipes.sky.blends import SkyBlends
from shearscore.training.recipes.sky.judging import BATCH
from shearscore.training.recipes.sky.shards import Shard, ShardIndex

WINDOW = 150_000
"""Blends that are in memory and shuffled at a time: about 300 MB for an encoder."""
FEWEST = 20
"""Blends to stop on. Fewer give no error bar."""


@dataclass
class ByWindows(Sampler[Job]):
    """Full batches, in a new order each epoch, of which each lies within one window.

    Window w has the numbers from ``ends[w]`` to ``ends[w + 1]``.
    """

    ends: np.ndarray
    batch_size: int
    rank: Rank
    seed: int
    epoch: Callable[[], int]

    def __len__(self) -> int:
        return int(self.ends[-1]) // self.batch_size

    def __iter__(self) -> Iterator[Job]:
        rng = generator(self.seed, Stream.SKY, epoch := self.epoch())
        for window in rng.permutation(len(self.ends) - 1):
            order = rng.permutation(np.arange(*self.ends[window : window + 2]))
            for numbers in order.reshape(-1, self.batch_size):
                yield Job(epoch, self.rank.share(numbers))


class SkyData(SeededData):
    """It gives out no blend that lies in ``fold``, or near it. Epochs take the draws in turn."""

    def __init__(
        self, index: ShardIndex, fold: int, batch_size: int, seed: int, rank: Rank
    ) -> None:
        super().__init__()
        self.fold = fold
        shards = [
            index.shards[i] for i in generator(seed, Stream.SKY).permutation(len(index.shards))
        ]
        self._windows = _windows(shards, lambda shard: shard.for_learning[fold])
        stopping = _windows(shards, lambda shard: shard.for_stopping[fold])
        held_out = sum(shard.for_stopping[fold] for shard in shards)
        if not self._windows or held_out < FEWEST:
            raise InputError(
                f"outside fold {fold}, the images hold {held_out} blends to stop on, and "
                f"{sum(shard.for_learning[fold] for shard in shards)} to learn from, which is too "
                "few; give more images, of several square arcmin at least"
            )
        self.held_out = self._read(
            [path for shard in stopping[0] for path in shard.draws], SkyBlends.for_stopping
        )
        counts = (sum(shard.for_learning[fold] for shard in each) for each in self._windows)
        # A window's last batch is filled up with blends that come a second time.
        ends = batch_size * np.cumsum([0, *(math.ceil(each / batch_size) for each in counts)])
        self.jobs = ByWindows(ends, batch_size, rank, seed, self._epoch)
        self._open: tuple[list[Path], Sample] | None = None

    def train_dataloader(self) -> DataLoader:
        return stream(self._draw_train, self.jobs, workers=0)

    def val_dataloader(self) -> DataLoader:
        jobs = InOrder(range(len(self.held_out.fold)), BATCH, self.jobs.rank)
        return stream(lambda job: self.held_out.take(torch.as_tensor(job.numbers)), jobs, workers=0)

    def _draw_train(self, job: Job) -> Sample:
        window = int(np.searchsorted(self.jobs.ends, job.numbers[0], "right")) - 1
        paths = [each.draws[job.epoch % len(each.draws)] for each in self._windows[window]]
        if self._open is None or self._open[0] != paths:
            self._open = None  # so that two are never in memory
            self._open = paths, self._read(paths, SkyBlends.for_learning).sample
        sample = self._open[1]
        return sample.take(
            torch.as_tensor(job.numbers - self.jobs.ends[window]) % len(sample.sizes)
        )

    def _read(self, paths: list[Path], use: Callable[[SkyBlends, int], torch.Tensor]) -> SkyBlends:
        wholes = map(SkyBlends.read, paths)
        return SkyBlends.join([each.take(use(each, self.fold)) for each in wholes])


def _windows(shards: list[Shard], count: Callable[[Shard], int]) -> list[list[Shard]]:
    """Runs of shards of about equal size, none of which is empty."""
    filled = [shard for shard in shards if count(shard)]
    parts = min(len(filled), math.ceil(sum(map(count, filled)) / WINDOW))
    return [filled[start::parts] for start in range(parts)]
