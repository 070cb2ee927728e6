import json
import os
import re
import signal
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from support import ENTRY_POINT, free_port, kill_when, results, run_script, sweep, train
from wandb_log import read_runs

from shearscore.training.run import dashboard
from shearscore.training.run.stages import Stages

pytestmark = pytest.mark.slow

# The encoder needs no escnn, and few galaxies need few of GalSim's tables. Both take seconds.
ENCODER = ("experiment=[score,debug]", "population.size=10", "stages=direct")
ONE_STEP = (*ENCODER, "direct.n_galaxies=16", "direct.epochs=1")
FEW = "evaluate.n_galaxies=16"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    document = sweep(folder, "logger=offline", "sweep.n_trials=2", "sweep.retrains=1", FEW)
    return folder, document, {run.info.display_name: run for run in read_runs(folder)}


def test_each_training_and_trial_is_one_run_in_the_study_group(study):
    _, document, runs = study
    assert sorted(runs) == ["retrains/seed-1", "shared", "summary", "trials/0", "trials/1"]
    assert len({run.info.run_id for run in runs.values()}) == 5
    (group,) = {run.info.run_group for run in runs.values()}
    assert group.startswith("rdsm-") and {run.exit_code for run in runs.values()} == {0}
    for trial in document["trials"]:
        run = runs[f"trials/{trial['number']}"]
        assert run.config["score"]["learning_rate"] == trial["parameters"]["score.learning_rate"]
        assert run.history["trial/shape_noise"] == [trial["shape_noise"]]


def test_a_training_logs_its_progress_results_and_estimator(study):
    folder, _, runs = study
    run = runs["retrains/seed-1"]
    assert len(run.history["cnn_rdsm/shape_noise"]) == 2 and len(run.history["score/rho"]) == 4
    expected = results(folder / "retrains/seed-1")["d4cnn_rdsm"]["m1"]
    assert run.history["test/d4cnn_rdsm/m1"] == [expected] and "tables/results" in run.history
    (artifact,) = [each for each in run.of("artifact") if each.type == "model"]
    (entry,) = artifact.manifest.contents
    logged = Path(entry.local_path).read_bytes()
    assert logged == (folder / "retrains/seed-1/estimator.pt").read_bytes()


def test_every_metric_that_a_panel_names_is_logged(study, tmp_path):
    panels = [
        panel for section in dashboard.workspace("e", "p").sections for panel in section.panels
    ]
    named = set(re.findall(r"\w+(?:/\w+)+", repr(panels)))
    assert {"trial/abs_m", "figures/pareto", "test/fpfs/shape_noise", "score/slope"} < named
    runs = list(study[2].values())
    for model in ("encoder", "compact"):
        direct = ("experiment=[score,debug]", f"model={model}", "logger=offline")
        direct += ("direct.n_galaxies=32", "evaluate.n_galaxies=16")
        runs += read_runs(train(tmp_path / model, *direct))
    for recipe in ("field", "stamp"):
        on_sums = (f"experiment=[{recipe},debug]", "logger=offline", "population.size=300")
        runs += read_runs(train(tmp_path / recipe, *on_sums, "evaluate.n_galaxies=4"))
    of_sky = {f"sky/fold{k}/gain" for k in range(4)}  # which sky/test_sky_runs.py finds in its log
    assert named - {key for run in runs for key in run.history} == of_sky


def test_a_crashed_run_shows_as_failed(tmp_path, monkeypatch):
    monkeypatch.setattr(Stages, "cnn_fpfs", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        train(tmp_path, "logger=offline")
    assert [run.exit_code for run in read_runs(tmp_path)] == [1]


def test_a_terminated_run_shows_as_failed(tmp_path):
    arguments = ("train.py", *ENCODER, "direct.epochs=500", f"hydra.run.dir={tmp_path}")
    started = (tmp_path / "stages/direct/last.ckpt").exists
    assert kill_when(started, *arguments, sig=signal.SIGTERM, group=False) == 130
    assert [run.exit_code for run in read_runs(tmp_path)] == [1]


def test_multirun_gives_each_job_its_run(tmp_path):
    train(
        "unused",
        "--multirun",
        "seed=1,2",
        "logger=offline",
        f"hydra.sweep.dir={tmp_path}",
        *ONE_STEP,
    )
    runs = [run for job in "01" for run in read_runs(tmp_path / job)]
    assert [(run.config["seed"], run.exit_code) for run in runs] == [(1, 0), (2, 0)]


def isolated(folder, port, key):
    """An environment in which W&B knows only a server on this machine, and none of our settings."""
    names = {
        "HOME": str(folder),
        "WANDB_BASE_URL": f"http://127.0.0.1:{port}",
        "NO_PROXY": "127.0.0.1",
    }
    return os.environ | names | ({"WANDB_API_KEY": "0" * 40} if key else {})


@pytest.mark.parametrize("key", [False, True])
def test_online_goes_offline_with_no_key_or_no_server(tmp_path, key):
    arguments = (*ONE_STEP, "logger=online", f"hydra.run.dir={tmp_path / 'run'}")
    done = run_script("train.py", *arguments, env=isolated(tmp_path, free_port(), key))
    assert "W&B is offline" in done.stderr and ("no API key" in done.stderr) != key
    (offline,) = (tmp_path / "run/wandb").glob("offline-run-*")
    assert [run.exit_code for run in read_runs(offline)] == [0]


class MockServer(BaseHTTPRequestHandler):
    saved = []  # noqa: RUF012

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        data = {"viewer": {"id": "1", "entity": "team", "username": "user"}}
        if b"upsertView" in body:
            self.saved.append(json.loads(body)["variables"])
            data = {"upsertView": {"view": {"id": "1", "name": "nw-abc-v"}, "inserted": True}}
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps({"data": data}).encode())

    def log_message(self, *arguments):
        pass


def test_the_dashboard_command(tmp_path):
    def save(key):
        arguments = ("dashboard", "--entity", "team", "--project", "lensing")
        return run_script(
            ENTRY_POINT, *arguments, check=False, env=isolated(tmp_path, server.server_port, key)
        )

    with ThreadingHTTPServer(("127.0.0.1", 0), MockServer) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        refused, done = save(key=False), save(key=True)
        server.shutdown()
    assert refused.returncode == 1 and "wandb login" in refused.stderr
    assert "/team/lensing?nw=abc" in done.stdout, done.stderr
    (view,) = MockServer.saved
    assert (view["entityName"], view["projectName"]) == ("team", "lensing")
    assert "Pareto front" in view["spec"] and "Parameter Importance" in view["spec"]
