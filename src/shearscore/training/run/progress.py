"""One progress bar for each stage, with the time left in the whole stage."""

from typing import Any

from lightning import Callback, LightningModule, Trainer
from tqdm import tqdm

from shearscore.progress import progress_bar

SHOWN = ("shape_noise", "n_eff", "gain", "m", "rho", "slope")


class FitProgress(Callback):
    """Lightning's own bars start again each epoch, and so cannot say when training will end."""

    def __init__(self, name: str, epoch_batches: int, shown: bool) -> None:
        self.name, self.epoch_batches, self.shown = name, epoch_batches, shown
        self.bar: tqdm | None = None

    def on_train_batch_start(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        if self.bar is None:
            total = (trainer.max_epochs or 0) * self.epoch_batches
            done = trainer.current_epoch * self.epoch_batches
            self.bar = progress_bar(self.name, total, done, "batches", self.shown)

    def on_train_batch_end(self, *args: Any, **kwargs: Any) -> None:
        assert self.bar is not None
        self.bar.update()

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self.bar is not None:
            metrics = {key.split("/")[-1]: value for key, value in trainer.callback_metrics.items()}
            shown = {key: float(metrics[key]) for key in SHOWN if key in metrics}
            self.bar.set_postfix(shown, refresh=False)

    def on_train_end(self, *args: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    on_exception = on_train_end  # type: ignore[assignment]
