"""Stream numbered galaxies from worker processes, shared out among the ranks of a run."""

import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from shearscore.simulate.batches import Simulator, Unsheared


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


class _Parcel:
    """Takes a batch from a worker through its pipe, and arrives as that batch.

    torch would put each tensor in shared memory, of which a container has only 64 MB.
    """

    def __init__(self, batch: object) -> None:
        self._pickled = pickle.dumps(batch)

    def __reduce__(self) -> tuple[Callable[[bytes], Batch], tuple[bytes]]:
        return pickle.loads, (self._pickled,)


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


def stream(draw: Callable[[Job], Any], jobs: Sampler[Job], workers: int) -> DataLoader:
    """``Batch``es in the order of ``jobs``, drawn ahead by ``workers`` processes, or here if 0."""
    return DataLoader(
        _Drawn(draw),
        batch_size=None,
        sampler=jobs,
        num_workers=workers,
        collate_fn=_Parcel if workers else None,
        prefetch_factor=8 if workers else None,
        persistent_workers=workers > 0,
    )


def draw_unsheared(simulator: Simulator, copies: int, job: Job) -> Unsheared:
    return simulator.unsheared(job.numbers, copies, job.epoch)


def draw_pairs(simulator: Simulator, shear: float, job: Job) -> Any:
    return simulator.shear_pairs(job.numbers, shear)
