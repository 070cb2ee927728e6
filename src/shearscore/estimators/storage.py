"""Estimator files."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from shearscore import files
from shearscore.calibrate.noise import NoiseCorrection
from shearscore.calibrate.preparation import Preparation
from shearscore.calibrate.trained_range import Range
from shearscore.errors import InputError
from shearscore.estimators import cnn, encoder, fpfs, score  # noqa: F401  (each defines a kind of Network)
from shearscore.estimators.model import Model
from shearscore.estimators.network import Network

FORMAT = 1
SHIPPED = {"lsst-i": Path(__file__).with_name("lsst-i.pt")}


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
    except (KeyError, TypeError, RuntimeError, InputError) as error:
        raise InputError(
            f"{path} is damaged, or needs a newer shearscore ({type(error).__name__}: "
            f"{str(error).splitlines()[0]}); upgrade, or write the file again"
        ) from error
    return Model(network, preparation, correction, trained_range).requires_grad_(False).eval()


def save(model: Model, path: Path) -> None:
    files.write_tensors(path, "estimator", FORMAT, content(model))


def content(model: Model) -> dict[str, Any]:
    return {
        "network": model.network.describe(),
        "weights": {name: value.cpu() for name, value in model.network.state_dict().items()},
        "preparation": asdict(model.preparation),
        "noise_correction": asdict(model.correction),
        "range": model.trained_range and asdict(model.trained_range),
    }
