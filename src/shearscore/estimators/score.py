"""The RDSM score net, and the network that puts it on top of another."""

from dataclasses import asdict, dataclass
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from shearscore.calibrate.preparation import Preparation
from shearscore.errors import InputError, check_range
from shearscore.estimators.fpfs import FLUX_OFFSET, Shapelets
from shearscore.estimators.network import Network

Spin0 = Literal["none", "intrinsic", "measured"]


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
        code = self.encoder(torch.cat([inputs[:, 2:], shape.square().sum(1, keepdim=True)], 1))
        for layer in self.head:
            code = code + nn.functional.gelu(layer(code))
        return shape * self.output(code)

    def forward(self, features: Tensor) -> Tensor:
        """The score, d ln L / dg: (n, 2)."""
        return self.from_normalised(self.normalise(features))


class FluxAndSize(nn.Module):
    """The view -> the measured spin-0 inputs (n, 2): m00 on a log-like scale, and a size."""

    def __init__(self, preparation: Preparation) -> None:
        super().__init__()
        self.shapelets = Shapelets(preparation, ("m00", "m20"))

    def forward(self, view: Tensor) -> Tensor:
        m00, m20 = self.shapelets(view).unbind(1)
        return torch.stack([torch.asinh(m00 / FLUX_OFFSET), (m00 + m20) / (m00 + FLUX_OFFSET)], 1)


class Scored(Network):
    """The score of another network's shape, times a fixed ``gain``."""

    kind = "scored"
    gain: Tensor

    def __init__(
        self, base: Network, architecture: ScoreArchitecture, spin0: Spin0, preparation: Preparation
    ) -> None:
        super().__init__()
        self.base = base
        self.spin0 = spin0
        self.score = ScoreNet(architecture, 0 if spin0 == "none" else 2)
        self.flux_and_size = FluxAndSize(preparation)
        self.register_buffer("gain", torch.ones(()))

    def forward(self, view: Tensor) -> Tensor:
        if self.spin0 == "intrinsic":
            raise InputError(
                "this score net takes each galaxy's intrinsic magnitude and size, which stamps do "
                "not carry; measure with the CNN that was trained on it, the run's estimator.pt"
            )
        return self.label(view, view.new_empty(len(view), 0))

    def label(self, view: Tensor, intrinsic: Tensor) -> Tensor:
        features = [self.base(view)]
        if self.spin0 != "none":
            features.append(intrinsic if self.spin0 == "intrinsic" else self.flux_and_size(view))
        return self.gain * self.score(torch.cat(features, 1))

    def settings(self) -> dict[str, Any]:
        architecture = asdict(self.score.architecture)
        return {"base": self.base.describe(), "architecture": architecture, "spin0": self.spin0}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], preparation: Preparation) -> Self:
        base = Network.build(settings["base"], preparation)
        architecture = ScoreArchitecture(**settings["architecture"])
        return cls(base, architecture, settings["spin0"], preparation)
