"""The LightningModule that teaches the D4 CNN, on noisy stamps, a noise-free label."""

import torch
from torch import Tensor

from shearscore.estimators.model import Model
from shearscore.measure.kernel import StampKernel
from shearscore.simulate.loading import Batch
from shearscore.simulate.survey import Survey
from shearscore.training.config import CNNConfig
from shearscore.training.stamp_module import StampModule


class CNNModule(StampModule):
    """Regress the ``teacher``'s label, taken on the stamp before its noise is added."""

    psf: Tensor

    def __init__(
        self, stage: str, config: CNNConfig, student: Model, teacher: Model, survey: Survey
    ) -> None:
        super().__init__(stage, config, student, survey)
        self.teacher = teacher.requires_grad_(False)
        self.register_buffer("psf", torch.from_numpy(survey.psf_image)[None], persistent=False)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        images, noise, intrinsic = batch.content
        # A measurement adds eps times a second draw, so this is the noise the network will meet.
        noisy = images[:, None].add(noise, alpha=self.student.correction.inflation)
        sigma = noisy.new_full((noisy[..., 0, 0].numel(),), self.survey.noise_counts)
        with torch.no_grad():
            of_teacher, of_student = self._kernel(self.teacher), self._kernel(self.student)
            clean, _ = of_teacher.view(of_teacher.modes(images))
            labels = self.teacher.network.label(clean.pixels, intrinsic)
            view, _ = of_student.view(of_student.modes(noisy.flatten(0, 1)))
            noise_level = of_student.noise.level(sigma)
        shapes = self.student.network(view.pixels, noise_level).view(len(images), -1, 2)
        return self.batch_loss((shapes - labels[:, None]).square().sum(2).mean(1))

    def _kernel(self, model: Model) -> StampKernel:
        return StampKernel(model.preparation, self.psf, self.survey.pixel_scale, self.psf.shape[1:])
