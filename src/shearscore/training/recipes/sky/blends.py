"""The blends of an image, as a network is given them, with the places that decide their use."""

from pathlib import Path
from typing import NamedTuple, Self

import torch
from torch import Tensor

from shearscore import files
from shearscore.training.recipes.score.sample import NetworkRows, Sample

FORMAT, KIND = 1, "sample of the sky"
BLOCKS = 50
"""Of the jackknife. Each is many small parts of the sky."""


class SkyBlends(NamedTuple):
    """A blend holds its peaks on every side of the noise correction. The rest is (blends,)."""

    sample: Sample
    fold: Tensor
    folds_near: Tensor  # bit k is set if some of its light may lie in fold k
    held_out: Tensor  # whether it is for deciding when to stop, and not for learning from
    block: Tensor

    def for_learning(self, fold: int) -> Tensor:
        """Which of them the network of this fold learns from."""
        return self._clear_of(fold) & ~self.held_out

    def for_stopping(self, fold: int) -> Tensor:
        return self._clear_of(fold) & self.held_out

    def _clear_of(self, fold: int) -> Tensor:
        return self.folds_near & (1 << fold) == 0

    def take(self, chosen: Tensor) -> Self:
        """By a mask, or by numbers."""
        numbers = torch.arange(len(self.fold))[chosen]
        return type(self)(self.sample.take(numbers), *(each[numbers] for each in self[1:]))

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        samples, *places = zip(*parts, strict=True)
        return cls(Sample.join(samples), *map(torch.cat, places))

    def save(self, path: Path) -> None:
        rows, sizes = self.sample.rows._asdict(), self.sample.sizes
        files.write_tensors(path, KIND, FORMAT, {"rows": rows, "sizes": sizes, "places": self[1:]})

    @classmethod
    def read(cls, path: Path) -> Self:
        saved = files.read_tensors(path, KIND, FORMAT)
        sample = Sample(
            NetworkRows(**saved["rows"]), saved["sizes"], torch.zeros_like(saved["sizes"])
        )
        return cls(sample, *saved["places"])
