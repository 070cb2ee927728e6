"""The LightningModule that teaches the D4 CNN, on noisy stamps, a noise-free label."""

import math
from typing import cast

import torch
from torch import Tensor

from shearscore.calibrate.noise import NoiseCorrection
from shearscore.estimators.estimator import Estimator
from shearscore.estimators.pairs import measure_pairs
from shearscore.estimators.steerable import SteerableCNN
from shearscore.infer.bias import Terms, summarise
from shearscore.simulate.survey import Survey
from shearscore.training.config import CNNConfig
from shearscore.training.data import VALIDATION_SHEAR, Batch
from shearscore.training.module import FitModule


class CNNModule(FitModule):
    """Regress the ``teacher``'s label, taken on the stamp before its noise is added."""

    psf: Tensor

    def __init__(
        self,
        stage: str,
        config: CNNConfig,
        network: SteerableCNN,
        correction: NoiseCorrection,
        teacher: Estimator,
        survey: Survey,
    ) -> None:
        super().__init__(stage, config, config.n_galaxies, config.accumulate)
        self.student = Estimator(network, network.preparation, correction)
        self.teacher = teacher.requires_grad_(False)
        self.survey = survey
        self.register_buffer("psf", torch.from_numpy(survey.psf_image)[None], persistent=False)
        self._validation: list[Tensor] = []

    def training_step(self, batch: Batch, index: int) -> Tensor:
        images, noise, intrinsic = batch.content
        # A measurement adds eps times a second draw, so this is the noise the network will meet.
        noisy = images[:, None].add(noise, alpha=math.hypot(1, self.student.correction.eps))
        with torch.no_grad():
            labels = self.teacher.network.label(self._view(self.teacher, images), intrinsic)
            views = self._view(self.student, noisy.flatten(0, 1))
        shapes = self.student.network(views).view(len(images), -1, 2)
        return self.batch_loss((shapes - labels[:, None]).square().sum(2).mean(1))

    def on_validation_epoch_start(self) -> None:
        self._validation = [self.psf.new_zeros(1, Terms.WIDTH, dtype=torch.float64)]

    def validation_step(self, batch: Batch, index: int) -> None:
        if batch.content is not None:
            terms = measure_pairs(self.student, batch.content, self.survey, VALIDATION_SHEAR)
            self._validation.append(terms)

    def on_validation_epoch_end(self) -> None:
        total = torch.cat(self._validation).sum(0, keepdim=True)
        result = summarise({"": self.trainer.strategy.reduce(total, reduce_op="sum")})[""]
        # The part of m from the noise correction would only be scatter on so few galaxies.
        m = (result["m1_nonlinear"] + result["m2_nonlinear"]) / 2
        self.record({"shape_noise": result["shape_noise"], "m": m})

    def export(self) -> Estimator:
        network = cast(SteerableCNN, self.student.network).export()
        return Estimator(network, self.student.preparation, self.student.correction)

    def _view(self, estimator: Estimator, images: Tensor) -> Tensor:
        deconvolver = estimator.deconvolver(self.psf, self.survey.pixel_scale, images)
        return estimator.recentre(deconvolver.pixels(images))
