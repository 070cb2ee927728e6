"""The loss that trains a network on the score of a sum of shapes, under a limit on its bias.

For the sum F of the shapes in any independent part of an image, E[F . s] = E[trace dF/dg], with s
the score. So

    |F|^2 / (2 w^2) - trace dF/dg

is least at F = w^2 s, and it needs no s. On a field the parts are blends, so a network gains
nothing by counting a galaxy twice, and dF/dg holds the gate's response and the thinning.

A tangent shears every artefact of an image too, and the score is not linear in g. So on small
scenes, the response along the tangent is held to that between two true renderings, at +g and -g.
They differ by b, which is m times the response. A Lagrange multiplier for each class of scenes
holds the mean of b, and a stiffness holds each scene's own.

The mean of b goes as g^2, and its scatter does not. So most scenes are drawn at a larger g than the
requirement's. At 0.02, a network meets its limit by learning the sample's scatter by heart.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from shearscore.conventions import REFERENCE_SHEAR
from shearscore.estimators.network import Network
from shearscore.training.recipes.score.sample import Sample

SHAPE_NOISE = 0.25
"""w. The network learns the score times the square of this, and so has a response near 1."""


class Information(NamedTuple):
    """Each is (groups,), and is the mean over both components."""

    shape_squared: Tensor
    response: Tensor
    response_squared: Tensor  # with the cross terms

    @classmethod
    def of(cls, network: Network, unsheared: Sample) -> "Information":
        shape, slope = map(unsheared.total, unsheared.rows.shapes(network))
        response = slope.diagonal(dim1=1, dim2=2).mean(1)
        return cls(shape.square().mean(1), response, slope.square().sum((1, 2)) / 2)

    def loss(self, smoothness: float) -> Tensor:
        """``smoothness`` trims the response's heavy tails, which make every test of bias dear."""
        score = self.shape_squared / SHAPE_NOISE**2 - 2 * self.response
        return score + smoothness * self.response_squared


class Bias(NamedTuple):
    """Each is (scenes,)."""

    excess: Tensor  # b: the true response, less that along the tangent, scaled to g = 0.02
    response: Tensor

    @classmethod
    def of(cls, network: Network, pairs: Sample) -> "Bias":
        shape, slope = pairs.rows.shapes(network)
        direction, g = pairs.rows.direction, pairs.rows.shear.norm(dim=1)
        # A row's direction has the sign of its shear, so these add to (F(+g) - F(-g)) / 2g.
        true = (shape * direction).sum(1) / (2 * g)
        estimated = (slope[..., 0] * direction).sum(1) / 2
        excess = (true - estimated) * (REFERENCE_SHEAR / g) ** 2
        return cls(pairs.total(excess), pairs.total(true))

    def penalty(self, knee: Tensor) -> Tensor:
        """b^2 below the ``knee``, and linear above. A peak that comes or goes can give any b."""
        return 2 * knee * (torch.sqrt(knee**2 + self.excess**2) - knee)
