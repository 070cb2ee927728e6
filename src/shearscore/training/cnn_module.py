"""The LightningModule that teaches the D4 CNN, on noisy stamps, a noise-free label."""

import torch
from torch import Tensor

from shearscore.estimators.estimator import Estimator
from shearscore.simulate.survey import Survey
from shearscore.training.config import CNNConfig
from shearscore.training.data import Batch
from shearscore.training.stamp_module import StampModule


class CNNModule(StampModule):
    """Regress the ``teacher``'s label, taken on the stamp before its noise is added."""

    psf: Tensor

    def __init__(
        self, stage: str, config: CNNConfig, student: Estimator, teacher: Estimator, survey: Survey
    ) -> None:
        super().__init__(stage, config, student, survey)
        self.teacher = teacher.requires_grad_(False)
        self.register_buffer("psf", torch.from_numpy(survey.psf_image)[None], persistent=False)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        images, noise, intrinsic = batch.content
        # A measurement adds eps times a second draw, so this is the noise the network will meet.
        noisy = images[:, None].add(noise, alpha=self.student.correction.inflation)
        with torch.no_grad():
            labels = self.teacher.network.label(self._view(self.teacher, images), intrinsic)
            views = self._view(self.student, noisy.flatten(0, 1))
        shapes = self.student.network(views).view(len(images), -1, 2)
        return self.batch_loss((shapes - labels[:, None]).square().sum(2).mean(1))

    def _view(self, estimator: Estimator, images: Tensor) -> Tensor:
        deconvolver = estimator.deconvolver(self.psf, self.survey.pixel_scale, images)
        return estimator.recentre(deconvolver.pixels(images))
