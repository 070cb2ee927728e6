"""Whole debug sweeps."""

import json
import shutil
import signal

import numpy as np
import optuna
import pytest
import yaml
from support import kill_when, results, run_script, sweep, train

from shearscore.simulate.batches import Simulator, Stream
from shearscore.training.run.stages import Stages

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return folder, sweep(folder)


@pytest.fixture
def short(reference, tmp_path):
    """A sweep without retrains, which takes its shared stages from the reference."""
    reuse = f"reuse={reference[0] / 'shared'}"
    return lambda *overrides: sweep(tmp_path, reuse, "sweep.retrains=0", *overrides)


def stages(folder):
    return sorted(path.name for path in folder.glob("stages/*"))


def test_trials_share_the_first_cnn_and_its_catalogue(reference):
    folder, document = reference
    assert stages(folder / "shared") == ["catalog", "cnn_fpfs"]
    assert [stages(folder / f"trials/{number}") for number in range(3)] == [["score"]] * 3
    assert len({trial["shape_noise"] for trial in document["trials"]}) == 3
    assert (folder / "pareto.png").read_bytes().startswith(b"\x89PNG")


def test_the_study_holds_the_objectives_and_constraints(reference):
    folder, document = reference
    study = optuna.load_study(study_name="rdsm", storage=f"sqlite:///{folder}/study.db")
    for stored, trial in zip(study.trials, document["trials"], strict=True):
        assert stored.values == [max(abs(trial["m1"]), abs(trial["m2"])), trial["shape_noise"]]
        assert stored.constraints == {"rho": 0.7 - trial["rho"], "slope": 0.99 - trial["slope"]}


def test_the_retrains_are_summarised(reference):
    folder, document = reference
    assert document["retrain_seeds"] == [1, 2]
    values = [results(folder / f"retrains/seed-{s}")["d4cnn_rdsm"]["shape_noise"] for s in (1, 2)]
    summary = document["estimators"]["d4cnn_rdsm"]
    assert summary["shape_noise"] == pytest.approx(np.mean(values))
    assert summary["shape_noise_spread"] == pytest.approx(abs(values[0] - values[1]) / 2**0.5)
    assert summary["shape_noise_spread"] > 0


def test_train_takes_the_chosen_config(reference, tmp_path):
    folder, document = reference
    retrain = folder / "retrains/seed-1"
    train(tmp_path, "--config-dir", str(folder), "experiment=chosen", "seed=1", f"reuse={retrain}")
    assert stages(tmp_path) == [] and results(tmp_path) == results(retrain)
    chosen = document["trials"][document["chosen"]]["parameters"]["score.weight_decay"]
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["score"]["weight_decay"] == chosen


def test_a_finished_sweep_does_nothing_again(reference, tmp_path, monkeypatch):
    folder = shutil.copytree(reference[0], tmp_path / "moved")
    monkeypatch.delattr(Stages, "__init__")
    assert sweep(folder) == reference[1]


def test_a_killed_sweep_loses_and_repeats_nothing(reference, tmp_path):
    arguments = (
        *("sweep.py", "experiment=debug", "logger=disabled", "sweep.retrains=0"),
        *(f"reuse={reference[0] / 'shared'}", f"hydra.run.dir={tmp_path}"),
    )
    assert kill_when((tmp_path / "trials/1/stages").exists, *arguments) == -signal.SIGKILL
    printed = run_script(*arguments).stderr
    assert "trial 0" not in printed and "trial 1: its worker is gone" in printed
    assert json.loads((tmp_path / "sweep.json").read_text())["trials"] == reference[1]["trials"]


def test_no_trial_draws_a_test_galaxy(short, monkeypatch):
    streams, rows = set(), Simulator.rows
    monkeypatch.setattr(
        Simulator,
        "rows",
        lambda self, numbers: (
            streams.add((self.stream, len(self.population))) or rows(self, numbers)
        ),
    )
    short("sweep.n_trials=1")
    assert streams == {(Stream.VALIDATION, 3700)}


def test_bad_trials_do_not_end_the_study(short):
    space = [
        "+sweep.space.score.learning_rate={choices:[1e30,1e-3]}",
        "+sweep.space.score.case={choices:[1,3]}",
    ]
    trials = short("sweep.n_trials=10", *space)["trials"]
    errors = " ".join(str(trial["error"]) for trial in trials)
    assert (
        len(trials) == 10
        and "diverged" in errors
        and "score.case is 3" in errors
        and "None" in errors
    )
    assert not any(trial["feasible"] for trial in trials if trial["error"])


def test_no_qualifying_trial_is_a_result(short, tmp_path, capsys):
    assert short("sweep.n_trials=2")["chosen"] is not None
    document = short("sweep.n_trials=2", "sweep.max_bias=1e-9", "sweep.retrains=2")
    assert document["chosen"] is None and document["estimators"] == {}
    printed = capsys.readouterr().out
    assert "No trial qualifies" in printed and f"Nearest: trial {document['nearest']}" in printed
    assert not (tmp_path / "experiment/chosen.yaml").exists()


def test_any_key_can_be_swept_and_the_cnn_retrained(short, tmp_path):
    space = [
        "+sweep.space.cnn_rdsm.noise_copies={low:2,high:3}",
        "+sweep.space.catalog.n_galaxies={choices:[99]}",
    ]
    (trial,) = short("sweep.n_trials=1", "sweep.retrain_cnn=true", "score=intrinsic", *space)[
        "trials"
    ]
    assert trial["error"] is None and stages(tmp_path / "trials/0") == [
        "catalog",
        "cnn_rdsm",
        "score",
    ]
    record = json.loads((tmp_path / "trials/0/stages/cnn_rdsm/stage.json").read_text())["settings"]
    assert {key: record[key] for key in trial["parameters"]} == trial["parameters"]


def test_a_study_refuses_other_settings(reference):
    with pytest.raises(ValueError, match="score.epochs: 4 -> 5"):
        sweep(reference[0], "score.epochs=5")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sweep.n_trials=0", "sweep.n_trials is 0"),
        ("+sweep.space.score.sigmaa={choices:[1]}", "score.sigmaa is not a setting"),
        ("sweep.space.score.epochs={choices:[1]}", r"write \+ before it"),
        ("sweep.space.score.sigma=0.4", "is 0.4; give"),
        ("sweep.space.score.learning_rate.low=0", "low > 0 with log"),
        ("+sweep.space.score.epochs={low:0.5,high:2.5}", "score.epochs is 0.5"),
        ("+sweep.space.population.seed={choices:[1,2]}", "test galaxies"),
        ("+sweep.space.cnn_rdsm.epochs={choices:[1,2]}", "sweep.retrain_cnn=true"),
        ("score=intrinsic", "sweep.retrain_cnn=true"),
        ("~sweep.space.score", "empty"),
        ("trainer=ddp_cpu", "one worker for each device"),
        ("sweep.storage=study.db", "neither a database URL nor a journal"),
        ("sweep.storage=sqlite:////absent/folder/study.db", "cannot open the study"),
    ],
)
def test_bad_input_fails_in_one_line_before_any_work(tmp_path, override, message):
    with pytest.raises(ValueError, match=message) as error:
        sweep(tmp_path, override)
    assert "\n" not in str(error.value) and not (tmp_path / "shared").exists()
