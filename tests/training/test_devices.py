"""With no GPU at hand, the meta device stands in: nothing may mix it with the CPU."""

import pytest
import torch
from lightning.fabric.utilities import move_data_to_device
from support import PREPARATION
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from shearscore.estimators.cnn import D4CNN, Architecture
from shearscore.estimators.encoder import Encoder, EncoderArchitecture
from shearscore.estimators.score import ScoreArchitecture, Scored
from shearscore.estimators.score_net import ScoreInputs
from shearscore.estimators.steerable import SteerableCNN
from shearscore.measure.estimator import Estimator
from shearscore.noise.correction import NoiseCorrection
from shearscore.simulate.batches import Simulator, Stream
from shearscore.simulate.loading import Batch, Job
from shearscore.training.config import CNNConfig, ScoreConfig
from shearscore.training.recipes.legacy_direct.module import DirectModule
from shearscore.training.recipes.legacy_direct.views import PairMaker
from shearscore.training.recipes.paper.cnn_module import CNNModule
from shearscore.training.recipes.paper.score_module import ScoreModule
from shearscore.training.recipes.paper.shapes import ShapeMeasurer

ARCHITECTURE = Architecture(1, 2, 1, True, 1.5)
CORRECTION = NoiseCorrection(0.2, True)
FIT = {"epochs": 1, "batch_size": 2, "learning_rate": 1, "weight_decay": 0, "schedule": "constant"}


class OneDevice(TorchDispatchMode):
    """Fails as CUDA would. The meta device by itself lets some mixed operations through."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        devices = {tensor.device.type for tensor in tensors if tensor.dim()}
        # CUDA accepts indices that are on the CPU, and escnn keeps some there.
        assert len(devices) < 2 or "index" in function.__name__, f"{function} mixes {devices}"
        return function(*args, **(kwargs or {}))


@pytest.fixture
def teacher():
    base = D4CNN(ARCHITECTURE, PREPARATION)
    scored = Scored(base, ScoreArchitecture(4, 1, 2, True), "measured", PREPARATION)
    return Estimator(scored, PREPARATION, CORRECTION)


@pytest.fixture
def simulator(population, survey):
    return Simulator(population, survey, 0, Stream.TEST)


def on_meta(content):
    return move_data_to_device(content, torch.device("meta"))


def test_the_check_can_fail():
    with OneDevice(), pytest.raises(AssertionError, match="mixes"):
        torch.ones(2, 2, device="meta") @ torch.ones(2, 2)


@pytest.mark.slow
def test_training_and_evaluating_the_cnn(teacher, simulator, monkeypatch):
    config = CNNConfig(**FIT, n_galaxies=2, noise_copies=2, accumulate=1)
    network = SteerableCNN(ARCHITECTURE, PREPARATION)
    module = CNNModule(
        "cnn_rdsm", config, Estimator(network, PREPARATION, CORRECTION), teacher, simulator.survey
    )
    # escnn compares its bases by value, which the meta device cannot do.
    basis = "escnn.nn.modules.basismanager.SingleBlockBasisExpansion"
    monkeypatch.setattr(f"{basis}.__eq__", lambda self, other: self is other)
    module.to("meta")
    monkeypatch.setattr(module, "batch_loss", torch.sum)
    stamps, pairs = simulator.unsheared(range(2), 2), simulator.shear_pairs(range(2), 0.02)
    with OneDevice():
        module.training_step(Batch(None, on_meta(stamps)), 0).backward()
        module.on_validation_epoch_start()
        module.validation_step(Batch(None, on_meta(pairs)), 0)
    assert all(parameter.grad.is_meta for parameter in network.parameters())
    # escnn shares its bases among networks, and moving one must not have moved them all.
    assert (
        SteerableCNN(ARCHITECTURE, PREPARATION)(torch.randn(2, 16, 16), torch.zeros(2, 2))
        .isfinite()
        .all()
    )


def test_the_direct_loss(simulator):
    network = Encoder(EncoderArchitecture(6, 4, 8, 1), PREPARATION)
    config = CNNConfig(**FIT, n_galaxies=2, noise_copies=2, accumulate=1)
    module = DirectModule(config, Estimator(network, PREPARATION, CORRECTION), simulator.survey)
    views = PairMaker(simulator, PREPARATION, CORRECTION, None, 2, 1, None)(Job(0, range(2)))
    module.to("meta")
    with OneDevice():
        sum(module.terms(on_meta(views))).sum().backward()
    assert all(parameter.grad.is_meta for parameter in network.parameters())


def test_the_catalogue(teacher, simulator):
    measurer = ShapeMeasurer(teacher, simulator.survey).to("meta")
    with OneDevice():
        rows = measurer(on_meta(simulator.unsheared(range(2), 0)))
    assert rows.is_meta and rows.shape == (2, 6, 3)


def test_the_score_loss(teacher):
    score = teacher.network.score
    options = {"sigma": 0.5, "noise_on": "both", "spin0": "measured", "case": 1}
    config = ScoreConfig(
        **FIT, **options, architecture=score.architecture, project_target=True, warmup_fraction=0.1
    )
    module = ScoreModule(config, score, 2).to("meta")
    shapes, noise = on_meta((ScoreInputs(torch.ones(2, 4), torch.ones(2, 4, 2)), torch.ones(2, 4)))
    with OneDevice():
        assert module.losses(shapes, noise, 0.5).is_meta
