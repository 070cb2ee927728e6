"""The D4 CNN's layout, and its exported form in plain torch.

``steerable.py`` fills the same layout with escnn layers for training. Everything between the
convolutions treats a field's eight channels alike and keeps the grid centred, so the symmetry of
the convolutions is the symmetry of the whole.
"""

import math
from dataclasses import asdict, dataclass
from enum import Enum
from typing import Any, Self

import torch
from torch import Tensor, nn

from shearscore.calibrate.preparation import Preparation, centred_coordinates
from shearscore.errors import InputError, check_range
from shearscore.estimators.network import Network

FLUX_WINDOW = 0.8
"""The sigma, in arcsec, of the window in which the view's brightness is taken."""
BRIGHTNESS_PIVOT = 30.0
"""In counts per square arcsec: about that of the faintest galaxies in an LSST sample."""
OUTPUT_SCALE = 0.1
"""Shapes are about this large, and a fresh network's outputs are about 1."""


@dataclass(frozen=True)
class Architecture:
    fields: int  # regular fields in each hidden layer; a field has 8 channels
    halvings: int  # stride-2 convolutions before the residual blocks
    blocks: int  # residual blocks of two 3x3 convolutions
    layer_norm: bool  # normalise each pixel's channels in the blocks
    pool_width: float  # sigma of the Gaussian pooling, in arcsec

    def __post_init__(self) -> None:
        check_range("fields", self.fields, 1, 64)
        check_range("halvings", self.halvings, 0, 5)
        check_range("blocks", self.blocks, 0, 32)
        check_range("pool_width", self.pool_width, 0.1, 10)

    def check_view(self, preparation: Preparation) -> None:
        if preparation.view_size % 2**self.halvings:
            raise InputError(
                f"view_size is {preparation.view_size}, which cannot be halved {self.halvings} "
                f"times about its centre; give a multiple of {2**self.halvings}"
            )


class ChannelType(Enum):
    """How a layer's channels transform under D4."""

    INPUT = "two scalars"
    HIDDEN = "regular fields"
    SHAPE = "the irreps of e1 and e2"


class D4CNN(Network):
    """The exported network. It is equivariant only with weights from ``SteerableCNN.export``."""

    kind = "d4cnn"
    window: Tensor
    pool: Tensor

    def __init__(self, architecture: Architecture, preparation: Preparation) -> None:
        super().__init__()
        architecture.check_view(preparation)
        self.architecture = architecture
        self.preparation = preparation
        hidden = ChannelType.HIDDEN

        stem = [self.convolution(ChannelType.INPUT, hidden, 4 if architecture.halvings else 3)]
        for _ in range(architecture.halvings - 1):
            stem += [nn.GELU(), self.convolution(hidden, hidden, 4)]
        self.stem = nn.Sequential(*stem)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                *(self._activation(), self.convolution(hidden, hidden, 3)),
                *(self._activation(), self.convolution(hidden, hidden, 3)),
            )
            for _ in range(architecture.blocks)
        )
        self.head = nn.Sequential(
            self.convolution(hidden, hidden, 1),
            nn.GELU(),
            self.convolution(hidden, ChannelType.SHAPE, 1),
        )

        shrink = 2**architecture.halvings
        pooled = centred_coordinates(
            preparation.view_size // shrink, preparation.view_scale * shrink
        )
        self.register_buffer("window", _gaussian(preparation.view(), FLUX_WINDOW), persistent=False)
        self.register_buffer("pool", _gaussian(pooled, architecture.pool_width), persistent=False)

    def convolution(self, source: ChannelType, target: ChannelType, size: int) -> nn.Module:
        channels = {
            ChannelType.INPUT: 2,
            ChannelType.HIDDEN: 8 * self.architecture.fields,
            ChannelType.SHAPE: 2,
        }
        return nn.Conv2d(channels[source], channels[target], **geometry(target, size))

    def forward(self, view: Tensor, noise_level: Tensor) -> Tensor:
        # The rms, unlike the flux, cannot come near zero in noise.
        brightness = ((view**2 * self.window).sum((1, 2), keepdim=True) + 1).sqrt()
        # Dividing by it hides the signal-to-noise ratio, so a second channel gives that back.
        level = torch.tanh(0.5 * (brightness.log() - math.log(BRIGHTNESS_PIVOT)))
        image = view / brightness
        # Convolutions on a CPU are faster with the channels last in memory.
        features = self.stem(torch.stack([image, image * level], 3).movedim(3, 1))
        for block in self.blocks:
            features = features + block(features)
        pooled = (nn.functional.gelu(features) * self.pool).sum((2, 3), keepdim=True)
        return OUTPUT_SCALE * self.head(pooled).flatten(1)

    def settings(self) -> dict[str, Any]:
        return asdict(self.architecture)

    @classmethod
    def from_settings(cls, settings: dict[str, Any], preparation: Preparation) -> Self:
        return cls(Architecture(**settings), preparation)

    def _activation(self) -> nn.Module:
        if self.architecture.layer_norm:
            return nn.Sequential(PixelNorm(), nn.GELU())
        return nn.GELU()


class PixelNorm(nn.Module):
    """Layer norm over each pixel's channels. A gain per channel would break the symmetry."""

    def forward(self, features: Tensor) -> Tensor:
        # The large epsilon keeps empty sky from being amplified into a sharp function of noise.
        normalised = nn.functional.layer_norm(features.movedim(1, 3), features.shape[1:2], eps=1e-2)
        return normalised.movedim(3, 1)


def geometry(target: ChannelType, size: int) -> dict[str, Any]:
    """A convolution's arguments. On an even grid, only an even kernel halves it symmetrically."""
    return {
        "kernel_size": size,
        "stride": 2 if size % 2 == 0 else 1,
        "padding": (size - 1) // 2,
        "bias": target is not ChannelType.SHAPE,
    }


def _gaussian(coordinates: Tensor, width: float) -> Tensor:
    profile = torch.softmax(-0.5 * (coordinates / width) ** 2, 0)
    return torch.outer(profile, profile).float()
