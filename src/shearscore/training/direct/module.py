"""The LightningModule that trains any network on the score itself, with no labels.

Since E[f . s] = E[trace df/dg], the loss |f|^2 - 2 trace df/dg is the squared distance from the
score s, up to a constant. The score is not linear in g, so the bias is constrained as well.
"""

import torch
from torch import Tensor, nn

from shearscore.conventions import REFERENCE_SHEAR
from shearscore.estimators.model import Model
from shearscore.simulate.loading import Batch
from shearscore.simulate.survey import Survey
from shearscore.training.config import DirectConfig
from shearscore.training.direct.noise_pool import CLASSES
from shearscore.training.direct.views import ViewPairs
from shearscore.training.stamp_module import StampModule

SHAPE_NOISE = 0.25
"""The network learns the score times the square of this, and so has a response near 1."""
STEP = 2e-3
"""Of the central difference along the tangent, which is faster to train through than autodiff."""
FREE_STIFFNESS = 5.0
"""A factor for noise-free stamps. Their score is the least linear, and they serve in tests on a few
galaxies, where each one's bias counts and shape noise does not."""
FAR_STIFFNESS = 0.05
"""A factor far off centre. There the tangent moves a galaxy against its noise, which scatters the
estimated response and is no bias. That scatter would also shake the multipliers loose."""
DUAL_RATE = 30.0
"""A step moves a Lagrange multiplier by this times the excess of m."""
MAX_M = 0.01
"""A batch's m counts as no more, or a wild one would wind a multiplier up for a whole run."""


class DirectModule(StampModule):
    multipliers: Tensor

    def __init__(self, config: DirectConfig, student: Model, survey: Survey) -> None:
        super().__init__("direct", config, student, survey)
        self.config = config
        self.register_buffer("multipliers", torch.zeros(CLASSES))

    def training_step(self, batch: Batch, index: int) -> Tensor:
        views = batch.content
        squared, true, estimated = (each * views.steady for each in self.terms(views))
        # Measured on the sheared sky, the response is `estimated`. So this is m times the response.
        bias = true - estimated
        loss = squared / (2 * SHAPE_NOISE**2) - 2 * true
        factor = torch.where(views.far, FAR_STIFFNESS, 1)
        stiffness = self.config.stiffness * factor.where(
            views.noise_level[..., 0] > 0, FREE_STIFFNESS
        )
        limited = bias * ~views.far
        loss = loss + self.multipliers[views.classes] * limited + stiffness * bias**2
        self._update_multipliers(views.classes, limited.detach(), true.detach() * ~views.far)
        return self.batch_loss(loss.mean(1))

    def terms(self, views: ViewPairs) -> tuple[Tensor, Tensor, Tensor]:
        """|f|^2, and the response from the pair and from the tangents: each (n, copies)."""
        pixels, tangent = views.stack.unbind(3)
        points = torch.stack([pixels.add(tangent, alpha=step) for step in (STEP, -STEP)], 3)
        noise_level = views.noise_level.flatten(0, 1).repeat_interleave(4, 0)
        shapes = self.student.network(points.flatten(0, 3), noise_level).view(*points.shape[:4], 2)
        along = (shapes * views.direction[:, None, None, None]).sum(4)
        true = (along[:, :, 0] - along[:, :, 1]).mean(2) / (2 * REFERENCE_SHEAR)
        estimated = (along[..., 0] - along[..., 1]).mean(2) / (2 * STEP)
        return shapes.square().sum(4).mean((2, 3)), true, estimated

    def _update_multipliers(self, classes: Tensor, bias: Tensor, response: Tensor) -> None:
        """Dual ascent for |m| <= max_bias in each class of PSF size and depth."""
        terms = torch.stack([bias, response, torch.ones_like(bias)]).flatten(1)
        sums = terms.new_zeros(3, CLASSES).index_add_(1, classes.flatten(), terms)
        biases, responses, counts = self.trainer.strategy.reduce(sums, reduce_op="sum")
        # An untrained network has next to no response, and so no m worth correcting.
        m = biases / torch.maximum(responses, 0.3 * counts).clamp(min=1e-9)
        # The m of a small class scatters more.
        bound = (MAX_M * (counts.sum() / counts).sqrt()).clamp(min=3 * self.config.max_bias)
        moved = self.multipliers + DUAL_RATE * m.clamp(-bound, bound)
        shrunk = nn.functional.softshrink(moved, DUAL_RATE * self.config.max_bias)
        self.multipliers = torch.where(counts > 0, shrunk, self.multipliers)
        self.record(
            {"batch_m": biases.sum() / responses.sum(), "multiplier": self.multipliers.max()}
        )
