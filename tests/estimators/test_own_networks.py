"""A user's network: the check of its symmetry, and how a file finds its class."""

import sys

import pytest
import torch
from support import PREPARATION, ROOT
from torch import nn

import shearscore
from shearscore.estimators import kinds, storage
from shearscore.estimators.adaptive import AdaptiveEncoder
from shearscore.estimators.cnn import D4CNN, Architecture
from shearscore.estimators.contract import check_network
from shearscore.estimators.model import Model
from shearscore.networks import ModeNetwork, Network, Shapelets
from shearscore.noise.correction import NoiseCorrection


@pytest.fixture(autouse=True)
def forgetful(monkeypatch):
    monkeypatch.setattr(kinds, "_CLASSES", dict(kinds._CLASSES))
    kinds._CLASSES.pop("weighted moments", None)
    monkeypatch.delitem(sys.modules, "weighted_moments", raising=False)
    monkeypatch.delenv(kinds.MODULES_VARIABLE, raising=False)
    monkeypatch.syspath_prepend(ROOT / "docs/own")
    yield
    sys.modules.pop("weighted_moments", None)


@pytest.fixture
def file(tmp_path):
    """Of a network whose module can be imported, and is not."""
    from weighted_moments import WeightedMoments

    model = Model(WeightedMoments(PREPARATION, 5), PREPARATION, NoiseCorrection(0.2, True))
    storage.save(model, tmp_path / "estimator.pt")
    del kinds._CLASSES["weighted moments"], sys.modules["weighted_moments"]
    return tmp_path / "estimator.pt"


@pytest.mark.parametrize("kind", ["weighted moments", "weighted_moments.WeightedMoments"])
def test_a_file_imports_nothing(file, kind):
    network = {"kind": kind, "settings": {"width": 5}, "_target_": "weighted_moments"}
    torch.save(torch.load(file) | {"network": network}, file)
    with pytest.raises(ValueError, match=r"not known; install.*SHEARSCORE_NETWORKS"):
        shearscore.load(file)
    assert "weighted_moments" not in sys.modules


def test_the_user_may_name_the_module(file, monkeypatch):
    monkeypatch.setenv(kinds.MODULES_VARIABLE, "weighted_moments.py")
    with pytest.raises(ValueError, match=r"cannot be imported.*without \.py"):
        shearscore.load(file)
    del kinds._CLASSES["weighted moments"], sys.modules["weighted_moments"]
    monkeypatch.setenv(kinds.MODULES_VARIABLE, "json, weighted_moments")
    assert shearscore.load(file).network.width == 5


def test_an_installed_package_may_offer_it(file, tmp_path, monkeypatch):
    (record := tmp_path / "own-1.0.dist-info").mkdir()
    (record / "METADATA").write_text("Name: own\nVersion: 1.0\n")
    offered = "weighted moments = weighted_moments:WeightedMoments\nother = not_to_be_imported"
    (record / "entry_points.txt").write_text(f"[shearscore.networks]\n{offered}\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert shearscore.load(file).network.width == 5


def test_no_class_takes_the_kind_of_another(tmp_path):
    with pytest.raises(ValueError, match=r"which is that of shearscore\.estimators\.encoder"):
        type("Mine", (Network,), {"kind": "encoder"})
    shipped = shearscore.load("lsst-field")
    shipped.network.__class__ = type("Mine", (AdaptiveEncoder,), {})
    with pytest.raises(ValueError, match="no kind of its own"):
        storage.save(shipped, tmp_path / "estimator.pt")


def of_modes(function, keeps_its_argument=True):
    class Mine(ModeNetwork):
        kind = "mine"

        def __init__(self, preparation, gain=1.0):
            super().__init__()
            self.shapelets = Shapelets(preparation, ("m00", "m22c", "m22s"))
            self.factor = nn.Parameter(torch.tensor(gain))
            if keeps_its_argument:
                self.gain = gain

        def of_modes(self, modes, noise_level, smoothing):
            return self.factor * function(modes[:, 1:] / 30)

    return Mine(PREPARATION)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda e: e + 0.1, "turned by 90 degrees"),
        (lambda e: e.flip(1) * torch.tensor([-1, 1]), "mirrored"),
        (torch.tanh, "turned by any angle"),
        (lambda e: e / e.std(), "depends on other rows"),
        (lambda e: e[:, 0], r"shape \(8,\)"),
    ],
)
def test_a_network_that_would_bias_the_shear_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        check_network(of_modes(function), PREPARATION)


def test_so_are_a_cnn_without_the_symmetry_and_one_that_cannot_be_loaded():
    with pytest.raises(ValueError, match="turned by 90 degrees"):
        check_network(D4CNN(Architecture(1, 1, 0, False, 1.5), PREPARATION), PREPARATION)
    with pytest.raises(ValueError, match=r"cannot be saved and loaded.*gain"):
        check_network(of_modes(torch.clone, keeps_its_argument=False), PREPARATION)


def test_sound_networks_pass():
    from shearscore.estimators.steerable import SteerableCNN

    shipped, square = shearscore.load("lsst-field").requires_grad_(), of_modes(torch.tanh)
    square.symmetry = "square"
    check_network(square, PREPARATION)
    check_network(shipped.network, shipped.preparation)
    check_network(SteerableCNN(Architecture(1, 1, 0, False, 1.5), PREPARATION), PREPARATION)
