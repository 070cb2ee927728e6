"""A sweep's settings, checked before any work, and the config of each of its runs."""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from shearscore.errors import InputError
from shearscore.training import added_keys
from shearscore.training.config import Config, SampleSize, Section, StageName, parse
from shearscore.training.run.folder import RunFolder
from shearscore.training.run.inputs import (
    SHARED_SECTIONS,
    SKY_SECTIONS,
    Inputs,
    flatten,
    read_inputs,
)
from shearscore.training.sweep.space import Dimension, as_overrides, read_space
from shearscore.training.sweep.store import Store

SHARED_STAGES: tuple[StageName, ...] = ("cnn_fpfs", "catalog", "sample", "peaks")
"""Of these, a sweep runs those of its recipe once, for all trials."""
FIXED = {
    "population": "it would move test galaxies into the sweep",
    **dict.fromkeys(("trainer", "logger", "stages", "reuse", "sweep"), "it changes no result"),
}
"""Sections that cannot be swept, and why."""


class SweepConfig(Section):
    name: Annotated[str, Field(pattern=r"^[\w.-]{1,64}$")]
    n_trials: PositiveInt
    storage: str | None
    space: dict[str, Any]
    n_galaxies: SampleSize
    retrain_cnn: bool
    min_rho: Annotated[float, Field(ge=-1, le=1)]
    min_slope: float
    max_bias: PositiveFloat
    retrains: NonNegativeInt


class _Root(Section):
    sweep: SweepConfig


@dataclass(frozen=True)
class Plan:
    path: Path
    config: SweepConfig
    space: dict[str, Dimension]
    store: Store
    inputs: Inputs  # of the run that the trials vary
    compose: Callable[[Sequence[str]], dict[str, Any]]

    @classmethod
    def check(
        cls, values: dict[str, Any], compose: Callable[[Sequence[str]], dict[str, Any]], path: Path
    ) -> Self:
        config = parse(_Root, {"sweep": values.pop("sweep", None)}).sweep
        store = Store.of(config.storage, path)
        inputs = read_inputs(parse(Config, values))
        plan = cls(path, config, read_space(config.space), store, inputs, compose)
        plan._check_run()
        plan._check_space()
        plan.shared()  # which checks reuse
        return plan

    @cached_property
    def settings(self) -> dict[str, Any]:
        """All that a trial's result depends on. Every worker of a study must have the same."""
        if self.on_sums:
            space = {
                key: each.model_dump(exclude_defaults=True) for key, each in self.space.items()
            }
            return self.inputs.settings(self.judged_stage) | flatten(space, "sweep.space.")
        run = self.inputs.settings("evaluate" if self.config.retrain_cnn else "score")
        run.pop("evaluate.n_galaxies", None)  # a trial is judged on sweep.n_galaxies
        run["evaluate.shear"] = self.inputs.config.evaluate.shear
        own = self.config.model_dump(include={"n_galaxies", "retrain_cnn", "min_rho", "min_slope"})
        own["space"] = {
            key: each.model_dump(exclude_defaults=True) for key, each in self.space.items()
        }
        return added_keys.recorded(run | flatten(own, "sweep."))

    @property
    def on_sums(self) -> bool:
        """Whether trials are judged on a sample of peaks or stamps, and have no score net."""
        return self.on_sky or "sums" in self.inputs.config.chain

    @property
    def on_sky(self) -> bool:
        """Whether that sample is of survey images, which cannot give m."""
        return self.inputs.config.recipe == "sky"

    @property
    def judged_stage(self) -> StageName:
        """The last stage of a trial, whose estimator is measured."""
        if self.on_sums:
            return self.inputs.config.final_stage
        return "cnn_rdsm" if self.config.retrain_cnn else "score"

    def point(self, parameters: dict[str, Any]) -> Config:
        values = self.compose(as_overrides(parameters))
        del values["sweep"]
        return parse(Config, values)

    def shared(self) -> RunFolder:
        config = self.inputs.config
        return self._folder("shared", config, [s for s in config.chain if s in SHARED_STAGES])

    def trial(self, number: int, parameters: dict[str, Any]) -> RunFolder:
        config = self.point(parameters)
        stages = config.chain[: config.chain.index(self.judged_stage) + 1]
        return self._folder(f"trials/{number}", config, stages, self.path / "shared")

    def retrains(self, parameters: dict[str, Any]) -> list[RunFolder]:
        """Whole runs from seeds that no trial had."""
        config = self.point(parameters)
        seeds = [(config.seed + 1 + count) % 2**32 for count in range(self.config.retrains)]
        return [
            self._folder(
                f"retrains/seed-{seed}", config.model_copy(update={"seed": seed}), config.chain
            )
            for seed in seeds
        ]

    def tracked(self, config: Config, name: str) -> Config:
        """``config`` as a W&B run of this study's group."""
        digest = hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()
        group = config.logger.group or f"{self.config.name}-{digest[:6]}"
        logger = config.logger.model_copy(update={"group": group, "name": name})
        return config.model_copy(update={"logger": logger})

    def _folder(
        self, name: str, config: Config, stages: Sequence[StageName], *shared: Path
    ) -> RunFolder:
        config = self.tracked(config, name).model_copy(update={"stages": list(stages)})
        return RunFolder(self.path / name, read_inputs(config, known=self.inputs), shared)

    def _check_run(self) -> None:
        run = self.inputs.config
        if run.recipe == "direct":
            raise InputError(
                "a sweep searches the score net of the paper's recipe, or experiment=field, stamp "
                "or sky; to vary experiment=score, use train.py --multirun"
            )
        if self.on_sky and self.config.retrains:
            raise InputError(
                f"sweep.retrains is {self.config.retrains}, and the sky has no other galaxies to "
                "test a retrained estimator on; set it to 0"
            )
        if run.trainer.ranks > 1:
            raise InputError(
                f"the trainer has {run.trainer.ranks} ranks, and a sweep worker uses one device; "
                "start one worker for each device, with the same hydra.run.dir"
            )
        if (self.path / "stages").exists():
            raise InputError(f"{self.path} holds a training run; give the sweep its own folder")
        if set(run.stages) != set(run.chain):
            raise InputError(f"stages is {run.stages}; a sweep chooses its own, so leave it out")

    def _check_space(self) -> None:
        if not self.space:
            raise InputError("sweep.space is empty; give a key to sweep")
        needs_cnn = []  # settings whose effect shows only in a retrained CNN
        if self.inputs.config.score.spin0 == "intrinsic":
            needs_cnn.append("score.spin0=intrinsic")
        for key, dimension in self.space.items():
            section = key.partition(".")[0]
            if section in FIXED:
                raise InputError(f"{key} cannot be swept, since {FIXED[section]}; drop it")
            sections = SKY_SECTIONS if self.on_sky else (*SHARED_SECTIONS, "sample", "sums")
            if self.on_sums and section not in sections:
                raise InputError(
                    f"{key} plays no part in this recipe; drop it, or add sweep={self.judged_stage}"
                )
            # One bad value only fails its trial. A key for which every value is bad is a mistake.
            errors = []
            for value in dimension.extremes:
                try:
                    if self.point({key: value}).score.spin0 == "intrinsic" or section == "cnn_rdsm":
                        needs_cnn.append(f"{key}={value}")
                except InputError as error:
                    errors.append(error)
            if len(errors) == len(dimension.extremes):
                raise InputError(f"sweep.space.{key}: {errors[0]}")
        if needs_cnn and not self.config.retrain_cnn:
            raise InputError(
                f"{needs_cnn[0]} can only be judged on a retrained CNN; add sweep.retrain_cnn=true"
            )
