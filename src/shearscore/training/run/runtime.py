"""Where work runs: the devices and ranks, and the resumable loop that trains."""

import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import torch
from lightning import Fabric, LightningDataModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from shearscore import files
from shearscore.errors import InputError
from shearscore.evaluate.accumulate import Team
from shearscore.simulate.loading import Rank
from shearscore.training.config import TrainerConfig
from shearscore.training.module import FitModule
from shearscore.training.run.cluster import environment_for
from shearscore.training.run.progress import FitProgress

log = logging.getLogger(__name__)


class Runtime(Team):
    def __init__(self, config: TrainerConfig) -> None:
        _quieten_lightning()
        if config.accelerator == "gpu" and torch.cuda.device_count() < config.devices:
            raise InputError(
                f"trainer.devices is {config.devices} and torch sees {torch.cuda.device_count()} "
                "GPUs; ask for fewer, or use trainer=cpu"
            )
        torch.set_num_threads(config.threads)
        self.config = config
        self._hardware: dict[str, Any] = {
            "accelerator": "cuda" if config.accelerator == "gpu" else "cpu",
            "devices": config.devices,
            "num_nodes": config.num_nodes,
            "strategy": "ddp" if config.ranks > 1 else "auto",
        }
        self._cluster = environment_for(config)
        self.fabric = Fabric(**self._hardware, plugins=[self._cluster])
        self.fabric.launch()
        rank = Rank(self.fabric.global_rank, self.fabric.world_size)
        super().__init__(config.workers, config.progress, rank, self.fabric.device)
        if not self.writes:
            logging.getLogger("shearscore").setLevel(logging.WARNING)

    def once(self, action: Callable[..., Any], *arguments: Any) -> Any:
        self.fabric.barrier()
        return self.fabric.broadcast(action(*arguments) if self.writes else None)

    def total(self, values: Tensor) -> Tensor:
        if self.rank.total == 1:
            return values
        return cast(Tensor, self.fabric.all_reduce(values, reduce_op="sum")).cpu()

    def to_device(self, content: Any) -> Any:
        return self.fabric.to_device(content)

    def fit(
        self, module: FitModule, data: LightningDataModule, folder: Path, logger: Logger | None
    ) -> None:
        """Train, with a checkpoint in ``folder`` after each epoch, from the last one there."""
        checkpoint = folder / "last.ckpt"
        resume = checkpoint if self.once(checkpoint.exists) else None
        if resume:
            log.info("%s: resuming from %s", module.label, checkpoint)
        trainer = Trainer(
            **self._hardware,
            max_epochs=module.fit.epochs,
            accumulate_grad_batches=module.accumulate,
            gradient_clip_val=1.0,
            logger=logger or False,
            log_every_n_steps=min(20, module.total_steps),
            callbacks=[
                ModelCheckpoint(
                    folder, "last", save_on_train_epoch_end=True, enable_version_counter=False
                ),
                FitProgress(module.label, module.epoch_batches, self.progress and self.writes),
            ],
            plugins=[_AtomicCheckpoints(), self._cluster],
            default_root_dir=folder,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
        )
        try:
            trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
        except SystemExit:  # how Lightning answers Ctrl-C
            raise KeyboardInterrupt from None
        module.cpu()


class _AtomicCheckpoints(TorchCheckpointIO):
    """Lightning copies a checkpoint in from the temporary folder, which a kill can cut short."""

    def save_checkpoint(self, checkpoint: dict, path: Any, storage_options: Any = None) -> None:
        with files.atomic(Path(path)) as scratch, scratch.open("wb") as stream:
            torch.save(checkpoint, stream)


def _quieten_lightning() -> None:
    """Its banners and tips would repeat for each stage, and none of these warnings applies."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for message in (
        ".*does not have many workers",
        ".*The dirpath has changed",
        ".*Checkpoint directory .* exists and is not empty",
        r".*module\(s\) in eval mode",
        ".*It is recommended to use .*sync_dist=True",
        ".*The number of training batches .* is smaller than the logging interval",
        r".*isinstance\(treespec, LeafSpec\)",
    ):
        warnings.filterwarnings("ignore", message=message)
