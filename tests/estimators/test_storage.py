import pathlib

import numpy as np
import pytest
import torch
from support import GALAXY, PREPARATION, draw, values

import shearscore
from shearscore.estimators import storage
from shearscore.estimators.cnn import D4CNN, Architecture
from shearscore.estimators.score import ScoreArchitecture, Scored
from shearscore.measure.estimator import Estimator
from shearscore.noise.correction import NoiseCorrection


@pytest.fixture
def saved(tmp_path):
    cnn = D4CNN(Architecture(1, 2, 1, True, 1.5), PREPARATION)
    network = Scored(cnn, ScoreArchitecture(8, 1, 2, True), "measured", PREPARATION)
    network.score.fit_normalisation(torch.randn(10, 4))
    estimator = Estimator(network, PREPARATION, NoiseCorrection(0.3, True))
    storage.save(estimator, tmp_path / "estimator.pt")
    return estimator, tmp_path / "estimator.pt"


def test_a_loaded_estimator_measures_the_same(saved):
    estimator, path = saved
    state = torch.get_rng_state()
    before, after = (
        values(each.measure(draw(GALAXY), draw(), pixel_scale=0.2, noise_sigma=0.6))
        for each in (estimator, shearscore.load(path))
    )
    np.testing.assert_allclose(after, before, rtol=1e-5, equal_nan=False)
    assert torch.equal(torch.get_rng_state(), state)


def test_the_file_holds_only_data(saved):
    content = torch.load(saved[1], weights_only=True)
    assert content["format"] == 1
    assert content["preparation"]["smoothing"] == PREPARATION.smoothing


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return pathlib.Path.touch, (self.path,)


def test_code_in_a_file_is_not_run(tmp_path):
    torch.save({"kind": Payload(tmp_path / "ran")}, tmp_path / "bad.pt")
    with pytest.raises(ValueError, match="not a shearscore estimator"):
        shearscore.load(tmp_path / "bad.pt")
    assert not (tmp_path / "ran").exists()


def edited(**changes):
    return lambda path: torch.save(torch.load(path) | changes, path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (edited(format=3), "format 3.*upgrade"),
        (edited(weights={}), "damaged"),
        (edited(network={"kind": "transformer", "settings": {}}), "transformer"),
        (lambda path: path.write_bytes(path.read_bytes()[:2000]), "cut short"),
        (lambda path: path.write_text("e1,e2"), "not a shearscore estimator"),
        (lambda path: path.unlink(), "neither a file nor the name.*fpfs"),
    ],
)
def test_a_bad_file_is_refused_in_one_line(saved, damage, message):
    damage(saved[1])
    with pytest.raises(ValueError, match=message) as error:
        shearscore.load(saved[1])
    assert "\n" not in str(error.value)


def test_a_format_1_file_still_means_what_it_meant():
    """A score net with measured inputs on a D4 CNN, and what it gave when it was written."""
    estimator = shearscore.load(pathlib.Path(__file__).parent / "format-1" / "estimator.pt")
    stamp = draw(GALAXY, offset=(0.3, -0.2))
    found = values(estimator.measure(stamp, draw(), pixel_scale=0.2, noise_sigma=0.6))[0]
    expected = [0.00314, -0.00075, -0.00458, 0.00114, 0.00410, 0.00540]
    np.testing.assert_allclose(found, expected, atol=2e-5)
