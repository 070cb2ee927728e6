"""A network of your own: modes of spin 2, with weights that are learned from those of spin 0."""

import torch
from torch import Tensor, nn

from shearscore.networks import ModeNetwork, Preparation, Shapelets

ROUND = ("m00", "m20", "m40")
COSINES, SINES = ("m22c", "m42c"), ("m22s", "m42s")


class WeightedMoments(ModeNetwork):
    kind = "weighted moments"

    def __init__(self, preparation: Preparation, width: int) -> None:
        super().__init__()
        self.width = width
        self.shapelets = Shapelets(preparation, (*ROUND, *COSINES, *SINES))
        self.weights = nn.Sequential(
            nn.Linear(len(ROUND) + 1, width), nn.SiLU(), nn.Linear(width, len(COSINES))
        )

    def of_modes(self, modes: Tensor, noise_level: Tensor, smoothing: Tensor | float) -> Tensor:
        brightness = torch.sqrt(modes[:, :1] ** 2 + 9 * noise_level[:, :1] ** 2 + 1)
        scalars, spin2 = (modes / brightness).split([len(ROUND), 2 * len(COSINES)], 1)
        power = spin2.square().sum(1, keepdim=True)
        weights = self.weights(torch.cat([scalars, power], 1))
        spin2 = spin2.unflatten(1, (2, -1))
        return spin2[..., 0] + (spin2 * weights[:, None]).sum(2)  # FPFS, and what is learned
