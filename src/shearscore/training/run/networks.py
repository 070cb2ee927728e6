"""Networks in the form that is trained, which for the CNN is not the form that is exported."""

import filecmp
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.errors import HydraException
from hydra.utils import instantiate

from shearscore import files
from shearscore.calibrate.preparation import Preparation
from shearscore.errors import InputError
from shearscore.estimators import storage
from shearscore.estimators.adaptive import AdaptiveEncoder
from shearscore.estimators.cnn import D4CNN
from shearscore.estimators.encoder import Encoder
from shearscore.estimators.model import Model
from shearscore.estimators.network import Network
from shearscore.training.config import Config, ModelConfig

FORMAT, KIND = 1, "trainable network"
ESTIMATOR, TRAINABLE = "estimator.pt", "trainable.pt"
"""A stage's output, and beside it the parameters from which training can go on."""


def _d4cnn(model: ModelConfig) -> Network:
    from shearscore.estimators.steerable import SteerableCNN  # escnn takes seconds to import

    return SteerableCNN(model.architecture, model.preparation)


NAMED: dict[str, Callable[[Any], Network]] = {
    "d4cnn": _d4cnn,
    "encoder": lambda model: Encoder(model.encoder, model.preparation),
    "adaptive": lambda model: AdaptiveEncoder(model.encoder, model.preparation, model.max_snr),
}
"""The names that ``model.network`` takes. A new network needs none: its config has a _target_."""


def build(config: Config, start: Path | None) -> Model:
    """The config's model, with fresh weights or with those of the estimator file ``start``."""
    model, preparation = config.model, config.model.preparation
    if isinstance(model.network, str):
        network = NAMED[model.network](model)
    else:
        network = _instantiated(model.network, preparation)
    if start is not None:
        load_weights(network, start)
    ceiling = model.ceiling if preparation.tapered else None
    return Model(
        network,
        preparation,
        config.calibration,
        gate=model.gate,
        ceiling=ceiling,
        cubic=model.cubic,
    )


def _instantiated(target: dict[str, Any], preparation: Preparation) -> Network:
    name = target["_target_"]
    try:
        make = instantiate(target, _partial_=True, _convert_="all")
    except HydraException as error:
        cause = str(error.__cause__ or error).splitlines()[0].rstrip(":")
        raise InputError(
            f"model.network._target_ is {name}, which cannot be found ({cause}); give "
            "module.Class, and install its package or put its folder on PYTHONPATH"
        ) from error
    if not (isinstance(make.func, type) and issubclass(make.func, Network)):
        raise InputError(
            f"model.network._target_ is {name}; give a subclass of shearscore.networks.Network"
        )
    try:
        return make(preparation=preparation)
    except TypeError as error:
        raise InputError(
            f"model.network: {name} cannot be made ({error}); it is given preparation, and the "
            "other keys of model.network"
        ) from error


def source_file(network: Network) -> Path | None:
    """That defines its class. A notebook's has none."""
    try:
        path = Path(inspect.getfile(type(network)))
    except (OSError, TypeError):
        return None
    return path if path.is_file() else None


def save(student: Model, output: Path) -> None:
    network = student.network
    content = {"network": network.describe(), "weights": network.state_dict()}
    files.write_tensors(output.with_name(TRAINABLE), KIND, FORMAT, content)
    storage.save(Model.of(student, network=network.export()), output)


def estimator_of(start: Path, stage: str) -> Path:
    """The file that a stage's ``start_from`` stands for: a shipped name, a run, or a file."""
    path = storage.SHIPPED.get(str(start), start.expanduser())
    if not (file := path / ESTIMATOR if path.is_dir() else path).is_file():
        raise InputError(
            f"{stage}.start_from is {start}, which holds no trained estimator; give a run's "
            f"folder, an {ESTIMATOR}, or one of: {', '.join(storage.SHIPPED)}"
        )
    return file


def trainable_of(estimator: Path) -> Path | None:
    """The trainable form of a stage's estimator, or of a run's, if that is still beside it."""
    folder = estimator.parent
    for path in (folder / TRAINABLE, *folder.glob(f"stages/*/{TRAINABLE}")):
        exported = path.with_name(ESTIMATOR)
        if path.is_file() and exported.is_file() and filecmp.cmp(exported, estimator, False):
            return path
    return None


def trainable(network: Network, preparation: Preparation, estimator: Path) -> Network:
    """A copy to train on, of a network that was read from the file ``estimator``."""
    if isinstance(network, D4CNN):
        from shearscore.estimators.steerable import SteerableCNN

        load_weights(steerable := SteerableCNN(network.architecture, preparation), estimator)
        return steerable
    fresh = Network.build(network.describe(), preparation)
    fresh.load_state_dict(network.state_dict())
    return fresh


def load_weights(network: Network, estimator: Path) -> None:
    """Give ``network``, which is in its trainable form, the weights of an estimator's file."""
    if path := trainable_of(estimator):
        saved = files.read_tensors(path, KIND, FORMAT)
        description, weights = saved["network"], saved["weights"]
    else:
        if (model := storage.read(estimator)).folds:
            raise InputError(
                f"{estimator} has a network for each fold of the sky, and no one set of weights; "
                "give the estimator that it started from"
            )
        exported = model.network
        description, weights = exported.describe(), exported.state_dict()
    if description != network.describe():
        raise InputError(
            f"{estimator} holds {description}, and the model is {network.describe()}; give the "
            "model settings of that run"
        )
    if weights.keys() != network.state_dict().keys():
        raise InputError(
            f"{estimator} holds its network as it was exported, which cannot be trained; give the "
            f"folder of its run, which has the {TRAINABLE}"
        )
    network.load_state_dict(weights)
