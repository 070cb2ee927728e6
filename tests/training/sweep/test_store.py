"""Database storage, against a real PostgreSQL server that the test starts on the loopback."""

import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from support import command, free_port, run_script

from shearscore.training.sweep import store
from shearscore.training.sweep.store import Store

pytestmark = pytest.mark.slow

SECRET = "hunter2secret"
PASSWORD = f"{SECRET}=,(1)"  # Hydra's own parser would reject this


@pytest.fixture(scope="module")
def port():
    found = [
        *Path("/usr/lib/postgresql").glob("*/bin/initdb"),
        *filter(None, [shutil.which("initdb")]),
    ]
    if not found:
        pytest.skip("PostgreSQL's server is not installed")
    tools, port = Path(found[0]).resolve().parent, free_port()
    user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL will not run as root
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        (home / "password").write_text(PASSWORD)
        if user:
            shutil.chown(home, user)

        def call(tool, *arguments):
            subprocess.run(
                [tools / tool, "-D", "data", *arguments], check=True, cwd=home, user=user
            )

        call("initdb", "-U", "shear", "--pwfile=password", "--auth=scram-sha-256", "--no-sync")
        call("pg_ctl", "start", "-w", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k {home}")
        yield port
        call("pg_ctl", "stop", "-m", "immediate")


def test_two_workers_share_a_study_and_the_password_goes_nowhere(port, tmp_path):
    arguments = command(
        *("sweep.py", "experiment=debug", "sweep.n_trials=6", f"hydra.run.dir={tmp_path}/run"),
        *("renderer=fourier", "evaluate.n_galaxies=16", "trainer.workers=0"),
        f"sweep.storage=postgresql://shear:{PASSWORD}@127.0.0.1:{port}/postgres",
    )
    logs = [tmp_path / f"worker-{number}.log" for number in (0, 1)]
    workers = []
    for path in logs:
        with path.open("w") as log:
            environment = os.environ | {"HOME": str(tmp_path)}
            workers.append(subprocess.Popen(arguments, stdout=log, stderr=log, env=environment))
    assert [worker.wait(500) for worker in workers] == [0, 0], [log.read_text() for log in logs]

    printed = [log.read_text() for log in logs]
    shares = [re.findall(r"trial (\d) \(\d/6\): shape noise", text) for text in printed]
    assert all(shares) and sorted(shares[0] + shares[1]) == list("012345")
    for name in ("shared", "retrains/seed-1", "retrains/seed-2"):
        assert "".join(printed).count(f"Writing to {tmp_path}/run/{name}") == 1
    document = json.loads((tmp_path / "run/sweep.json").read_text())
    assert len({str(trial["parameters"]) for trial in document["trials"]}) == 6
    assert document["retrain_seeds"] == [1, 2]

    written = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert any(path.suffix == ".wandb" for path in written)
    assert [path for path in written if SECRET.encode() in path.read_bytes()] == []
    assert "shear:***@127.0.0.1" in (tmp_path / "run/config.yaml").read_text()


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("postgresql://shear:{secret}@127.0.0.1:{port}/postgres", "authentication failed"),
        ("postgresql://shear@127.0.0.1:{port}/postgres?password={secret}", "authentication failed"),
        ("postgresql://shear:x@{secret}@127.0.0.1:{port}/postgres", "%40"),
        ("postgresql:/shear:{secret}@127.0.0.1:{port}/postgres", "neither a database URL"),
        ("nosuchdb://shear:{secret}@127.0.0.1:{port}/postgres", "nosuchdb"),
    ],
)
def test_errors_do_not_repeat_the_password(port, tmp_path, monkeypatch, url, message):
    monkeypatch.setattr(store, "ATTEMPTS", 1)
    with pytest.raises(ValueError, match=message) as error:
        Store.of(url.format(secret=SECRET, port=port), tmp_path).open()
    assert SECRET not in str(error.value)


def test_a_mistyped_key_does_not_repeat_it_either(tmp_path):
    url = f"postgresql://shear:{PASSWORD}@127.0.0.1/postgres"
    done = run_script("sweep.py", f"sweep.storge={url}", check=False, cwd=tmp_path)
    assert done.returncode == 1 and "storge" in done.stderr and SECRET not in done.stderr
