"""What a network is given at many peaks or stamps, in groups whose shapes are summed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from shearscore.calibrate.response import Measured
from shearscore.detect.response import weighted
from shearscore.estimators.network import Network

STEP = 2e-3
"""Of the differences along tangents, which are faster to train through than autodiff."""
STENCILS = {
    1: torch.tensor([[1.0], [-1.0]]),
    2: torch.tensor([[1.0, 0.0], [-0.5, math.sqrt(0.75)], [-0.5, -math.sqrt(0.75)]]),
}
"""By the number d of tangents: the unit vectors u along which a network is evaluated. The mean of
the values f is the shape, and d times the mean of f u is STEP times its slope."""


class NetworkRows(NamedTuple):
    """n peaks or stamps, with d tangents."""

    inputs: Tensor  # (n, 1 + d, ...): modes or a view, and then their tangents
    gate: Tensor  # (n, 1 + d): its value, and then its slopes
    noise_level: Tensor  # (n, 2)
    smoothing: Tensor  # (n, 1)
    shear: Tensor  # (n, 2), of the row's image

    @property
    def direction(self) -> Tensor:
        return self.shear / self.shear.norm(dim=1, keepdim=True)

    def take(self, which: Tensor) -> Self:
        return type(self)(*(each[which] for each in self))

    def along_shear(self) -> Self:
        """With one tangent, along ``shear``, in place of those along g1 and g2."""

        def project(stack: Tensor) -> Tensor:
            along = torch.einsum("nd...,nd->n...", stack[:, 1:], self.direction)
            return torch.stack([stack[:, 0], along], 1)

        return self._replace(inputs=project(self.inputs), gate=project(self.gate))

    def shapes(self, network: Network) -> Measured:
        """The gate times the network's shape, (n, 2), and its slopes, (n, 2, d)."""
        value, tangents = self.inputs[:, :1], self.inputs[:, 1:]
        stencil = STENCILS[tangents.shape[1]].to(value)
        points = value + STEP * torch.einsum("pd,nd...->np...", stencil, tangents)
        count, directions = stencil.shape
        noise_level, smoothing = (
            each.repeat_interleave(count, 0) for each in (self.noise_level, self.smoothing)
        )
        values = network.of_inputs(points.flatten(0, 1), noise_level, smoothing)
        values = values.view(len(value), count, 2)
        shape = Measured(values.mean(1), values.mT @ stencil * (directions / count / STEP))
        return weighted(Measured(self.gate[:, :1], self.gate[:, None, 1:]), shape)


@dataclass(frozen=True)
class Sample:
    """Independent groups: blends, stamps or small scenes. Their rows come in order."""

    rows: NetworkRows
    sizes: Tensor  # (groups,), how many rows each has
    classes: Tensor  # (groups,), whose biases are limited apart

    @classmethod
    def of(cls, rows: NetworkRows, group: Tensor, bias_class: int = 0) -> Self:
        """``group`` (n,) is any number that each row shares with the others of its group."""
        sizes = group.unique(return_counts=True)[1]
        return cls(rows.take(group.argsort(stable=True)), sizes, torch.full_like(sizes, bias_class))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        rows, sizes, classes = zip(*((p.rows, p.sizes, p.classes) for p in parts), strict=True)
        joined = NetworkRows(*map(torch.cat, zip(*rows, strict=True)))
        return cls(joined, torch.cat(sizes), torch.cat(classes))

    @cached_property
    def ends(self) -> Tensor:
        return self.sizes.cumsum(0)

    def to(self, device: torch.device, **options: Any) -> Self:
        """Lightning calls this."""
        rows = NetworkRows(*(each.to(device, **options) for each in self.rows))
        return type(self)(
            rows, self.sizes.to(device, **options), self.classes.to(device, **options)
        )

    def take(self, groups: Tensor) -> Self:
        sizes = self.sizes[groups]
        shift = self.ends[groups] - sizes.cumsum(0)
        rows = torch.arange(int(sizes.sum())) + shift.repeat_interleave(sizes)
        return type(self)(self.rows.take(rows), sizes, self.classes[groups])

    def total(self, values: Tensor) -> Tensor:
        """(n, ...) -> the sum over each group's rows."""
        group = torch.repeat_interleave(self.sizes, output_size=len(values))
        return values.new_zeros(len(self.sizes), *values.shape[1:]).index_add(0, group, values)
