"""The Lagrange multipliers that hold |m| to a limit in each class of scenes, by dual ascent."""

import torch
from torch import Tensor, nn

RATE = 60.0
"""A step moves a multiplier by this times the excess of m."""
MEMORY = 300
"""In steps, of the running means."""
MAX_JOLT = 0.7
"""The most that a multiplier times the rms of its scenes' bias may be. At about 2, the scatter of
its gradient drives a network to be linear everywhere, and so as noisy as FPFS."""
MIN_RESPONSE = 0.2
"""The least mean response that m divides by. An untrained network has next to none."""


class Multipliers(nn.Module):
    """``class_sizes`` are the numbers of scenes in the sample."""

    values: Tensor
    running: Tensor
    steps: Tensor
    class_sizes: Tensor

    def __init__(self, class_sizes: Tensor, max_bias: float) -> None:
        super().__init__()
        self.max_bias = max_bias
        self.register_buffer("class_sizes", class_sizes.clamp(min=1), persistent=False)
        self.register_buffer("values", torch.zeros(len(class_sizes)))
        self.register_buffer("running", torch.zeros(4, len(class_sizes)))
        self.register_buffer("steps", torch.zeros(()))

    @torch.no_grad()
    def sums(self, classes: Tensor, excess: Tensor, response: Tensor) -> Tensor:
        """Of a batch's scenes, for ``update``. They add over ranks."""
        terms = torch.stack([torch.ones_like(excess), excess, excess**2, response])
        return torch.zeros_like(self.running).index_add_(1, classes, terms)

    def update(self, sums: Tensor) -> None:
        """A multiplier moves by RATE * m, and then shrinks towards 0 by RATE times the limit. So it
        grows only while |m| is over the limit.

        A batch's own response is correlated with its bias, so m divides by the running mean. No
        class is held to less than the sample's error on its m, or the network would fit that error.
        """
        self.steps += 1
        self.running += (sums - self.running) / self.steps.clamp(max=MEMORY)
        count, _, squares, response = self.running + 1e-12
        response = torch.maximum(response, MIN_RESPONSE * count)
        _, excess, _, _ = sums
        error = (squares * count / self.class_sizes).sqrt() / response
        moved = self.values + RATE * excess / response
        size = (moved.abs() - RATE * error.clamp(min=self.max_bias)).relu()
        self.values = moved.sign() * size.minimum(MAX_JOLT * (count / squares).sqrt())
