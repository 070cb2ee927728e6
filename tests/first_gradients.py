"""``train.py``, but each stage saves the gradients of its first step beside its checkpoints."""

import sys
from pathlib import Path

import torch

from shearscore.cli import run
from shearscore.training.module import FitModule


def save_gradients(module, optimizer):
    if module.global_step == 0:
        gradients = [each.grad.flatten() for each in module.parameters() if each.grad is not None]
        folder = Path(module.trainer.default_root_dir)
        torch.save(torch.cat(gradients), folder / f"gradients-{module.global_rank}.pt")


if __name__ == "__main__":
    FitModule.on_before_optimizer_step = save_gradients
    run("train", sys.argv[1:])
