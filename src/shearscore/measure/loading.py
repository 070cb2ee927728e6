"""Estimators by name or by path."""

import hashlib
import json
import os
from pathlib import Path

import torch

from shearscore import files
from shearscore.errors import InputError
from shearscore.estimators import fpfs, storage
from shearscore.estimators.model import Model
from shearscore.estimators.storage import SHIPPED
from shearscore.measure.devices import usable_device
from shearscore.measure.estimator import Estimator


def load(source: str | os.PathLike[str], device: str | torch.device = "cpu") -> Estimator:
    """Load an estimator by its name, or a run's ``estimator.pt``.

    Args:
        source: ``"lsst-i"``, ``"lsst-field"``, ``"lsst-field-dense"``, ``"fpfs"``, ``"fpfs-field"``
            or a path. No code in a file is run. If it holds a network of your own, import that
            network's module first.
        device: Where it measures, such as ``"cuda"``.

    Returns:
        The estimator, ready to ``detect`` or ``measure``.

    Raises:
        ValueError: If the file is missing, is not an estimator, or is from a newer shearscore, and
            if there is no such device.
    """
    return _read(source).to(usable_device(device))


def _read(source: str | os.PathLike[str]) -> Estimator:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the estimator is {source!r}; give a name or a path")
    if source in fpfs.PRESETS:
        model = fpfs.PRESETS[str(source)]()
        return _named(model, str(source), json.dumps(storage.first_format(model)).encode())
    if source in SHIPPED:
        path = SHIPPED[name := str(source)]
    else:
        path = Path(source).expanduser()
        name = "/".join(path.resolve().parts[-2:])
    if not path.is_file():
        raise InputError(
            f"{str(source)!r} is neither a file nor the name of an estimator; give the path of an "
            f"estimator.pt, or one of: {', '.join([*SHIPPED, *fpfs.PRESETS])}"
        )
    return _named(storage.read(path), name, path.read_bytes())


def _named(model: Model, name: str, content: bytes) -> Estimator:
    estimator = Estimator.of(model)
    estimator.origin = {
        "estimator": files.printable(name),
        "sha256": hashlib.sha256(content).hexdigest(),
    }
    return estimator.requires_grad_(False).eval()
