"""The LightningModule that teaches the D4 CNN, on noisy stamps, a noise-free label."""

import torch
from torch import Tensor

from shearscore.estimators.model import Model
from shearscore.measure.stamps.preparer import StampPreparer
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
        count, copies = noisy.shape[:2]
        sigma = noisy.new_full((count * copies,), self.survey.noise_counts)
        teacher_preparer, student_preparer = (
            self._preparer(self.teacher),
            self._preparer(self.student),
        )
        with torch.no_grad():
            clean_view, _ = teacher_preparer.view(teacher_preparer.modes(images))
            labels = self.teacher.network.label(clean_view.pixels, intrinsic)
            noisy_view, _ = student_preparer.view(student_preparer.modes(noisy.flatten(0, 1)))
            noise_level = student_preparer.noise.level(sigma)
        shapes = self.student.network(noisy_view.pixels, noise_level).view(count, copies, 2)
        squared_distance = (shapes - labels[:, None]).square().sum(2)
        return self.batch_loss(squared_distance.mean(1))

    def _preparer(self, model: Model) -> StampPreparer:
        return StampPreparer(
            model.preparation, self.psf, self.survey.pixel_scale, self.psf.shape[1:]
        )
