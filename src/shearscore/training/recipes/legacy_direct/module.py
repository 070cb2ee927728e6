"""The LightningModule that trains any network on the score itself, with no labels.

The score of a stamp is s = d ln p(stamp | g) / dg. For any shape f, E[f . s] = E[trace df/dg]. So

    E[|f|^2 / w^2 - 2 trace df/dg] = E[|f / w - w s|^2] + a constant,

and the left side, which needs no s, is least at f = w^2 s. Each galaxy is sheared along one random
direction, whose response is half the trace on average. So the loss is half of that left side:

    |f|^2 / (2 w^2) - 2 R,    with R = (f(+g) - f(-g)) / 2g along that direction.

The score is not linear in g, so two terms limit the bias b = R - (the response from the tangent):
a Lagrange multiplier times b holds its mean, and a stiffness times b^2 holds each galaxy's own.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from shearscore.conventions import REFERENCE_SHEAR
from shearscore.estimators.model import Model
from shearscore.simulate.loading import Batch
from shearscore.simulate.survey import Survey
from shearscore.training.config import DirectConfig
from shearscore.training.recipes.legacy_direct.noise_pool import CLASSES
from shearscore.training.recipes.legacy_direct.views import ViewPairs
from shearscore.training.stamp_module import StampModule

SHAPE_NOISE = 0.25
"""w. The network learns the score times the square of this, and so has a response near 1."""
STEP = 2e-3
"""Of the central difference along the tangent, which is faster to train through than autodiff."""
NOISE_FREE_STIFFNESS = 5.0
"""A factor for noise-free stamps. Their score is the least linear, and they serve in tests on a few
galaxies, where each one's bias counts and shape noise does not."""
FAR_STIFFNESS = 0.05
"""A factor far off centre. There the tangent moves a galaxy against its noise, which scatters the
estimated response and is no bias. That scatter would also shake the multipliers loose."""
DUAL_RATE = 30.0
"""A step moves a Lagrange multiplier by this times the excess of m."""
MAX_M = 0.01
"""A batch's m counts as no more, or a wild one would wind a multiplier up for a whole run."""
MIN_RESPONSE = 0.3
"""The least mean response that m divides by. An untrained network has next to none, and so no m
worth correcting."""


class LossTerms(NamedTuple):
    """Each is (galaxies, copies of the noise)."""

    shape_squared: Tensor  # |f|^2
    true_response: Tensor  # from the stamps at +g and -g
    estimated_response: Tensor  # from the tangent, as a measurement has it


class DirectModule(StampModule):
    multipliers: Tensor

    def __init__(self, config: DirectConfig, student: Model, survey: Survey) -> None:
        super().__init__("direct", config, student, survey)
        self.config = config
        self.register_buffer("multipliers", torch.zeros(CLASSES))

    def training_step(self, batch: Batch, index: int) -> Tensor:
        views: ViewPairs = batch.content
        shape_squared, true, estimated = (term * views.steady for term in self.terms(views))
        bias = true - estimated  # m times the response
        near = ~views.far
        stiffness = self.config.stiffness * torch.where(
            views.noise_free, NOISE_FREE_STIFFNESS, torch.where(views.far, FAR_STIFFNESS, 1)
        )
        loss = (
            shape_squared / (2 * SHAPE_NOISE**2)
            - 2 * true
            + self.multipliers[views.classes] * (bias * near)
            + stiffness * bias**2
        )
        self._update_multipliers(views.classes, bias.detach() * near, true.detach() * near)
        return self.batch_loss(loss.mean(1))

    def terms(self, views: ViewPairs) -> LossTerms:
        # Each copy of each galaxy is evaluated four times: at both signs of the shear, and a step
        # to either side along the tangent.
        pixels, tangent = views.stack.unbind(3)
        points = torch.stack([pixels.add(tangent, alpha=step) for step in (STEP, -STEP)], 3)
        noise_level = views.noise_level.flatten(0, 1).repeat_interleave(4, 0)
        shapes = self.student.network(points.flatten(0, 3), noise_level)
        shapes = shapes.view(*points.shape[:4], 2)  # (n, copies, sign, step, component)

        along_shear = (shapes * views.direction[:, None, None, None]).sum(4)
        at_plus_g, at_minus_g = along_shear.unbind(2)
        step_ahead, step_back = along_shear.unbind(3)
        return LossTerms(
            true_response=(at_plus_g - at_minus_g).mean(2) / (2 * REFERENCE_SHEAR),
            estimated_response=(step_ahead - step_back).mean(2) / (2 * STEP),
            shape_squared=shapes.square().sum(4).mean((2, 3)),
        )

    def _update_multipliers(self, classes: Tensor, bias: Tensor, response: Tensor) -> None:
        """Dual ascent for |m| <= max_bias in each class of PSF size and depth.

        A multiplier moves by DUAL_RATE * m, and then shrinks towards 0 by DUAL_RATE * max_bias. So
        it grows only while |m| is over the limit.
        """
        terms = torch.stack([bias, response, torch.ones_like(bias)]).flatten(1)
        sums = terms.new_zeros(len(terms), CLASSES).index_add_(1, classes.flatten(), terms)
        biases, responses, counts = self.trainer.strategy.reduce(sums, reduce_op="sum")
        m = biases / torch.maximum(responses, MIN_RESPONSE * counts).clamp(min=1e-9)
        # The m of a small class scatters more.
        bound = (MAX_M * (counts.sum() / counts).sqrt()).clamp(min=3 * self.config.max_bias)
        moved = self.multipliers + DUAL_RATE * m.clamp(-bound, bound)
        shrunk = nn.functional.softshrink(moved, DUAL_RATE * self.config.max_bias)
        self.multipliers = torch.where(counts > 0, shrunk, self.multipliers)
        batch_m = biases.sum() / responses.sum()
        self.record({"batch_m": batch_m, "multiplier": self.multipliers.max()})
