"""Networks in the form that is trained, which for the CNN is not the form that is exported."""

import filecmp
from pathlib import Path

from shearscore import files
from shearscore.errors import InputError
from shearscore.estimators import storage
from shearscore.estimators.adaptive import AdaptiveEncoder
from shearscore.estimators.encoder import Encoder
from shearscore.estimators.model import Model
from shearscore.estimators.network import Network
from shearscore.training.config import ModelConfig

FORMAT, KIND = 1, "trainable network"
TRAINABLE = "trainable.pt"
"""Beside a stage's estimator: the parameters from which training can go on."""


def build(model: ModelConfig, start: Path | None) -> Network:
    network: Network
    if model.network == "encoder":
        network = Encoder(model.encoder, model.preparation)
    elif model.max_snr is not None:
        network = AdaptiveEncoder(model.encoder, model.preparation, model.max_snr)
    else:
        from shearscore.estimators.steerable import SteerableCNN  # escnn takes seconds to import

        network = SteerableCNN(model.architecture, model.preparation)
    if start is not None:
        saved = files.read_tensors(start, KIND, FORMAT)
        if saved["network"] != network.describe():
            raise InputError(
                f"{start} holds {saved['network']}, and the model is {network.describe()}; give "
                "the model settings of that run"
            )
        network.load_state_dict(saved["weights"])
    return network


def save(student: Model, output: Path) -> None:
    network = student.network
    content = {"network": network.describe(), "weights": network.state_dict()}
    files.write_tensors(output.with_name(TRAINABLE), KIND, FORMAT, content)
    exported = Model(
        network.export(),
        student.preparation,
        student.correction,
        student.trained_range,
        student.scales,
    )
    storage.save(exported, output)


def weights_of(run: Path, stage: str) -> Path:
    """The trainable form of a run's ``estimator.pt``."""
    final = run.expanduser() / "estimator.pt"
    for path in final.parent.glob(f"stages/*/{TRAINABLE}"):
        exported = path.with_name(final.name)
        if final.is_file() and exported.is_file() and filecmp.cmp(exported, final, shallow=False):
            return path
    raise InputError(
        f"{stage}.start_from is {run}, which holds no trained estimator; give a run's folder"
    )
