"""Estimator files, and the estimators that have a name."""

import os
from dataclasses import asdict
from pathlib import Path

import torch

from shearscore import files
from shearscore.calibrate.noise import NoiseCorrection
from shearscore.calibrate.preparation import Preparation
from shearscore.errors import InputError
from shearscore.estimators import cnn, fpfs, score  # noqa: F401  (each defines a kind of Network)
from shearscore.estimators.estimator import Estimator
from shearscore.estimators.network import Network

FORMAT = 1
NAMED = {"fpfs": fpfs.baseline}


def load(source: str | os.PathLike[str]) -> Estimator:
    """Load ``"fpfs"``, or the ``estimator.pt`` of a training run. No code in the file is run.

    Raises:
        ValueError: If the file is missing, is not an estimator, or is from a newer shearscore.
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the estimator is {source!r}; give a name or a path")
    if isinstance(source, str) and source in NAMED:
        return NAMED[source]().eval()
    path = Path(source).expanduser()
    if not path.is_file():
        raise InputError(
            f"{str(source)!r} is neither a file nor the name of an estimator; give the path of an "
            f"estimator.pt, or one of: {', '.join(NAMED)}"
        )
    content = files.read_tensors(path, "estimator", FORMAT)
    try:
        preparation = Preparation(**content["preparation"])
        with torch.random.fork_rng(devices=[]):  # loading must not move the user's random stream
            network = Network.build(content["network"], preparation)
        network.load_state_dict(content["weights"])
        correction = NoiseCorrection(**content["noise_correction"])
    except (KeyError, TypeError, RuntimeError, InputError) as error:
        raise InputError(
            f"{path} is damaged, or needs a newer shearscore ({type(error).__name__}: "
            f"{str(error).splitlines()[0]}); upgrade, or write the file again"
        ) from error
    return Estimator(network, preparation, correction).requires_grad_(False).eval()


def save(estimator: Estimator, path: Path) -> None:
    content = {
        "network": estimator.network.describe(),
        "weights": {name: value.cpu() for name, value in estimator.network.state_dict().items()},
        "preparation": asdict(estimator.preparation),
        "noise_correction": asdict(estimator.correction),
    }
    files.write_tensors(path, "estimator", FORMAT, content)
