"""Whole debug runs."""

import json
import logging
import re
import shutil
import signal

import galsim
import numpy as np
import pytest
import torch
import yaml
from support import GALAXY, draw, kill_when, results, run_script, train

import shearscore
from shearscore.evaluate import accumulate
from shearscore.training import launch
from shearscore.training.run.stages import Stages

ESTIMATORS = ["fpfs", "d4cnn_fpfs", "d4cnn_rdsm"]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """A run as a user starts it, and what it printed."""
    folder = tmp_path_factory.mktemp("reference")
    return folder, run_script("train.py", "experiment=debug", f"hydra.run.dir={folder}")


@pytest.fixture
def copy(reference, tmp_path):
    return shutil.copytree(reference[0], tmp_path / "copy", ignore=shutil.ignore_patterns("wandb"))


def stages(folder):
    return sorted(path.name for path in (folder / "stages").iterdir())


def test_the_results(reference):
    folder, _ = reference
    document = json.loads((folder / "results.json").read_text())
    assert document["format"] == 1 and list(document["estimators"]) == ESTIMATORS
    for result in document["estimators"].values():
        assert result["n_galaxies"] == 128
        assert 0.22 < result["shape_noise"] < 0.4
        for key in ("m1", "m2", "m12", "m21", "c1", "c2"):
            assert 0 < result[f"{key}_err"] < 0.03 and abs(result[key]) < 4 * result[f"{key}_err"]
    assert yaml.safe_load((folder / "config.yaml").read_text())["survey"]["noise_sigma"] == 0.594


def test_what_the_user_sees(reference):
    folder, printed = reference
    for stage in ("cnn_fpfs", "catalog", "score", "cnn_rdsm", "evaluate"):
        assert re.search(rf"{stage} +100%.* left", printed.stderr)
    assert "Warning" not in printed.stderr
    figure = f"{results(folder)['d4cnn_rdsm']['shape_noise']:.4f} ± "
    page = (folder / "report.html").read_text()
    assert figure in printed.stdout and figure in page
    assert page.count('src="data:image/png') == page.count("src=") == 4 and "href=" not in page


def test_the_estimator_measures_a_ring(reference):
    ring = [GALAXY.rotate(angle * galsim.degrees) for angle in range(0, 180, 15)]
    images = [draw(galaxy.shear(g1=0.01, g2=-0.02)) for galaxy in ring]
    estimator = shearscore.load(reference[0] / "estimator.pt")
    catalog = estimator.measure(images, draw(), pixel_scale=0.2, noise_sigma=0)
    np.testing.assert_allclose(shearscore.mean_shear(catalog).g, [0.01, -0.02], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [0, 3])
def test_any_number_of_workers_gives_the_same_result(reference, tmp_path, workers):
    assert results(train(tmp_path, f"trainer.workers={workers}")) == results(reference[0])


@pytest.mark.slow
def test_a_killed_run_goes_on_from_its_checkpoint(reference, tmp_path):
    arguments = ("train.py", "experiment=debug", f"hydra.run.dir={tmp_path}")
    checkpoint = tmp_path / "stages/cnn_fpfs/last.ckpt"
    assert kill_when(checkpoint.exists, *arguments) == -signal.SIGKILL
    assert torch.load(checkpoint, weights_only=True)["epoch"] == 0
    printed = run_script(*arguments).stderr
    assert "cnn_fpfs: resuming" in printed and "| 16/32 batches" in printed
    assert results(tmp_path) == results(reference[0])


@pytest.mark.slow
def test_a_run_killed_after_its_last_epoch_keeps_the_trained_weights(reference, copy):
    shutil.rmtree(copy / "stages/evaluate")
    for path in copy.rglob("estimator.pt"):
        path.unlink()
    assert results(train(copy)) == results(reference[0])


@pytest.mark.slow
def test_an_interrupted_evaluation_goes_on(reference, copy, monkeypatch, caplog):
    shutil.rmtree(copy / "stages/evaluate")
    monkeypatch.setattr(accumulate, "SAVE_SECONDS", 0)
    write = accumulate.files.write_tensors

    def write_and_stop(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(accumulate.files, "write_tensors", write_and_stop)
        train(copy)
    with caplog.at_level(logging.INFO, "shearscore"):
        assert results(train(copy)) == results(reference[0])
    assert "evaluate: resuming after 64 galaxies" in caplog.text


@pytest.mark.slow
def test_a_changed_setting_reruns_only_what_depends_on_it(reference, copy, monkeypatch, caplog):
    before = results(reference[0])
    with caplog.at_level(logging.INFO, "shearscore"):
        after = results(train(copy, "score=measured"))
    assert "score.spin0: none -> measured" in caplog.text
    assert [name for name in stages(copy) if "-" in name] == ["cnn_rdsm-2", "evaluate-2", "score-2"]
    assert (
        after["d4cnn_fpfs"] == before["d4cnn_fpfs"] and after["d4cnn_rdsm"] != before["d4cnn_rdsm"]
    )
    assert results(copy / "superseded/run") == before

    for name in ("cnn_fpfs", "catalog", "score", "cnn_rdsm", "evaluate"):
        monkeypatch.delattr(Stages, name)
    assert results(train(copy)) == before


@pytest.mark.slow
def test_the_saved_config_describes_the_run(reference, tmp_path):
    saved = ["--config-dir", str(reference[0]), "--config-name", "config", "logger.mode=disabled"]
    launch.train([*saved, f"reuse={reference[0]}", f"hydra.run.dir={tmp_path}"])
    assert not (tmp_path / "stages").exists() and results(tmp_path) == results(reference[0])


@pytest.mark.slow
def test_a_stage_runs_alone_from_another_run(reference, tmp_path):
    train(tmp_path, f"reuse={reference[0]}", "stages=score", "score.sigma=0.3")
    assert stages(tmp_path) == ["score"]
    assert not (tmp_path / "results.json").exists() and not (tmp_path / "estimator.pt").exists()


def test_a_stage_will_not_run_on_stale_or_missing_outputs(copy, tmp_path):
    with pytest.raises(
        ValueError, match=r"cnn_fpfs stage was run with other settings \(seed: 0 -> 1\)"
    ):
        train(copy, "stages=[evaluate]", "seed=1")
    with pytest.raises(ValueError, match="no finished cnn_fpfs stage"):
        train(tmp_path / "empty", "stages=[evaluate]")
    assert (copy / "results.json").exists() and not (tmp_path / "empty").exists()


@pytest.mark.slow
def test_a_file_counts_by_its_content(tmp_path):
    def first_stage(name, image):
        np.save(tmp_path / name, image)
        psf = ["survey.psf.profile=image", f"survey.psf.path={tmp_path / name}"]
        return stages(train(tmp_path / "run", *psf, "stages=cnn_fpfs", "cnn_fpfs.n_galaxies=16"))

    assert first_stage("a.npy", draw()) == first_stage("moved.npy", draw()) == ["cnn_fpfs"]
    assert first_stage("a.npy", draw(GALAXY.dilate(0.2))) == ["cnn_fpfs", "cnn_fpfs-2"]


@pytest.mark.slow
def test_the_score_labels_lower_the_shape_noise(tmp_path):
    longer = [
        "renderer=fourier",
        *("model.architecture.fields=4", "cnn_fpfs.n_galaxies=1500", "cnn_rdsm.n_galaxies=1500"),
        *("catalog.n_galaxies=2000", "score.epochs=100", "score.batch_size=400"),
    ]
    found = results(train(tmp_path, *longer, "evaluate.n_galaxies=500"))
    first, second = found["d4cnn_fpfs"], found["d4cnn_rdsm"]
    assert second["n_eff_gain"] > max(1 + 3 * second["n_eff_gain_err"], 1.04 * first["n_eff_gain"])


@pytest.mark.slow
def test_divergence_names_the_learning_rate(tmp_path):
    with pytest.raises(ValueError, match="lower cnn_fpfs.learning_rate"):
        train(tmp_path, "cnn_fpfs.learning_rate=1e30")
    assert not list(tmp_path.rglob("*.ckpt"))


@pytest.mark.slow
def test_a_tiny_catsim_catalogue_runs_with_intrinsic_inputs(catsim_path, tmp_path):
    train(tmp_path, "population=catsim", f"population.path={catsim_path}", "score=intrinsic")
    result = results(tmp_path)["d4cnn_rdsm"]
    assert (result["n_galaxies"], result["n_distinct"]) == (128, 4)


@pytest.mark.slow
def test_the_paper_experiment_starts(tmp_path):
    small = ["cnn_fpfs.n_galaxies=2", "cnn_fpfs.batch_size=1", "cnn_fpfs.epochs=1"]
    train(tmp_path, "experiment=paper", "stages=cnn_fpfs", "validation.n_galaxies=2", *small)
    weights = torch.load(tmp_path / "stages/cnn_fpfs/trainable.pt", weights_only=True)["weights"]
    count = sum(value.numel() for name, value in weights.items() if name.endswith("weights"))
    assert count == pytest.approx(112_000, rel=0.1)
