"""One W&B run for each training or trial. Nothing here prompts, or waits long for a network."""

import functools
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import wandb
from lightning.pytorch.loggers import WandbLogger
from matplotlib.figure import Figure

from shearscore.training.config import Config
from shearscore.training.environment import variables

CONNECT_SECONDS = 15.0
FINISH_SECONDS = 120.0

log = logging.getLogger(__name__)
_unreachable = False
"""Remembered, so that a sweep waits for a dead network once and not in each trial."""


@dataclass(frozen=True)
class Tracker:
    """Without a run, as when logging is disabled or on a later rank, this does nothing."""

    run: wandb.Run | None

    @property
    def logger(self) -> WandbLogger | None:
        return WandbLogger(experiment=self.run) if self.run else None

    def metrics(self, prefix: str, values: Mapping[str, Any]) -> None:
        if self.run:
            self.run.log({f"{prefix}/{key}": value for key, value in values.items()})

    def figures(self, figures: Mapping[str, Figure]) -> None:
        if self.run:
            self.metrics("figures", {name: wandb.Image(each) for name, each in figures.items()})

    def table(self, name: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        if self.run:
            self.metrics("tables", {name: wandb.Table(list(header), [list(row) for row in rows])})

    def results(self, name: str, cells: Sequence[Sequence[str]]) -> None:
        """A table of results as it is printed, whose first column has no heading."""
        (_, *estimators), *rows = cells
        self.table(name, ["figure", *estimators], rows)

    def estimator(self, path: Path) -> None:
        if self.run:
            artifact = wandb.Artifact(f"estimator-{self.run.id}", type="model")
            # A stage's output never changes, so W&B need not keep a copy of it until upload.
            artifact.add_file(str(path.resolve()), skip_cache=True, policy="immutable")
            self.run.log_artifact(artifact)


@contextmanager
def track(config: Config, folder: Path, job_type: str, writes: bool = True) -> Iterator[Tracker]:
    """Open a run if this rank ``writes``, and finish it as failed if the block raises."""
    if not writes or config.logger.mode == "disabled":
        yield Tracker(None)
        return
    # By default W&B stages tables in the home folder, from where another machine cannot sync them.
    environment = {"WANDB_DATA_DIR": str(folder.resolve() / "wandb")}
    if config.logger.mode == "offline":
        environment["WANDB_ERROR_REPORTING"] = "false"
    with variables(environment | dict(os.environ)):
        run = _start(config, folder, job_type)
        exit_code = 1
        try:
            yield Tracker(run)
            exit_code = 0
        finally:
            run.finish(exit_code)


def has_key() -> bool:
    return wandb.login(prompt=False, verify=False)


def _start(config: Config, folder: Path, job_type: str) -> wandb.Run:
    global _unreachable
    start = functools.partial(
        wandb.init,
        dir=folder,
        project=config.logger.project,
        entity=config.logger.entity,
        name=config.logger.name or folder.resolve().name,
        group=config.logger.group,
        job_type=job_type,
        config=config.model_dump(mode="json"),
        settings=wandb.Settings(
            silent=True, console="off", init_timeout=CONNECT_SECONDS, finish_timeout=FINISH_SECONDS
        ),
    )
    if config.logger.mode == "online" and not _unreachable:
        try:
            cause = "no API key; `wandb login` sets one"
            if has_key():
                return start(mode="online")
        except (wandb.Error, ValueError) as error:
            cause = str(error).splitlines()[0]
        _unreachable = True
        log.warning("W&B is offline (%s). `wandb sync` can upload this run later.", cause)
    return start(mode="offline")
