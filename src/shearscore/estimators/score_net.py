"""The score net, and its loss: response-weighted denoising score matching (RDSM)."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from shearscore.errors import check_range


class ScoreInputs(NamedTuple):
    """Measurements of galaxies, as a score net takes them."""

    features: Tensor  # (n, k): e1, e2, then any spin-0 inputs
    response: Tensor  # (n, k, 2)


@dataclass(frozen=True)
class ScoreArchitecture:
    width: int
    depth: int  # layers of the encoder
    head_depth: int  # layers of the head: residual ones, and the output
    shared_weight: bool  # one weight for e1 and e2; two are not covariant under rotation

    def __post_init__(self) -> None:
        check_range("width", self.width, 1, 8192)
        check_range("depth", self.depth, 1, 32)
        check_range("head_depth", self.head_depth, 1, 32)


class ScoreNet(nn.Module):
    """s = e * psi(h), where h encodes |e|^2 and ``n_spin0`` rotation-invariant inputs.

    Features are (n, 2 + n_spin0): e1, e2, then the spin-0 inputs.
    """

    centre: Tensor
    scale: Tensor

    def __init__(self, architecture: ScoreArchitecture, n_spin0: int) -> None:
        super().__init__()
        self.architecture = architecture
        width = architecture.width
        self.encoder = nn.Sequential()
        for inputs in [n_spin0 + 1] + [width] * (architecture.depth - 1):
            self.encoder.extend([nn.Linear(inputs, width), nn.GELU()])
        self.head = nn.ModuleList(
            nn.Linear(width, width) for _ in range(architecture.head_depth - 1)
        )
        self.output = nn.Linear(width, 1 if architecture.shared_weight else 2)
        self.register_buffer("centre", torch.zeros(2 + n_spin0))
        self.register_buffer("scale", torch.ones(2 + n_spin0))

    def fit_normalisation(self, features: Tensor) -> None:
        """Give each input unit scatter. e1 and e2 share a scale and keep their origin."""
        self.centre[2:] = features[:, 2:].mean(0)
        self.scale[:2] = features[:, :2].square().mean().sqrt()
        spread = (features[:, 2:] - self.centre[2:]).square().mean(0).sqrt()
        self.scale[2:] = torch.where(spread > 1e-6, spread, 1.0)

    def normalise(self, features: Tensor) -> Tensor:
        return (features - self.centre) / self.scale

    def from_normalised(self, inputs: Tensor) -> Tensor:
        shape = inputs[:, :2]
        invariants = torch.cat([inputs[:, 2:], shape.square().sum(1, keepdim=True)], 1)
        return shape * self.weight(invariants)

    def weight(self, invariants: Tensor) -> Tensor:
        """The normalised spin-0 inputs, then the normalised |e|^2 -> psi, (n, 1 or 2)."""
        code = self.encoder(invariants)
        for layer in self.head:
            code = code + nn.functional.gelu(layer(code))
        return self.output(code)

    def forward(self, features: Tensor) -> Tensor:
        """The score, d ln L / dg: (n, 2)."""
        return self.from_normalised(self.normalise(features))

    def losses(
        self,
        shapes: ScoreInputs,
        perturbation: Tensor,
        sigma: float,
        perturbed: Tensor,
        project: bool = True,
        blend: float = 1.0,
    ) -> Tensor:
        """Perturb normalised measurements by u = sigma * perturbation, and regress R^T u / sigma^2.

        The mean of that target, given the perturbed measurement, is the score of the smoothed
        distribution.

        Args:
            perturbation: Unit normal draws, (n, k).
            perturbed: 1 or 0 for each input, (k,). The score is conditional on those with 0.
            project: Keep only the target's part along e.
            blend: From 0, where the target is the unit vector along e, to 1.
        """
        perturbation = perturbation * perturbed
        inputs = self.normalise(shapes.features) + sigma * perturbation
        response = shapes.response / self.scale[:, None]
        target = (perturbation[..., None] * response).sum(1) / sigma

        # With e2 unperturbed the target lacks the main term of s2, so only s1 is fitted.
        fitted = perturbed[:2]
        direction = nn.functional.normalize(inputs[:, :2] * fitted, dim=1)
        if project:
            target = direction * (target * direction).sum(1, keepdim=True)
        target = torch.lerp(direction, target, blend)
        return ((self.from_normalised(inputs) - target) * fitted).square().sum(1)
