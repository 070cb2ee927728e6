"""The LightningModule for response-weighted denoising score matching (RDSM)."""

import torch
from torch import Tensor, nn

from shearscore.estimators.score import ScoreNet
from shearscore.infer.monotonicity import monotonicity
from shearscore.training.config import ScoreConfig
from shearscore.training.data import Batch, Shapes
from shearscore.training.module import FitModule


class ScoreModule(FitModule):
    """Perturb normalised measurements by noise u of scale sigma, and regress R^T u / sigma^2.

    The mean of that target, given the perturbed measurement, is the score of the smoothed
    distribution. An input that is not perturbed adds nothing to the target: the score is
    conditional on it.
    """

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
        sigma = self.config.sigma
        noise = noise * self.perturbed
        inputs = self.network.normalise(shapes.features) + sigma * noise
        response = shapes.response / self.network.scale[:, None]
        target = (noise[..., None] * response).sum(1) / sigma

        # Without noise on e2 the target lacks the main term of s2, so only s1 is fitted.
        fitted = self.perturbed[:2]
        direction = nn.functional.normalize(inputs[:, :2] * fitted, dim=1)
        if self.config.project_target:
            target = direction * (target * direction).sum(1, keepdim=True)
        target = torch.lerp(direction, target, blend)
        return ((self.network.from_normalised(inputs) - target) * fitted).square().sum(1)
