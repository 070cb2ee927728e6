"""The stages of ``experiment=sky``: read the peaks, train each fold's network, and judge them."""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.loggers import Logger

from shearscore import files
from shearscore.calibrate.precision import full_precision
from shearscore.estimators import storage
from shearscore.estimators.folds import Folds
from shearscore.estimators.model import Model
from shearscore.estimators.network import Network
from shearscore.report.table import print_table
from shearscore.training.config import SkyConfig
from shearscore.training.recipes.sky import judging, shards
from shearscore.training.recipes.sky.blends import SkyBlends
from shearscore.training.recipes.sky.data import SkyData
from shearscore.training.recipes.sky.module import SkyModule
from shearscore.training.recipes.sky.shards import ShardIndex
from shearscore.training.run import networks
from shearscore.training.run.runtime import Runtime

FIGURES, FIGURES_FORMAT = "figures.json", 1
"""Beside the stage's estimator: what the choice between it and the starting one rested on."""
USUAL_CUBIC = 12.0
"""The plain ratio has m = A |g|^2. Noisy images cannot give A, nor hold it down. This is about what
``experiments/sky.py`` finds, and catalogues state it so that ``shear`` asks for the exact shear."""
ROWS = (
    ("n_eff per square arcmin", "n_eff", 1),
    ("n_eff / the start's", "n_eff_gain", 3),
    ("rms response / mean", "response_scatter", 2),
)
"""Of the table: each row's label, key and decimals."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SkyStages:
    config: SkyConfig
    seed: int
    runtime: Runtime
    logger: Logger | None

    @cached_property
    def _start_file(self) -> Path:
        return networks.estimator_of(self.config.start_from, "sky")

    @cached_property
    def _start(self) -> Model:
        return storage.read(self._start_file)

    @property
    def _start_networks(self) -> Sequence[Network]:
        start = self._start
        return start.folds.networks if start.folds else [start.network] * self.config.folds

    def peaks(self, output: Path) -> None:
        shards.write(self.runtime, self._start, self.config, self.seed, output)

    def learn(self, peaks: Path, output: Path) -> None:
        """The learned networks are used only if they surely gain over the starting one."""
        index, start = ShardIndex.read(peaks), self._start
        learned = [self._learn_fold(index, k, output.parent) for k in range(self.config.folds)]
        results = self._judge(index, learned)
        gain, error = (results["learned"][key] for key in ("n_eff_gain", "n_eff_gain_err"))
        results["learned"]["is_used"] = is_used = gain > 1 + judging.SURE * error
        estimator = start
        if is_used:
            pattern = shards.pattern_for(start, self.config)
            folds = Folds(replace(pattern, images={**pattern.images, **index.images}), learned)
            estimator = Model.of(start, folds=folds, cubic=max(USUAL_CUBIC, start.cubic or 0))
        text = json.dumps({"format": FIGURES_FORMAT, "estimators": results})
        self.runtime.once(files.write_text, output.with_name(FIGURES), text)
        self.runtime.once(storage.save, estimator, output)

    def _learn_fold(self, index: ShardIndex, fold: int, stage: Path) -> Network:
        folder, start, runtime = stage / f"fold-{fold}", self._start, self.runtime
        if not runtime.once((done := folder / "network.pt").exists):
            data = SkyData(index, fold, self.config.batch_size, self.seed, runtime.rank)
            network = networks.trainable(
                self._start_networks[fold], start.preparation, self._start_file
            )
            folder.mkdir(exist_ok=True)
            module = SkyModule(self.config, network, data)
            with full_precision():  # the loss takes differences that TF32 would swamp
                runtime.fit(module, data, folder, self.logger)
            runtime.once(
                storage.save, Model.of(start, network=module.kept.export(), folds=None), done
            )
        return storage.read(done).network

    def _judge(self, index: ShardIndex, learned: Sequence[Network]) -> dict[str, dict[str, Any]]:
        """On every blend, with the network that has neither learned from it nor stopped on it."""
        sums = torch.zeros(2, *judging.SUMS, dtype=torch.float64)
        paths = [path for shard in index.shards for path in shard.draws]
        for blends in map(SkyBlends.read, self.runtime.rank.share(paths)):
            for total, each in zip(sums, (self._start_networks, learned), strict=True):
                total += judging.out_of_fold(each, blends)
        before, after = self.runtime.total(sums)
        named = {"start": before, "learned": after}
        return {name: judging.figures(each, before, index.area) for name, each in named.items()}


def read_figures(estimator: Path) -> dict[str, dict[str, Any]]:
    """Of the ``sky`` stage that wrote this estimator."""
    document = json.loads((path := estimator.with_name(FIGURES)).read_text(encoding="utf-8"))
    files.check_format(path, document["format"], FIGURES_FORMAT)
    return document["estimators"]


def show(results: dict[str, dict[str, Any]], estimator: Path) -> list[list[str]]:
    """Print the table and the outcome. Gives the table's text."""
    table = [["", *results]] + [
        [label, *(f"{r[key]:.{n}f} ± {r[f'{key}_err']:.{n}f}" for r in results.values())]
        for label, key, n in ROWS
    ]
    print_table(table, "On galaxies that each network never saw. Errors are 1 sigma.")
    if results["learned"]["is_used"]:
        log.info("Estimator: %s\nIts cubic term is large, so use shear --exact.", estimator)
    else:
        log.warning(
            "There is no sure gain, so %s keeps the starting network. More images may give one.",
            estimator,
        )
    return table
