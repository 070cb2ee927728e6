"""Whole runs on images of nearly round galaxies, from which there is much to learn."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from astropy.io import fits
from field_images import SIGMA, good, noisy, observed, psf_image
from first_gradients import save_gradients
from support import results, run_script, sweep, train
from wandb_log import read_runs

import shearscore
from shearscore.catalog.doubts import stored_doubts
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import field_scene
from shearscore.training.module import FitModule
from shearscore.training.recipes.sky.module import SkyModule

pytestmark = pytest.mark.slow

START = shearscore.load("lsst-field")


def image(population, seed):
    galaxies = replace(population, axis_ratio=population.axis_ratio**0.1)
    return noisy(Rendering(field_scene(galaxies, (720, 720), seed), 0, 0, fast=True).image, seed)


def weights(folder):
    return shearscore.load(folder / "estimator.pt").state_dict()


@pytest.fixture(scope="module")
def sky(tmp_path_factory, population):
    """The overrides of a run."""
    folder = tmp_path_factory.mktemp("images")
    fits.writeto(folder / "psf.fits", psf_image())
    rows = ["image,psf,pixel_scale,noise_sigma,zero_point,stars"]
    for seed in range(5):
        fits.writeto(folder / f"{seed}.fits", image(population, seed))
        rows.append(f"{seed}.fits,psf.fits,0.2,{SIGMA},30,none")
    (folder / "images.csv").write_text("\n".join(rows))
    small = ("sky.folds=2", "sky.epochs=2", "sky.batch_size=64", "sky.held_out=0.2")
    return "experiment=sky", f"sky.images={folder / 'images.csv'}", *small, "population.size=300"


@pytest.fixture(scope="module")
def run(tmp_path_factory, sky):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FitModule, "on_before_optimizer_step", save_gradients)
        return train(tmp_path_factory.mktemp("sky") / "run", *sky, "logger=offline")


def test_the_gain_that_it_reports_is_found_on_new_images(run, population):
    found, learned = results(run)["learned"], shearscore.load(run / "estimator.pt")
    assert found["is_used"] and found["n_eff_gain"] > 1.1 and len(learned.folds.pattern.images) == 5
    torch.testing.assert_close(learned.network.state_dict(), START.network.state_dict())
    images = (image(population, seed) for seed in range(8, 16))
    fields = [observed(each, noise_sigma=SIGMA, stars=False) for each in images]

    def information(estimator):
        catalogs = [good(estimator.detect(each)) for each in fields]
        assert not any(map(stored_doubts, catalogs))
        return sum(1 / shearscore.mean_shear(each).cov.trace() for each in catalogs)

    assert information(learned) / information(START) == pytest.approx(found["n_eff_gain"], rel=0.2)
    (log,) = read_runs(run)
    assert log.history["test/learned/n_eff_gain"] == [found["n_eff_gain"]]
    assert len(log.history["sky/fold1/gain"]) == 2


def test_a_run_that_is_cut_in_each_stage_ends_as_an_unbroken_one(sky, run, tmp_path, monkeypatch):
    def cut_in_the_last_epoch(module):
        if module.current_epoch and module.label.endswith("1"):
            raise KeyboardInterrupt

    shutil.copytree(run / "stages/peaks", peaks := tmp_path / "stages/peaks")
    for path in (peaks / "peaks.json", *peaks.glob("3-*")):
        path.unlink()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SkyModule, "on_train_epoch_start", cut_in_the_last_epoch)
        train(tmp_path, *sky)
    torch.testing.assert_close(weights(train(tmp_path, *sky)), weights(run), rtol=0, atol=0)


def test_training_that_does_harm_stops_and_the_start_is_kept(sky, run, tmp_path, monkeypatch):
    epochs = []
    monkeypatch.setattr(SkyModule, "on_train_epoch_start", lambda _: epochs.append(None))
    harm = ("sky.epochs=6", "sky.schedule=constant", "sky.smoothness=1e4", "sky.learning_rate=0.1")
    found = results(train(tmp_path, *sky, *harm, f"reuse={run}"))["learned"]
    assert len(epochs) == 2 * 2 and not found["is_used"] and found["n_eff_gain"] == 1
    torch.testing.assert_close(weights(tmp_path), START.state_dict(), rtol=0, atol=0)
    assert not (tmp_path / "stages/peaks").exists()


def test_two_ranks_give_the_gradients_and_the_gain_of_one(sky, run, tmp_path):
    arguments = (*sky, "trainer=ddp_cpu", "logger=disabled", f"hydra.run.dir={tmp_path}")
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if os.uname().sysname == "Linux" else "lo0"}
    run_script("tests/first_gradients.py", *arguments, env=os.environ | loopback)
    expected = torch.load(run / "stages/sky/fold-1/gradients-0.pt")
    found = torch.load(tmp_path / "stages/sky/fold-1/gradients-1.pt")
    assert (found - expected).norm() < 1e-2 * expected.norm()
    gains = [results(each)["learned"]["n_eff_gain"] for each in (run, tmp_path)]
    np.testing.assert_allclose(*gains, rtol=0.03)


def test_a_sweep_takes_the_highest_n_eff(sky, run, tmp_path):
    brief = ("sweep.n_trials=2", "sweep.space.sky.epochs=null", "sky.epochs=1")
    found = sweep(tmp_path, *sky, *brief, f"reuse={run}")
    assert len({each["n_eff"] for each in found["trials"]}) == 2
    assert found["chosen"] == max(found["trials"], key=lambda each: each["n_eff"])["number"]
    assert (tmp_path / f"trials/{found['chosen']}/estimator.pt").exists()


def test_it_goes_on_from_its_own_estimator_in_the_same_folds(sky, run, tmp_path):
    with pytest.raises(ValueError, match=r"sky\.folds is 4, and .* has 2"):
        train(tmp_path, *sky, f"sky.start_from={run}", "sky.folds=4")
    train(tmp_path, *sky, f"sky.start_from={run}", "sky.epochs=1", "sky.learning_rate=1e-9")
    assert results(tmp_path)["start"]["n_eff"] == pytest.approx(results(run)["learned"]["n_eff"])
    torch.testing.assert_close(weights(tmp_path), weights(run))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sky.images=null", "give a manifest"),
        ("sky.start_from=fpfs-field", "holds no trained estimator.*lsst-field"),
        ("experiment=quick", "add experiment=sky"),
    ],
)
def test_what_cannot_be_learned_is_refused_before_any_work(sky, tmp_path, override, message):
    with pytest.raises(ValueError, match=message):
        train(tmp_path, *sky, override)
    assert not (tmp_path / "stages").exists()
