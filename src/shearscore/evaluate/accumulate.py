"""Sums over many simulated galaxies, shared among processes, and resumable after a kill."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore import files
from shearscore.progress import progress_bar
from shearscore.simulate.loading import ALONE, InOrder, Job, Rank, stream

BATCH_GALAXIES = 64
"""Galaxies that one rank measures at a time."""
PARTIAL_FORMAT = 1
SAVE_SECONDS = 10.0

log = logging.getLogger(__name__)


@dataclass
class Team:
    """The processes that share a sum. This one works alone on the CPU, and a run's has ranks."""

    workers: int = 0  # processes that draw galaxies ahead
    progress: bool = False
    rank: Rank = ALONE
    device: torch.device = torch.device("cpu")  # noqa: RUF009  (it is immutable)

    @property
    def writes(self) -> bool:
        """Whether this is the one rank that writes files and talks to the user."""
        return self.rank.number == 0

    def once(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """Run ``action`` on the writing rank, while the others wait, and give all its result."""
        return action(*arguments)

    def total(self, values: Tensor) -> Tensor:
        """The sum over the ranks, on the CPU."""
        return values

    def to_device(self, content: Any) -> Any:
        return content


def accumulate(
    team: Team,
    name: str,
    count: int,
    draw: Callable[[Job], Any],
    measure: Callable[[Any], Tensor],
    bins: Callable[[NDArray], NDArray],
    shape: tuple[int, ...],
    partial: Path | None,
    batch: int = BATCH_GALAXIES,
    unit: str = "galaxies",
) -> Tensor:
    """Draw and measure galaxies 0 to ``count``, and add each one's values into its bin.

    Args:
        measure: A batch from ``draw``, on this rank's device -> values (n, *shape[1:]).
        bins: Galaxies' numbers -> their rows of the result.
        shape: That of the result, which is float64 and the same on every rank.
        partial: Where the sums so far are kept, for a killed run to go on from.
    """
    sums, done = torch.zeros(shape, dtype=torch.float64), 0
    if partial and team.once(partial.exists):
        saved = files.read_tensors(partial, "partial sum", PARTIAL_FORMAT)
        if saved["sums"].shape == sums.shape:  # an earlier release kept other sums of fields
            sums, done = saved["sums"], saved["done"]
            log.info("%s: resuming after %d %s", name, done, unit)
    batches = stream(draw, InOrder(range(done, count), batch, team.rank), team.workers)
    saved_at = time.monotonic()
    with progress_bar(name, count, done, unit, team.progress and team.writes) as bar:
        for numbers, content in batches:
            step = torch.arange(done, min(count, done + batch * team.rank.total))
            # Each rank fills in its own galaxies, so all then add the same values in order.
            values = sums.new_zeros(len(step), *shape[1:])
            if content is not None:
                values[numbers - done] = measure(team.to_device(content)).to(values)
            sums.index_add_(0, torch.from_numpy(bins(step.numpy())), team.total(values))
            done += len(step)
            bar.update(len(step))
            due = done == count or time.monotonic() - saved_at > SAVE_SECONDS
            if due and partial and team.writes:
                state = {"sums": sums, "done": done}
                files.write_tensors(partial, "partial sum", PARTIAL_FORMAT, state)
                saved_at = time.monotonic()
    return sums
