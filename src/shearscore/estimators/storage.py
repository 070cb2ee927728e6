"""Estimator files."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from shearscore import files
from shearscore.calibrate.preparation import Preparation
from shearscore.calibrate.trained_range import Range
from shearscore.errors import InputError
from shearscore.estimators import adaptive, cnn, encoder, fpfs, score  # noqa: F401  (each defines a kind of Network)
from shearscore.estimators.model import Model
from shearscore.estimators.network import Network
from shearscore.noise.correction import NoiseCorrection

FORMAT = 2
"""It adds the taper and the scales. An estimator that has neither is written as format 1."""
SHIPPED = {name: Path(__file__).with_name(f"{name}.pt") for name in ("lsst-i", "lsst-field")}


def read(path: Path) -> Model:
    """No code in the file is run."""
    saved = files.read_tensors(path, "estimator", FORMAT)
    try:
        preparation = Preparation(**saved["preparation"])
        with torch.random.fork_rng(devices=[]):  # loading must not move the user's random stream
            network = Network.build(saved["network"], preparation)
        network.load_state_dict(saved["weights"])
        correction = NoiseCorrection(**saved["noise_correction"])
        trained_range = Range(**saved["range"]) if saved.get("range") else None
        scales = tuple(map(float, saved.get("scales", ())))
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged, or needs a newer shearscore ({type(error).__name__}: "
            f"{str(error).splitlines()[0]}); upgrade, or write the file again"
        ) from error
    model = Model(network, preparation, correction, trained_range, scales)
    return model.requires_grad_(False).eval()


def save(model: Model, path: Path) -> None:
    saved = content(model)
    if model.preparation.tapered or model.scales:
        saved["preparation"] = asdict(model.preparation)
        files.write_tensors(path, "estimator", FORMAT, saved | {"scales": model.scales})
    else:
        files.write_tensors(path, "estimator", 1, saved)


def content(model: Model) -> dict[str, Any]:
    """What format 1 holds."""
    preparation = asdict(model.preparation)
    del preparation["tapered"]
    return {
        "network": model.network.describe(),
        "weights": {name: value.cpu() for name, value in model.network.state_dict().items()},
        "preparation": preparation,
        "noise_correction": asdict(model.correction),
        "range": model.trained_range and asdict(model.trained_range),
    }
