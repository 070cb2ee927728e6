"""Estimator files, and the estimators that have a name."""

import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from shearscore import files
from shearscore.calibrate.conditions import Range
from shearscore.calibrate.noise import NoiseCorrection
from shearscore.calibrate.preparation import Preparation
from shearscore.errors import InputError
from shearscore.estimators import cnn, encoder, fpfs, score  # noqa: F401  (each defines a kind of Network)
from shearscore.estimators.estimator import Estimator
from shearscore.estimators.network import Network

FORMAT = 1
SHIPPED = {"lsst-i": Path(__file__).with_name("lsst-i.pt")}


def load(source: str | os.PathLike[str]) -> Estimator:
    """Load ``"lsst-i"``, ``"fpfs"`` or a training run's ``estimator.pt``. No code in it is run.

    Raises:
        ValueError: If the file is missing, is not an estimator, or is from a newer shearscore.
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the estimator is {source!r}; give a name or a path")
    if source == "fpfs":
        estimator = fpfs.baseline()
        return _named(estimator, "fpfs", json.dumps(_content(estimator)).encode())
    if source in SHIPPED:
        path = SHIPPED[name := str(source)]
    else:
        path = Path(source).expanduser()
        name = "/".join(path.resolve().parts[-2:])
    if not path.is_file():
        raise InputError(
            f"{str(source)!r} is neither a file nor the name of an estimator; give the path of an "
            f"estimator.pt, or one of: {', '.join(SHIPPED)}, fpfs"
        )
    content = files.read_tensors(path, "estimator", FORMAT)
    try:
        preparation = Preparation(**content["preparation"])
        with torch.random.fork_rng(devices=[]):  # loading must not move the user's random stream
            network = Network.build(content["network"], preparation)
        network.load_state_dict(content["weights"])
        correction = NoiseCorrection(**content["noise_correction"])
        trained_range = Range(**content["range"]) if content.get("range") else None
    except (KeyError, TypeError, RuntimeError, InputError) as error:
        raise InputError(
            f"{path} is damaged, or needs a newer shearscore ({type(error).__name__}: "
            f"{str(error).splitlines()[0]}); upgrade, or write the file again"
        ) from error
    return _named(
        Estimator(network, preparation, correction, trained_range), name, path.read_bytes()
    )


def save(estimator: Estimator, path: Path) -> None:
    files.write_tensors(path, "estimator", FORMAT, _content(estimator))


def _content(estimator: Estimator) -> dict[str, Any]:
    return {
        "network": estimator.network.describe(),
        "weights": {name: value.cpu() for name, value in estimator.network.state_dict().items()},
        "preparation": asdict(estimator.preparation),
        "noise_correction": asdict(estimator.correction),
        "range": estimator.trained_range and asdict(estimator.trained_range),
    }


def _named(estimator: Estimator, name: str, content: bytes) -> Estimator:
    estimator.origin = {
        "estimator": files.printable(name),
        "sha256": hashlib.sha256(content).hexdigest(),
    }
    return estimator.requires_grad_(False).eval()
