"""The LightningModule for response-weighted denoising score matching (RDSM)."""

import torch
from torch import Tensor

from shearscore.estimators.score_net import ScoreInputs, ScoreNet
from shearscore.evaluate.monotonicity import monotonicity
from shearscore.simulate.loading import Batch
from shearscore.training.config import ScoreConfig
from shearscore.training.module import FitModule


class ScoreModule(FitModule):
    perturbed: Tensor

    def __init__(self, config: ScoreConfig, network: ScoreNet, n_galaxies: int) -> None:
        super().__init__("score", config, n_galaxies)
        self.config = config
        self.network = network
        # In Case 1 the score is that of the shape and the measured spin-0 inputs together, so they
        # are perturbed too. Otherwise it is the score of the shape, given those inputs.
        joint = config.spin0 == "measured" and config.case == 1
        n_spin0 = len(network.scale) - 2
        on_e1, on_e2 = True, config.noise_on == "both"
        perturbed = [on_e1, on_e2] + [joint] * n_spin0
        self.register_buffer("perturbed", torch.tensor(perturbed).float(), persistent=False)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        shapes, perturbation = batch.content
        warmup = self.config.warmup_fraction * self.total_steps
        warmed_up = min(1.0, self.global_step / warmup) if warmup else 1.0
        return self.batch_loss(self.losses(shapes, perturbation, warmed_up))

    def validation_step(self, batch: Batch, index: int) -> None:
        shapes, perturbation = batch.content
        figures = monotonicity(self.network, shapes.features)._asdict()
        loss = self.losses(shapes, perturbation, warmed_up=1.0).mean()
        self.record({"validation_loss": loss, **figures})

    def losses(self, shapes: ScoreInputs, perturbation: Tensor, warmed_up: float) -> Tensor:
        """Each galaxy's loss: (n,). ``warmed_up`` goes from 0, for the warm-up's target, to 1."""
        sigma, project = self.config.sigma, self.config.project_target
        return self.network.losses(shapes, perturbation, sigma, self.perturbed, project, warmed_up)
