"""Estimator files."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from shearscore import files
from shearscore.calibrate.preparation import Preparation
from shearscore.calibrate.trained_range import Range
from shearscore.detect.gate import Gate
from shearscore.errors import InputError
from shearscore.estimators import adaptive, cnn, encoder, fpfs, kinds, score  # noqa: F401  (most define a kind)
from shearscore.estimators.folds import Folds, Pattern
from shearscore.estimators.model import Model
from shearscore.estimators.network import Network
from shearscore.noise.correction import NoiseCorrection

FORMAT = 3
"""Format 2 added the taper and the scales, and 3 the gate, ceiling, cubic term and folds."""
SHIPPED = {
    name: Path(__file__).with_name(f"{name}.pt")
    for name in ("lsst-i", "lsst-field", "lsst-field-dense")
}
FORMER_CEILING, FORMERLY_UNBOUNDED = 2.0, ("encoder", "adaptive encoder")
"""Before format 3, networks of these kinds had this ceiling if their preparation was tapered."""


def read(path: Path) -> Model:
    """No code in the file is run, and no module that it names is imported."""
    saved = files.read_tensors(path, "estimator", FORMAT)
    try:
        model = _model(saved if saved["format"] >= 3 else _implied(saved) | saved)
    except kinds.UnknownKind as error:
        raise InputError(f"{path}: {error}") from error
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged, or needs a newer shearscore ({type(error).__name__}: "
            f"{str(error).splitlines()[0]}); upgrade, or write the file again"
        ) from error
    return model.requires_grad_(False).eval()


def save(model: Model, path: Path) -> None:
    kinds.check_registered(model.network)
    added: dict[str, Any] = {
        "preparation": asdict(model.preparation),
        "scales": model.scales,
        "gate": asdict(model.gate),
        "ceiling": model.ceiling,
        "cubic": model.cubic,
    }
    if folds := model.folds:
        networks = [_stored(each) for each in folds.networks]
        added["folds"] = {"pattern": asdict(folds.pattern), "networks": networks}
    files.write_tensors(path, "estimator", FORMAT, first_format(model) | added)


def first_format(model: Model) -> dict[str, Any]:
    """What format 1 holds. A preset's hash is of this, and surveys are resumed by that hash."""
    preparation = asdict(model.preparation)
    del preparation["tapered"]
    return {
        **_stored(model.network),
        "preparation": preparation,
        "noise_correction": asdict(model.correction),
        "range": model.trained_range and asdict(model.trained_range),
    }


def _stored(network: Network) -> dict[str, Any]:
    weights = {name: value.cpu() for name, value in network.state_dict().items()}
    return {"network": network.describe(), "weights": weights}


def _implied(saved: dict[str, Any]) -> dict[str, Any]:
    """What a file of format 1 or 2 means by its silence."""
    tapered = Preparation(**saved["preparation"]).tapered
    ceiling = FORMER_CEILING if tapered and saved["network"]["kind"] in FORMERLY_UNBOUNDED else None
    return {"range": None, "scales": (), "gate": {}, "ceiling": ceiling, "cubic": None}


def _model(saved: dict[str, Any]) -> Model:
    preparation = Preparation(**saved["preparation"])

    def network(stored: dict[str, Any]) -> Network:
        with torch.random.fork_rng(devices=[]):  # loading must not move the user's random stream
            built = Network.build(stored["network"], preparation)
        built.load_state_dict(stored["weights"])
        return built

    if folds := saved.get("folds"):
        folds = Folds(Pattern(**folds["pattern"]), [network(each) for each in folds["networks"]])
    return Model(
        network(saved),
        preparation,
        NoiseCorrection(**saved["noise_correction"]),
        Range(**saved["range"]) if saved["range"] else None,
        tuple(map(float, saved["scales"])),
        Gate(**saved["gate"]),
        saved["ceiling"],
        saved["cubic"],
        folds,
    )
