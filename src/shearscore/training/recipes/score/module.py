"""The LightningModule that trains any network on the loss of ``loss.py``."""

from collections.abc import Sequence

import torch
from torch import Tensor

from shearscore.conventions import REQUIREMENT
from shearscore.estimators.model import Model
from shearscore.simulate.loading import Batch
from shearscore.training.config import SumsConfig
from shearscore.training.module import FitModule
from shearscore.training.recipes.score.data import Pool
from shearscore.training.recipes.score.judging import SUMS, figures_of, sums_of
from shearscore.training.recipes.score.loss import Bias, Information
from shearscore.training.recipes.score.multipliers import Multipliers
from shearscore.training.recipes.score.source import CLASSES_PER_KIND
from shearscore.training.recipes.score.zoo import Kind

KNEE, STRANGE_KNEE = 0.02, 0.004
"""Of the penalty on a scene's own bias."""
MAX_EXCESS = 0.5
"""The multipliers see no more of a scene's bias. A network could fit a few wild scenes by heart."""


class SumsModule(FitModule):
    """``area`` is that of the validation fields in square arcmin, or None for stamps."""

    strange: Tensor

    def __init__(
        self,
        config: SumsConfig,
        student: Model,
        kinds: Sequence[Kind],
        train: Pool,
        area: float | None,
    ) -> None:
        super().__init__("sums", config, len(train.unsheared.sizes))
        self.config, self.student, self.area = config, student, area
        strange = torch.tensor([kind.strange for kind in kinds]).repeat_interleave(CLASSES_PER_KIND)
        self.register_buffer("strange", strange, persistent=False)
        class_sizes = train.pairs.classes.bincount(minlength=len(strange))
        self.multipliers = Multipliers(class_sizes, config.max_bias)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        pool: Pool = batch.content
        config, network, classes = self.config, self.student.network, pool.pairs.classes
        noise = Information.of(network, pool.unsheared).loss(config.smoothness)
        bias, strange = Bias.of(network, pool.pairs), self.strange[classes]
        stiffness = torch.where(strange, config.strange_stiffness, config.stiffness)
        held = stiffness * bias.penalty(torch.where(strange, STRANGE_KNEE, KNEE))
        excess = MAX_EXCESS * torch.tanh(bias.excess / MAX_EXCESS)
        held = held + self.multipliers.values[classes] * excess
        sums = self.multipliers.sums(classes, excess, bias.response)
        self.multipliers.update(self.trainer.strategy.reduce(sums, reduce_op="sum"))
        self.record({"multiplier": self.multipliers.values.abs().max()})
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
