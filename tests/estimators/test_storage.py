import pathlib

import numpy as np
import pytest
import torch
from field_images import field_image, noisy, observed
from support import GALAXY, PREPARATION, ROOT, draw, values

import shearscore
from shearscore.detect.gate import Gate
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
    assert content["format"] == 3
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
        (edited(format=4), "format 4.*upgrade"),
        (edited(gate={"snr_low": 20.0}), "damaged.*snr_high"),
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


@pytest.mark.parametrize(
    ("source", "ceiling"),
    [
        ("lsst-field", 2.0),
        (ROOT / "tests/released/format-1/lsst-i.pt", None),
    ],
)
def test_an_older_file_keeps_the_gate_and_the_ceiling_of_its_release(source, ceiling):
    estimator = shearscore.load(source)
    assert (estimator.gate, estimator.ceiling) == (Gate(4, 14, 0.03, 0.75, 3), ceiling)


def test_the_presets_keep_the_hashes_by_which_surveys_are_resumed():
    assert shearscore.load("fpfs-field").origin["sha256"].startswith("bcc3f44fff2d4db7")


def test_a_file_holds_its_own_gate_ceiling_and_cubic_term(tmp_path, monkeypatch):
    shipped, gate = shearscore.load("lsst-field"), Gate(3, 40, 0.02, 1.2, 2)
    storage.save(Estimator.of(shipped, gate=gate, ceiling=0.05, cubic=12.0), tmp_path / "own.pt")
    own = shearscore.load(tmp_path / "own.pt")
    (row,) = own.measure(draw(GALAXY), draw(), pixel_scale=0.2, noise_sigma=0.6)
    assert np.hypot(row["e1"], row["e2"]) == pytest.approx(0.05, rel=1e-3)

    field = observed(noisy(field_image((120, 120), [(40, 45), (80, 70)])))
    usual, compiled = (each.detect(field, seed=0) for each in (shipped, own))
    assert compiled.meta["usual_cubic"] == 12 and "usual_cubic" not in usual.meta
    assert np.nansum(abs(compiled["e1"])) < 0.9 * abs(usual["e1"]).sum()
    monkeypatch.setattr("shearscore.compiled.jit.enabled", lambda: False)
    plain = own.detect(field, seed=0)
    np.testing.assert_allclose(values(compiled), values(plain), rtol=2e-3, atol=2e-3)
