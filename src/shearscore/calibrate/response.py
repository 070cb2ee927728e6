"""The shear response of any function of pixels, by automatic differentiation."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from shearscore.calibrate.deconvolve import Prepared
from shearscore.calibrate.precision import full_precision


class Measured(NamedTuple):
    value: Tensor  # (..., n, outputs)
    response: Tensor  # (..., n, outputs, directions)

    @classmethod
    def of_stack(cls, stack: Tensor) -> "Measured":
        """From (n, the value and then its slope in each direction, outputs)."""
        return cls(stack[:, 0], stack[:, 1:].mT)

    @classmethod
    def join(
        cls, how: Callable[..., Tensor], parts: Iterable["Measured"], dim: int = 0
    ) -> "Measured":
        """Join ``parts`` by ``torch.cat`` or ``torch.stack``."""
        return cls(*(how(each, dim) for each in zip(*parts, strict=True)))

    def to(self, like: Tensor) -> "Measured":
        """In the precision of ``like``, and on its device."""
        return Measured(self.value.to(like), self.response.to(like))

    def along(self, directions: slice) -> "Measured":
        """With only the slopes in these directions."""
        return Measured(self.value, self.response[..., directions])

    def by_side(self, sides: int) -> "Measured":
        """Rows that hold one side of the noise correction after the other -> (sides, n, ...)."""
        return Measured(*(each.unflatten(0, (sides, -1)) for each in self))


@full_precision()
def respond(function: Callable[[Tensor], Tensor], prepared: Prepared) -> Measured:
    """Evaluate ``function``, (n, size, size) -> (n, outputs), and its slope along each tangent.

    Each row of the output must depend on its own stamp alone. The cost is one backward pass per
    output, whatever the number of tangents.
    """
    # Callers may be under no_grad or inference_mode, as Lightning's evaluation loops are.
    with torch.inference_mode(False), torch.enable_grad():
        pixels = prepared.pixels.detach().clone().requires_grad_()
        value = function(pixels)
        gradients = [
            torch.autograd.grad(total, pixels, retain_graph=True)[0] for total in value.sum(0)
        ]
    response = torch.stack(gradients, 1).flatten(2) @ prepared.tangents.flatten(2).mT
    return Measured(value.detach(), response)
