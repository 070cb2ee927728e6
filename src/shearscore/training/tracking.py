"""One W&B run for each training run."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import wandb
from lightning.pytorch.loggers import WandbLogger

from shearscore.report.table import Results
from shearscore.training.config import Config


@dataclass(frozen=True)
class Tracker:
    logger: WandbLogger | None

    def results(self, results: Results) -> None:
        if self.logger is not None:
            self.logger.experiment.log(
                {
                    f"test/{name}/{key}": value
                    for name, result in results.items()
                    for key, value in result.items()
                }
            )


@contextmanager
def track(config: Config, folder: Path, writes: bool) -> Iterator[Tracker]:
    """Open a run if this rank ``writes``, and finish it as failed if the block raises."""
    settings = config.logger
    if not writes or settings.mode == "disabled":
        yield Tracker(None)
        return
    run = wandb.init(
        dir=folder,
        mode=settings.mode,
        project=settings.project,
        entity=settings.entity,
        name=settings.name or folder.resolve().name,
        group=settings.group,
        config=config.model_dump(mode="json"),
        settings=wandb.Settings(silent=True, console="off"),
    )
    run.define_metric("*", step_metric="trainer/global_step")
    exit_code = 1
    try:
        yield Tracker(WandbLogger(experiment=run))
        exit_code = 0
    finally:
        run.finish(exit_code)
