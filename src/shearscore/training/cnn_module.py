"""The LightningModule that teaches the D4 CNN, on noisy stamps, a noise-free label."""

from typing import cast

import torch
from torch import Tensor

from shearscore.calibrate.noise import NoiseCorrection
from shearscore.estimators import fpfs
from shearscore.estimators.estimator import Estimator
from shearscore.estimators.pairs import measure_pairs
from shearscore.estimators.steerable import SteerableCNN
from shearscore.infer.bias import Terms, summarise
from shearscore.infer.shear import REQUIREMENT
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
        self.baseline = fpfs.baseline()
        self.survey = survey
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

    def on_validation_epoch_start(self) -> None:
        self._sums = self.psf.new_zeros(2, Terms.WIDTH, dtype=torch.float64)

    def validation_step(self, batch: Batch, index: int) -> None:
        if batch.content is not None:
            for sums, estimator in zip(self._sums, (self.baseline, self.student), strict=True):
                sums += measure_pairs(estimator, batch.content, self.survey, VALIDATION_SHEAR).sum(
                    0
                )

    def on_validation_epoch_end(self) -> None:
        sums = self.trainer.strategy.reduce(self._sums, reduce_op="sum")
        baseline, result = summarise({"baseline": sums[:1], "student": sums[1:]}).values()
        # The part of m from the noise correction would only be scatter on so few galaxies.
        m = (result["m1_nonlinear"] + result["m2_nonlinear"]) / 2
        self.record({"shape_noise": result["shape_noise"], "baseline": baseline["shape_noise"]})
        self.record({"m": m, "requirement": REQUIREMENT})

    def export(self) -> Estimator:
        network = cast(SteerableCNN, self.student.network).export()
        return Estimator(network, self.student.preparation, self.student.correction)

    def _view(self, estimator: Estimator, images: Tensor) -> Tensor:
        deconvolver = estimator.deconvolver(self.psf, self.survey.pixel_scale, images)
        return estimator.recentre(deconvolver.pixels(images))
