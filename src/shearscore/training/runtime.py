"""Where work runs: the devices and ranks, and the two resumable loops that stages are made of."""

import logging
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import torch
from lightning import Fabric, LightningDataModule, Trainer
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from numpy.typing import NDArray
from torch import Tensor

from shearscore import files
from shearscore.errors import InputError
from shearscore.progress import progress_bar
from shearscore.training.config import TrainerConfig
from shearscore.training.data import PAIR_BATCH, InOrder, Job, Rank, stream
from shearscore.training.module import FitModule
from shearscore.training.progress import FitProgress

PARTIAL_FORMAT = 1
SAVE_SECONDS = 10.0

log = logging.getLogger(__name__)


class Runtime:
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
        # A lone process, such as a sweep's worker, must not take SLURM's other tasks for its ranks.
        self._cluster: list[Any] = [] if config.ranks > 1 else [LightningEnvironment()]
        self.fabric = Fabric(**self._hardware, plugins=self._cluster)
        self.fabric.launch()
        self.rank = Rank(self.fabric.global_rank, self.fabric.world_size)
        if not self.writes:
            logging.getLogger("shearscore").setLevel(logging.WARNING)

    @property
    def writes(self) -> bool:
        """Whether this is the one rank that writes files and talks to the user."""
        return self.fabric.is_global_zero

    def once(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """Run ``action`` on the writing rank, while the others wait, and give all its result."""
        self.fabric.barrier()
        return self.fabric.broadcast(action(*arguments) if self.writes else None)

    def fit(
        self, module: FitModule, data: LightningDataModule, folder: Path, logger: Logger | None
    ) -> None:
        """Train, with a checkpoint in ``folder`` after each epoch, from the last one there."""
        checkpoint = folder / "last.ckpt"
        resume = checkpoint if self.once(checkpoint.exists) else None
        if resume:
            log.info("%s: resuming from %s", module.stage, checkpoint)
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
                FitProgress(module.stage, module.epoch_batches, self._shows_progress),
            ],
            plugins=[_AtomicCheckpoints(), *self._cluster],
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

    def accumulate(
        self,
        name: str,
        count: int,
        draw: Callable[[Job], Any],
        measure: Callable[[Any], Tensor],
        bins: Callable[[NDArray], NDArray],
        shape: tuple[int, ...],
        partial: Path | None,
    ) -> Tensor:
        """Draw and measure galaxies 0 to ``count``, and add each one's values into its bin.

        Args:
            measure: A batch from ``draw``, on this rank's device -> values (n, *shape[1:]).
            bins: Galaxies' numbers -> their rows of the result.
            shape: That of the result, which is float64 and the same on every rank.
            partial: Where the sums so far are kept, for a killed run to go on from.
        """
        sums, done = torch.zeros(shape, dtype=torch.float64), 0
        if partial and self.once(partial.exists):
            saved = files.read_tensors(partial, "partial sum", PARTIAL_FORMAT)
            sums, done = saved["sums"], saved["done"]
            log.info("%s: resuming after %d galaxies", name, done)
        batches = stream(
            draw, InOrder(range(done, count), PAIR_BATCH, self.rank), self.config.workers
        )
        saved_at = time.monotonic()
        with progress_bar(name, count, done, "galaxies", self._shows_progress) as bar:
            for numbers, content in batches:
                step = torch.arange(done, min(count, done + PAIR_BATCH * self.rank.total))
                # Each rank fills in its own galaxies, so all then add the same values in order.
                values = sums.new_zeros(len(step), *shape[1:])
                if content is not None:
                    values[numbers - done] = measure(self.fabric.to_device(content)).to(values)
                if self.rank.total > 1:
                    values = cast(Tensor, self.fabric.all_reduce(values, reduce_op="sum")).cpu()
                sums.index_add_(0, torch.from_numpy(bins(step.numpy())), values)
                done += len(step)
                bar.update(len(step))
                due = done == count or time.monotonic() - saved_at > SAVE_SECONDS
                if due and partial and self.writes:
                    state = {"sums": sums, "done": done}
                    files.write_tensors(partial, "partial sum", PARTIAL_FORMAT, state)
                    saved_at = time.monotonic()
        return sums

    @property
    def _shows_progress(self) -> bool:
        return self.config.progress and self.writes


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
