"""Whole runs that train on the sums of fields and of stamps."""

import os
import shutil

import pytest
import torch
from first_gradients import save_gradients
from support import results, run_script, sweep, train
from wandb_log import read_runs

import shearscore
from shearscore.training.module import FitModule
from shearscore.training.recipes.score.module import SumsModule

pytestmark = pytest.mark.slow

FIELD = ("experiment=[field,debug]", "population.size=300", "evaluate.n_galaxies=4")
TRAINING = "stages=[sample,sums]"


def weights(folder):
    return shearscore.load(folder / "estimator.pt").state_dict()


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FitModule, "on_before_optimizer_step", save_gradients)
        return train(tmp_path_factory.mktemp("field") / "run", *FIELD, "logger=offline")


def test_a_run_leaves_its_figures_its_report_and_its_log(field):
    found = results(field)
    assert list(found) == ["fpfs_field", "adaptive_score"]
    assert 15 < found["fpfs_field"]["n_eff"] < 60 and found["adaptive_score"]["m1_err"] > 0
    assert "An example field" in (field / "report.html").read_text()
    (run,) = read_runs(field)
    assert run.history["test/adaptive_score/n_eff"] == [found["adaptive_score"]["n_eff"]]
    assert len(run.history["sums/n_eff"]) == 2


def test_training_beats_fpfs_on_the_same_fields(tmp_path):
    size = ("sample.n_images=60", "sample.noise_copies=4", "sums.batch_size=64", "sums.epochs=3")
    size += ("evaluate.n_galaxies=150", "population.size=5000", "sums.learning_rate=2e-2")
    found = results(train(tmp_path, *FIELD, *size))["adaptive_score"]
    assert found["n_eff_gain"] > 1.05


def test_a_run_that_is_cut_in_each_stage_ends_as_an_unbroken_one(field, tmp_path, monkeypatch):
    def cut_in_the_second_epoch(module):
        if module.current_epoch:
            raise KeyboardInterrupt

    shutil.copytree(field / "stages/sample", sample := tmp_path / "stages/sample")
    for name in ("sample.json", "train-pairs-0000.pt"):
        (sample / name).unlink()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SumsModule, "on_train_epoch_start", cut_in_the_second_epoch)
        train(tmp_path, *FIELD, TRAINING)
    train(tmp_path, *FIELD, TRAINING)
    torch.testing.assert_close(weights(tmp_path), weights(field), rtol=0, atol=0)


def test_two_ranks_draw_the_sample_and_give_the_gradients_of_one(field, tmp_path):
    arguments = (
        *FIELD,
        TRAINING,
        "trainer=ddp_cpu",
        "logger=disabled",
        f"hydra.run.dir={tmp_path}",
    )
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if os.uname().sysname == "Linux" else "lo0"}
    run_script("tests/first_gradients.py", *arguments, env=os.environ | loopback)
    expected = torch.load(field / "stages/sums/gradients-0.pt")
    found = torch.load(tmp_path / "stages/sums/gradients-1.pt")
    assert (found - expected).norm() < 1e-2 * expected.norm()


def test_a_sweep_takes_the_highest_n_eff_under_its_limit(field, tmp_path):
    limits = ("sweep=sums", "sweep.n_trials=3", "sweep.retrains=0", "sweep.max_bias=10")
    found = sweep(tmp_path, *FIELD, *limits, f"reuse={field}")
    assert len({each["n_eff"] for each in found["trials"]}) == 3
    assert found["chosen"] == max(found["trials"], key=lambda each: each["n_eff"])["number"]
    assert not list(tmp_path.rglob("train-0000.pt"))
    with pytest.raises(ValueError, match=r"plays no part.*sweep=sums"):
        sweep(tmp_path / "other", *FIELD)


def test_the_cnn_trains_on_fields(tmp_path):
    folder = train(tmp_path, *FIELD, TRAINING, "model=compact", "sums.epochs=1")
    assert shearscore.load(folder / "estimator.pt").network.kind == "d4cnn"


@pytest.mark.parametrize(("experiment", "name"), [("field", "lsst-field"), ("stamp", "lsst-i")])
def test_each_shipped_recipe_gives_its_estimators_settings(tmp_path, experiment, name):
    small = (f"experiment=[lsst_{experiment},debug]", "population.size=300", "sample.side=320")
    trained = shearscore.load(train(tmp_path, *small, TRAINING, "sums.epochs=1") / "estimator.pt")
    for setting in ("trained_range", "preparation", "correction", "scales", "gate", "ceiling"):
        assert getattr(trained, setting) == getattr(shearscore.load(name), setting)


def test_training_starts_from_a_shipped_estimator(tmp_path):
    sizes = "model.encoder={order: 14, channels: 16, width: 96, blocks: 3}"
    still = ("sums.epochs=1", "sums.learning_rate=1e-9", "sums.start_from=lsst-field")
    with pytest.raises(ValueError, match="give the model settings of that run"):
        train(tmp_path, *FIELD, TRAINING, *still)
    trained = train(tmp_path, *FIELD, TRAINING, *still, sizes, "model.gate.snr_high=10")
    torch.testing.assert_close(weights(trained), shearscore.load("lsst-field").state_dict())
    assert shearscore.load(trained / "estimator.pt").gate.snr_high == 10


def test_a_users_own_survey_gets_the_scale_of_its_seeing(tmp_path):
    own = ("experiment=[stamp,debug]", "survey=des", "population.size=300", "evaluate.n_galaxies=8")
    assert list(results(train(tmp_path, *own))) == ["fpfs", "fpfs_same_eps", "adaptive_score"]
    trained = shearscore.load(tmp_path / "estimator.pt")
    assert (trained.preparation.smoothing, trained.scales) == (pytest.approx(0.52, abs=1e-3), ())


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (("experiment=stamp", "model=compact"), "needs a tapered model"),
        (("experiment=score", "model=adaptive"), "trained by experiment=stamp"),
        (("experiment=field", "model.preparation.tapered=false"), "needs a tapered preparation"),
        (("experiment=field", "sample.side=160"), "this survey needs"),
        (("experiment=field", "model=compact", "survey.psf.fwhm=2"), "too wide"),
    ],
)
def test_what_cannot_be_trained_is_refused_before_any_work(tmp_path, overrides, message):
    with pytest.raises(ValueError, match=message):
        train(tmp_path, *overrides, "population.size=300")
    assert not (tmp_path / "stages").exists()
