"""Run folders and studies of format 1 are taken up as they are, and nothing in them looks stale."""

from pathlib import Path

import pytest
import released_inputs as released
from support import results, sweep, train

import shearscore


@pytest.fixture(autouse=True)
def copy(tmp_path, monkeypatch):
    released.unpack(tmp_path)
    monkeypatch.chdir(tmp_path)


def stage_files(folder):
    return {path: path.read_bytes() for path in folder.glob("stages/*/*")}


@pytest.mark.slow
@pytest.mark.parametrize("name", released.RUNS)
def test_a_finished_run_is_not_run_again(name):
    folder = Path(name)
    before = stage_files(folder)
    train(folder, *released.RUNS[name])
    assert stage_files(folder) == before
    assert (folder / "report.html").exists() and not (folder / "superseded").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "stage"), [("paper", "cnn_rdsm"), ("direct", "direct")])
def test_a_run_goes_on_from_its_checkpoint_to_the_same_figures(name, stage):
    folder, then = Path(name), results(Path(name))
    weights = shearscore.load(folder / "estimator.pt").network.state_dict()
    for path in (f"stages/{stage}/estimator.pt", "stages/evaluate/results.json"):
        (folder / path).unlink()
    now = results(train(folder, *released.RUNS[name]))
    for key, value in shearscore.load(folder / "estimator.pt").network.state_dict().items():
        assert value.allclose(weights[key], atol=1e-6), key
    for estimator, figures in then.items():
        for key in ("shape_noise", "response1", "m1_nonlinear", "m2_noise", "c1"):
            assert now[estimator][key] == pytest.approx(figures[key], rel=2e-3, abs=2e-4), key


@pytest.mark.slow
def test_a_study_takes_more_trials():
    before = stage_files(Path("study/shared"))
    sweep(Path("study"), *released.STUDY, "sweep.n_trials=3")
    assert stage_files(Path("study/shared")) == before
    assert [path.name for path in Path("study/trials").iterdir()] == ["2"]
