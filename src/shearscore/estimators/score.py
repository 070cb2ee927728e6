"""The network that puts the RDSM score net on top of another."""

from dataclasses import asdict
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from shearscore.calibrate.preparation import Preparation
from shearscore.errors import InputError
from shearscore.estimators.fpfs import FLUX_OFFSET
from shearscore.estimators.network import Network, noise_free
from shearscore.estimators.score_net import ScoreArchitecture, ScoreNet
from shearscore.estimators.shapelets import Shapelets

Spin0 = Literal["none", "intrinsic", "measured"]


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

    def forward(self, view: Tensor, noise_level: Tensor) -> Tensor:
        if self.spin0 == "intrinsic":
            raise InputError(
                "this score net takes each galaxy's intrinsic magnitude and size, which stamps do "
                "not carry; measure with the CNN that was trained on it, the run's estimator.pt"
            )
        return self._score(view, noise_level, view.new_empty(len(view), 0))

    def label(self, view: Tensor, intrinsic: Tensor) -> Tensor:
        return self._score(view, noise_free(view), intrinsic)

    def _score(self, view: Tensor, noise_level: Tensor, intrinsic: Tensor) -> Tensor:
        features = [self.base(view, noise_level)]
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
