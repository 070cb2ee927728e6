"""The stages of all recipes. Each reads earlier outputs and writes one of its own."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.loggers import Logger
from torch import Tensor

from shearscore import files
from shearscore.calibrate.precision import full_precision
from shearscore.estimators import fpfs, storage
from shearscore.estimators.model import Model
from shearscore.estimators.score import Scored
from shearscore.evaluate.accumulate import accumulate
from shearscore.evaluate.assessment import assess
from shearscore.evaluate.field_assessment import assess_fields
from shearscore.simulate.batches import Stream, generator
from shearscore.simulate.loading import draw_unsheared
from shearscore.training.config import CNNConfig, Config, StageName
from shearscore.training.data import ShapeData, Simulations, StampData
from shearscore.training.recipes.legacy_direct.module import DirectModule
from shearscore.training.recipes.legacy_direct.views import PairData
from shearscore.training.recipes.paper.cnn_module import CNNModule
from shearscore.training.recipes.paper.score_module import ScoreModule
from shearscore.training.recipes.paper.shapes import ROW_SHAPE, ShapeCatalog, ShapeMeasurer
from shearscore.training.recipes.score import shards
from shearscore.training.recipes.score.data import Pool, SumsData
from shearscore.training.recipes.score.judging import judge
from shearscore.training.recipes.score.module import SumsModule
from shearscore.training.recipes.score.source import TrainingImages, sources
from shearscore.training.recipes.score.student import student_of
from shearscore.training.recipes.sky.stages import SkyStages, read_figures
from shearscore.training.run import networks
from shearscore.training.run.folder import RunFolder
from shearscore.training.run.runtime import Runtime

RESULTS_FORMAT = 1


def read_results(path: Path) -> dict[str, dict[str, Any]]:
    document = json.loads(path.read_text(encoding="utf-8"))
    files.check_format(path, document["format"], RESULTS_FORMAT)
    return document["estimators"]


@dataclass(frozen=True)
class Stages:
    """One method for each stage, named as in the config. It is given the path of its output."""

    config: Config
    simulations: Simulations
    folder: RunFolder
    runtime: Runtime
    logger: Logger | None

    def cnn_fpfs(self, output: Path) -> None:
        """Train the CNN on noisy stamps to give the noise-free FPFS ellipticity."""
        self._train_cnn(Stream.CNN_FPFS, self.config.cnn_fpfs, fpfs.baseline(), None, output)

    def catalog(self, output: Path) -> None:
        """Measure that CNN's shapes and responses on noise-free stamps."""
        estimator = storage.read(self.folder.require("cnn_fpfs"))
        measurer = ShapeMeasurer(estimator, self.simulations.survey).to(self.runtime.device)

        def measure(subset: str, stream: Stream, count: int) -> Tensor:
            return accumulate(
                self.runtime,
                "catalog" if subset == "train" else "held out",
                count,
                partial(draw_unsheared, self.simulations.simulator(subset, stream), 0),
                measurer,
                bins=lambda numbers: numbers,  # each galaxy has a row of its own
                shape=(count, *ROW_SHAPE),
                partial=output.with_name(f"{subset}.partial.pt"),
            ).float()

        catalog = ShapeCatalog(
            train=measure("train", Stream.CATALOG, self.config.catalog.n_galaxies),
            validation=measure("validation", Stream.VALIDATION, self.config.catalog.n_validation),
        )
        self.runtime.once(catalog.save, output)

    def score(self, output: Path) -> None:
        """Learn the score of that catalogue by RDSM, and put it on top of the CNN."""
        config = self.config.score
        base = storage.read(self.folder.require("cnn_fpfs"))
        catalog = ShapeCatalog.load(self.folder.require("catalog"))
        train, validation = (catalog.shapes(name, config.spin0) for name in ("train", "validation"))
        with self._seeded(Stream.SCORE):
            scored = Scored(base.network, config.architecture, config.spin0, base.preparation)
        scored.score.fit_normalisation(train.features)
        self.runtime.fit(
            ScoreModule(config, scored.score, len(train.features)),
            ShapeData(self.simulations, train, validation, config.batch_size),
            output.parent,
            self.logger,
        )
        with torch.no_grad():
            # Labels as large as the first CNN's shapes let the second start from its weights.
            scores = torch.cat([scored.score(part) for part in train.features.split(8192)])
            ellipticities = train.features[:, :2]
            scored.gain.copy_(ellipticities.norm() / scores.norm())
        estimator = Model.of(base, network=scored)
        self.runtime.once(lambda: storage.save(estimator, output))

    def cnn_rdsm(self, output: Path) -> None:
        """Train the CNN again on noisy stamps, to give the noise-free score."""
        config = self.config.cnn_rdsm
        teacher = storage.read(self.folder.require("score"))
        start = self.folder.require("cnn_fpfs") if config.warm_start else None
        self._train_cnn(Stream.CNN_RDSM, config, teacher, start, output)

    def direct(self, output: Path) -> None:
        """Train a network on the score of noisy stamps, under a limit on its bias."""
        config = self.config.direct
        start = config.start_from and networks.estimator_of(config.start_from, "direct")
        student = self._student(Stream.DIRECT, start)
        student.trained_range = config.range
        module = DirectModule(config, student, self.simulations.survey)
        data = PairData(self.simulations, self.config)
        with full_precision():  # the loss takes differences that TF32 would swamp
            self.runtime.fit(module, data, output.parent, self.logger)
        self.runtime.once(networks.save, student, output)

    def sample(self, output: Path) -> None:
        """Draw images, and keep what a network is given of them."""
        shards.draw(self.runtime, self._sources(self._sums_student(None)), output)

    def sums(self, output: Path) -> None:
        """Train a network on the score of that sample, under a limit on its bias."""
        config = self.config.sums
        assert config is not None
        start = config.start_from and networks.estimator_of(config.start_from, "sums")
        student = self._sums_student(start)
        data = SumsData(self.simulations, self.folder.require("sample"), config)
        judged = self._sources(student)["validation"]
        module = SumsModule(config, student, judged.sampler.KINDS, data.train, judged.area)
        with full_precision():  # the loss takes differences that TF32 would swamp
            self.runtime.fit(module, data, output.parent, self.logger)
        self.runtime.once(networks.save, student, output)

    def peaks(self, output: Path) -> None:
        """Read survey images, and keep what a network is given of them."""
        self._of_sky().peaks(output)

    def sky(self, output: Path) -> None:
        """Train a network for each fold of the sky on the score of the other folds' peaks."""
        self._of_sky().learn(self.folder.require("peaks"), output)

    def evaluate(self, output: Path) -> None:
        """Write the run's figures. Those of the sky are known once it has been learned from."""
        if self.config.recipe == "sky":
            results = read_figures(self.folder.require("sky"))
        else:
            results = self._tested(output.with_name("partial.pt"))
        document = {"format": RESULTS_FORMAT, "estimators": results}
        self.runtime.once(lambda: files.write_text(output, json.dumps(document, indent=2) + "\n"))

    def _tested(self, partial_sums: Path) -> dict[str, dict[str, Any]]:
        """The noise and bias of FPFS and what was trained, on the same test galaxies."""
        config, recipe = self.config.evaluate, self.config.recipe
        estimators = {"fpfs": fpfs.baseline()}
        name = self.config.model.name
        trained: dict[str, StageName] = {f"{name}_fpfs": "cnn_fpfs", f"{name}_rdsm": "cnn_rdsm"}
        if recipe == "field":
            estimators = {"fpfs_field": fpfs.for_fields()}
        elif recipe != "paper":
            estimators["fpfs_same_eps"] = fpfs.baseline()
            estimators["fpfs_same_eps"].correction = self.config.calibration
        if recipe != "paper":
            trained = {f"{name}_score": self.config.final_stage}
        estimators |= {
            key: storage.read(self.folder.require(stage)) for key, stage in trained.items()
        }
        return self.assess(estimators, "test", config.n_galaxies, partial_sums)

    def assess(
        self, estimators: dict[str, Model], subset: str, count: int, partial_sums: Path | None
    ) -> dict[str, dict[str, Any]]:
        simulator = self.simulations.simulator(subset, Stream[subset.upper()])
        shear = self.config.evaluate.shear
        how = assess_fields if self.config.recipe == "field" else assess
        return how(self.runtime, simulator, estimators, count, shear, partial_sums)

    def judge(self, estimator: Model) -> dict[str, float]:
        """The figures of an estimator that was trained on sums, on the validation sample."""
        pool = Pool.read(self.folder.require("sample"), "validation")
        return judge(estimator.network, pool, self._sources(estimator)["validation"].area)

    def _train_cnn(
        self,
        stream: Stream,
        config: CNNConfig,
        teacher: Model,
        start: Path | None,
        output: Path,
    ) -> None:
        student = self._student(stream, start)
        module = CNNModule(stream.name.lower(), config, student, teacher, self.simulations.survey)
        data = StampData(self.simulations, stream, config, self.config.validation.n_galaxies)
        self.runtime.fit(module, data, output.parent, self.logger)
        self.runtime.once(networks.save, student, output)

    def _student(self, stream: Stream, start: Path | None) -> Model:
        with self._seeded(stream):
            return networks.build(self.config, start)

    def _of_sky(self) -> SkyStages:
        assert self.config.sky is not None
        return SkyStages(self.config.sky, self.config.seed, self.runtime, self.logger)

    def _sums_student(self, start: Path | None) -> Model:
        return student_of(self.config, self._student(Stream.SUMS, start))

    def _sources(self, student: Model) -> dict[str, TrainingImages]:
        return sources(self.config, student, self.simulations.split)

    @contextmanager
    def _seeded(self, stream: Stream) -> Iterator[None]:
        """Initial weights that depend on the seed and the stage, and not on what ran before."""
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(int(generator(self.config.seed, stream).integers(2**63)))
            yield
