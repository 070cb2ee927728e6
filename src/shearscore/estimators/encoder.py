"""A learned spin-0 description of a galaxy, which weights its spin-2 features.

The view is reduced to polar shapelet modes. Only real weights and products that conserve spin act
on them, so the shape turns with the galaxy, through any angle that the modes are exact for, and
through D4 always.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from shearscore.calibrate.preparation import Preparation
from shearscore.errors import check_range
from shearscore.estimators.network import ModeNetwork
from shearscore.estimators.shapelets import Shapelets

SPINS = (1, 2, 3, 4)
REFERENCE_NOISE, REFERENCE_RATIO = 3.0, 3.0
"""About LSST's noise in m00, in counts per square arcsec, and a pixel's noise over that."""
FEATURE_SCALE = 10.0
"""Modes over the flux are about 0.1."""


@dataclass(frozen=True)
class EncoderArchitecture:
    order: int  # the highest radial order of the shapelets
    channels: int  # features of spin 2; the other spins have half as many
    width: int  # of the spin-0 code
    blocks: int  # rounds in which the code reweights the spin-2 features, and reads them again

    def __post_init__(self) -> None:
        check_range("order", self.order, 4, 16)
        check_range("channels", self.channels, 2, 128)
        check_range("width", self.width, 2, 2048)
        check_range("blocks", self.blocks, 0, 16)


class Encoder(ModeNetwork):
    kind = "encoder"
    CONDITIONS: ClassVar[int] = 5
    """How many numbers describe the noise and the brightness."""

    def __init__(self, architecture: EncoderArchitecture, preparation: Preparation) -> None:
        super().__init__()
        conditions = self.CONDITIONS
        self.architecture = architecture
        width, channels, few = architecture.width, architecture.channels, architecture.channels // 2
        orders = {spin: range(spin, architecture.order + 1, 2) for spin in (0, *SPINS)}
        names = [f"m{order}0" for order in orders[0]]
        names += [
            f"m{order}{spin}{part}" for part in "cs" for spin in SPINS for order in orders[spin]
        ]
        self.shapelets = Shapelets(preparation, names)
        self.n_spin0, n_modes = len(orders[0]), sum(len(orders[spin]) for spin in SPINS)
        self.sizes = [channels if spin == 2 else few for spin in SPINS]
        n_vectors = channels + 3 * few

        self.context = nn.Sequential(
            nn.Linear(conditions, 32), nn.SiLU(), nn.Linear(32, self.n_spin0 + n_modes)
        )
        self.radial = nn.ModuleList(
            nn.Linear(len(orders[spin]), size, bias=False)
            for spin, size in zip(SPINS, self.sizes, strict=True)
        )
        self.first = nn.Linear(conditions + self.n_spin0 + sum(self.sizes), width)
        self.blocks = nn.ModuleList(
            _Block(width, n_vectors, channels) for _ in range(architecture.blocks)
        )
        self.weights = nn.Linear(width, n_vectors)
        # Until the gains are learned, noise in the high orders would make the shape enormous.
        for parameter in self.weights.parameters():
            parameter.data *= 0.03

    def of_modes(self, modes: Tensor, noise_level: Tensor, smoothing: Tensor | float) -> Tensor:
        modes, known = self.normalised(modes, noise_level, smoothing)

        # Noise swamps the high orders of a faint galaxy, so each mode first gets a gain.
        gains = torch.sigmoid(self.context(known)) * (2 * FEATURE_SCALE)
        scalars = torch.asinh(modes[:, : self.n_spin0] * gains[:, : self.n_spin0] / 3)
        spinning = modes[:, self.n_spin0 :].unflatten(1, (2, -1)) * gains[:, None, self.n_spin0 :]
        features = spinning @ torch.block_diag(*(layer.weight.T for layer in self.radial))
        power = 1 + _squared(features)
        code = self.first(torch.cat([known, scalars, torch.log(power)], 1))

        one, two, three, four = (features * torch.rsqrt(power)[:, None]).split(self.sizes, 2)
        few = one.shape[2]
        left, right = torch.cat([one, three, four], 2), torch.cat([one, one, two[..., :few]], 2)
        # Spins 1 + 1, 3 - 1 and 4 - 2.
        signs = left.new_tensor([1.0, -1.0, -1.0]).repeat_interleave(few)
        (a, b), (c, d) = left.unbind(1), right.unbind(1)
        products = torch.stack([a * c - signs * b * d, b * c + signs * a * d], 1)
        vectors = torch.cat([features[..., few : few + two.shape[2]], products], 2)
        for block in self.blocks:
            code = block(code, vectors)
        weights = self.weights(nn.functional.silu(code)) / math.sqrt(vectors.shape[2])
        return (vectors * weights[:, None]).sum(2)

    def normalised(
        self, modes: Tensor, noise_level: Tensor, smoothing: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """The modes over the brightness, and the ``CONDITIONS``."""
        in_m00, in_pixel = noise_level[:, :2].split(1, 1)
        free = in_m00 == 0
        level = torch.where(free, REFERENCE_NOISE, in_m00)
        ratio = torch.where(free, REFERENCE_RATIO, in_pixel / level)
        # Unlike the flux, this cannot come near zero.
        brightness = torch.sqrt(modes[:, :1] ** 2 + 9 * level**2)
        log_snr = torch.log(brightness / level) - 3
        known = [
            log_snr,
            torch.exp(-log_snr) - 1,
            torch.log(level / REFERENCE_NOISE),
            3 * torch.log(ratio / REFERENCE_RATIO),
            free.to(level),
        ]
        return modes / brightness, torch.cat(known, 1)

    def settings(self) -> dict[str, Any]:
        return asdict(self.architecture)

    @classmethod
    def from_settings(cls, settings: dict[str, Any], preparation: Preparation) -> Self:
        return cls(EncoderArchitecture(**settings), preparation)


class _Block(nn.Module):
    def __init__(self, width: int, n_vectors: int, channels: int) -> None:
        super().__init__()
        self.gates = nn.Linear(width, n_vectors)
        self.mix = nn.Linear(n_vectors, channels, bias=False)
        self.read = nn.Linear(channels, width, bias=False)
        self.hidden, self.out = nn.Linear(width, width), nn.Linear(width, width)

    def forward(self, code: Tensor, vectors: Tensor) -> Tensor:
        mixed = self.mix(vectors * torch.sigmoid(self.gates(code))[:, None])
        code = code + self.read(torch.log(1 + 16 * _squared(mixed)))
        return code + self.out(nn.functional.silu(self.hidden(code)))


def _squared(features: Tensor) -> Tensor:
    """(n, 2, channels) -> (n, channels)."""
    cosine, sine = features.unbind(1)
    return torch.addcmul(cosine * cosine, sine, sine)
