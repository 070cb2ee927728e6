"""What the LightningModules of all stages share."""

import math
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from shearscore.errors import InputError
from shearscore.files import check_format
from shearscore.training.config import FitConfig

CHECKPOINT_FORMAT = 1


class FitModule(LightningModule):
    """AdamW on a schedule, with metrics logged under the stage's name."""

    def __init__(self, stage: str, fit: FitConfig, n_galaxies: int, accumulate: int = 1) -> None:
        super().__init__()
        self.stage = stage
        self.label = stage
        """Of its metrics and its progress bar."""
        self.fit = fit
        self.accumulate = accumulate
        self.epoch_batches = math.ceil(n_galaxies / fit.batch_size)
        # Lightning's own estimate would start the loader before a checkpoint is restored.
        self.total_steps = fit.epochs * math.ceil(self.epoch_batches / accumulate)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(
            [parameter for parameter in self.parameters() if parameter.requires_grad],
            lr=self.fit.learning_rate,
            weight_decay=self.fit.weight_decay,
        )
        if self.fit.schedule == "constant":
            return optimizer
        steps = self.total_steps

        def one_cycle(step: int) -> float:
            """Up over the first twentieth of the steps, and down to zero over the rest."""
            rising = (step + 1) / (0.05 * steps + 1)
            falling = (steps - step) / (0.95 * steps)
            return min(rising, falling, 1.0)

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, one_cycle)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def on_validation_start(self) -> None:
        # This comes before the epoch's checkpoint, so the last one saved is always sound.
        if not all(parameter.isfinite().all() for parameter in self.parameters()):
            raise InputError(
                f"{self.stage} diverged in epoch {self.current_epoch + 1}; lower "
                f"{self.stage}.learning_rate from {self.fit.learning_rate:g}"
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["shearscore_format"] = CHECKPOINT_FORMAT

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        path = Path(self.trainer.ckpt_path or "the checkpoint")
        check_format(path, checkpoint.get("shearscore_format"), CHECKPOINT_FORMAT)

    def batch_loss(self, per_galaxy: Tensor) -> Tensor:
        """Log the mean loss, and weight it so that DDP's mean over ranks is the batch's mean."""
        self.record({"loss": per_galaxy.detach().mean()})
        return per_galaxy.sum() * (self.trainer.world_size / self.fit.batch_size)

    def record(self, metrics: dict[str, Any]) -> None:
        named = {f"{self.label}/{name}": value for name, value in metrics.items()}
        self.log_dict(named, batch_size=1, rank_zero_only=True)
