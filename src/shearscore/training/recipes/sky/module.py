"""The LightningModule that trains one fold's network, and stops once it gets worse."""

import copy

import torch
from torch import Tensor

from shearscore.estimators.network import Network
from shearscore.simulate.loading import Batch
from shearscore.training.config import SkyConfig
from shearscore.training.module import FitModule
from shearscore.training.recipes.score.loss import Information
from shearscore.training.recipes.sky.data import SkyData
from shearscore.training.recipes.sky.judging import SUMS, SURE, batch_sums, gain, sums_of

PATIENCE = 2
"""Epochs in a row that may be worse, since the learning rate falls towards the end."""
WRECKED = 0.5
"""A gain under this is worse whatever its error, which is huge for a network gone astray."""


class SkyModule(FitModule):
    """``kept`` is the latest network that is not surely worse, on held-out blends, than the best.

    The best itself would be chosen by those blends' noise as much as by merit.
    """

    start_sums: Tensor
    best_sums: Tensor
    worse_epochs: Tensor

    def __init__(self, config: SkyConfig, network: Network, data: SkyData) -> None:
        super().__init__("sky", config, len(data.jobs) * config.batch_size)
        self.label = f"sky/fold{data.fold}"
        self.config, self.network = config, network
        self.kept = copy.deepcopy(network).requires_grad_(False)
        self.register_buffer("start_sums", sums_of(network, data.held_out))
        self.register_buffer("best_sums", self.start_sums.clone())
        self.register_buffer("worse_epochs", torch.tensor(0))

    def on_train_start(self) -> None:
        """A run may have been killed between its last checkpoint and its result."""
        self._stop_if_worse()

    def training_step(self, batch: Batch, index: int) -> Tensor:
        information = Information.of(self.network, batch.content)
        return self.batch_loss(information.loss(self.config.smoothness))

    def on_validation_epoch_start(self) -> None:
        self._sums = torch.zeros(SUMS, dtype=torch.float64, device=self.device)

    def validation_step(self, batch: Batch, index: int) -> None:
        if batch.content is not None:
            self._sums += batch_sums(self.network, batch.content)

    def on_validation_epoch_end(self) -> None:
        sums = self.trainer.strategy.reduce(self._sums, reduce_op="sum")
        self.record(dict(zip(("gain", "gain_err"), gain(sums, self.start_sums), strict=True)))
        ratio, error = gain(sums, self.best_sums)
        if ratio > max(1 - SURE * error, WRECKED):
            self.kept.load_state_dict(self.network.state_dict())
            self.worse_epochs.zero_()
        else:
            self.worse_epochs += 1
        if ratio > 1:
            self.best_sums.copy_(sums)
        self._stop_if_worse()

    def _stop_if_worse(self) -> None:
        self.trainer.should_stop |= bool(self.worse_epochs >= PATIENCE)
