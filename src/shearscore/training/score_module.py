"""The LightningModule for response-weighted denoising score matching (RDSM)."""

import torch
from torch import Tensor

from shearscore.infer.monotonicity import monotonicity
from shearscore.infer.score_net import ScoreNet, Shapes
from shearscore.training.config import ScoreConfig
from shearscore.training.data import Batch
from shearscore.training.module import FitModule


class ScoreModule(FitModule):
    perturbed: Tensor

    def __init__(self, config: ScoreConfig, network: ScoreNet, n_galaxies: int) -> None:
        super().__init__("score", config, n_galaxies)
        self.config = config
        self.network = network
        joint = config.spin0 == "measured" and config.case == 1
        perturbed = [True, config.noise_on == "both", *[joint] * (len(network.scale) - 2)]
        self.register_buffer("perturbed", torch.tensor(perturbed).float(), persistent=False)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        shapes, noise = batch.content
        warmup = self.config.warmup_fraction * self.total_steps
        blend = min(1.0, self.global_step / warmup) if warmup else 1.0
        return self.batch_loss(self.losses(shapes, noise, blend))

    def validation_step(self, batch: Batch, index: int) -> None:
        shapes, noise = batch.content
        figures = monotonicity(self.network, shapes.features)._asdict()
        self.record({"validation_loss": self.losses(shapes, noise, blend=1.0).mean(), **figures})

    def losses(self, shapes: Shapes, noise: Tensor, blend: float) -> Tensor:
        """Each galaxy's loss: (n,). ``blend`` goes from 0, for the warm-up's proxy, to 1."""
        sigma, project = self.config.sigma, self.config.project_target
        return self.network.losses(shapes, noise, sigma, self.perturbed, project, blend)
