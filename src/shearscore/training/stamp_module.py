"""What the modules that train a network on stamps share: validation on GalSim's shear pairs."""

import torch

from shearscore.conventions import REFERENCE_SHEAR, REQUIREMENT
from shearscore.estimators import fpfs
from shearscore.estimators.model import Model
from shearscore.evaluate.bias import GalaxyTerms, summarise
from shearscore.evaluate.pairs import measure_pairs
from shearscore.simulate.loading import Batch
from shearscore.simulate.survey import Survey
from shearscore.training.config import CNNConfig
from shearscore.training.module import FitModule


class StampModule(FitModule):
    def __init__(self, stage: str, config: CNNConfig, student: Model, survey: Survey) -> None:
        super().__init__(stage, config, config.n_galaxies, config.accumulate)
        self.student, self.baseline, self.survey = student, fpfs.baseline(), survey
        self._baseline_noise: float | None = None  # the validation pairs never change

    def on_validation_epoch_start(self) -> None:
        self._estimators = {"student": self.student}
        if self._baseline_noise is None:
            self._estimators["baseline"] = self.baseline
        shape = (len(self._estimators), 1, GalaxyTerms.WIDTH)
        self._sums = torch.zeros(shape, dtype=torch.float64, device=self.device)

    def validation_step(self, batch: Batch, index: int) -> None:
        if batch.content is not None:
            for sums, estimator in zip(self._sums, self._estimators.values(), strict=True):
                sums += measure_pairs(estimator, batch.content, self.survey, REFERENCE_SHEAR).sum(0)

    def on_validation_epoch_end(self) -> None:
        sums = self.trainer.strategy.reduce(self._sums, reduce_op="sum")
        results = summarise(dict(zip(self._estimators, sums, strict=True)))
        if "baseline" in results:
            self._baseline_noise = results["baseline"]["shape_noise"]
        result = results["student"]
        # The part of m from the noise correction would only be scatter on so few galaxies.
        m = (result["m1_nonlinear"] + result["m2_nonlinear"]) / 2
        self.record({"shape_noise": result["shape_noise"], "baseline": self._baseline_noise})
        self.record({"m": m, "requirement": REQUIREMENT})
