"""The LightningModule that trains any network on the loss of ``loss.py``."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from shearscore.conventions import REQUIREMENT
from shearscore.estimators.model import Model
from shearscore.simulate.loading import Batch
from shearscore.training.config import SumsConfig
from shearscore.training.module import FitModule
from shearscore.training.sums.data import Pool
from shearscore.training.sums.judging import SUMS, figures_of, sums_of
from shearscore.training.sums.loss import Bias, Information
from shearscore.training.sums.source import CLASSES_PER_KIND
from shearscore.training.sums.zoo import Kind

KNEE, STRANGE_KNEE = 0.02, 0.004
"""Of the penalty on a scene's own bias."""
DUAL_RATE = 20.0
"""A step moves a Lagrange multiplier by this times the excess of m."""
MAX_M = 0.1
"""A batch's m counts as no more, or a wild one would wind a multiplier up for a whole run."""
MIN_RESPONSE = 0.2
"""The least mean response that m divides by. An untrained network has next to none."""


class SumsModule(FitModule):
    """``area`` is that of the validation fields in square arcmin, or None for stamps."""

    multipliers: Tensor
    strange: Tensor

    def __init__(
        self,
        config: SumsConfig,
        student: Model,
        kinds: Sequence[Kind],
        n_groups: int,
        area: float | None,
    ) -> None:
        super().__init__("sums", config, n_groups)
        self.config, self.student, self.area = config, student, area
        strange = torch.tensor([kind.strange for kind in kinds]).repeat_interleave(CLASSES_PER_KIND)
        self.register_buffer("strange", strange, persistent=False)
        self.register_buffer("multipliers", torch.zeros(len(strange)))

    def training_step(self, batch: Batch, index: int) -> Tensor:
        pool: Pool = batch.content
        config, network, classes = self.config, self.student.network, pool.pairs.classes
        noise = Information.of(network, pool.unsheared).loss(config.smoothness)
        bias, strange = Bias.of(network, pool.pairs), self.strange[classes]
        stiffness = torch.where(strange, config.strange_stiffness, config.stiffness)
        held = stiffness * bias.penalty(torch.where(strange, STRANGE_KNEE, KNEE))
        held = held + self.multipliers[classes] * bias.excess
        self._update_multipliers(classes, bias)
        weight = self.trainer.world_size / (config.scenes * config.batch_size)
        return self.batch_loss(noise) + weight * held.sum()

    def on_validation_epoch_start(self) -> None:
        self._sums = torch.zeros(SUMS, dtype=torch.float64, device=self.device)

    def validation_step(self, batch: Batch, index: int) -> None:
        if batch.content is not None:
            self._sums += sums_of(self.student.network, batch.content)

    def on_validation_epoch_end(self) -> None:
        sums = self.trainer.strategy.reduce(self._sums, reduce_op="sum")
        self.record(figures_of(sums, self.area) | {"requirement": REQUIREMENT})

    @torch.no_grad()
    def _update_multipliers(self, classes: Tensor, bias: Bias) -> None:
        """Dual ascent for |m| <= max_bias in each class.

        A multiplier moves by DUAL_RATE * m, and then shrinks towards 0 by DUAL_RATE * max_bias. So
        it grows only while |m| is over the limit.
        """
        terms = torch.stack([*bias, torch.ones_like(bias.excess)])
        sums = terms.new_zeros(len(terms), len(self.multipliers)).index_add_(1, classes, terms)
        excess, response, counts = self.trainer.strategy.reduce(sums, reduce_op="sum")
        m = excess / torch.maximum(response, MIN_RESPONSE * counts).clamp(min=1e-9)
        moved = self.multipliers + DUAL_RATE * m.clamp(-MAX_M, MAX_M)
        shrunk = nn.functional.softshrink(moved, DUAL_RATE * self.config.max_bias)
        self.multipliers = torch.where(counts > 0, shrunk, self.multipliers)
        self.record({"multiplier": self.multipliers.abs().max()})
