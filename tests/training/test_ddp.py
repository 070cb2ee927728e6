"""Real processes, over gloo on the loopback interface."""

import os
import shutil
import subprocess
import sys

import pytest
import torch
from support import ROOT, free_port, results, run_script
from wandb_log import read_runs

SCRIPT = "tests/training/first_gradients.py"
# No count here divides between two ranks, and the last step of an evaluation leaves one rank idle.
SETTINGS = (
    *("experiment=debug", "evaluate.n_galaxies=129", "catalog.n_galaxies=131"),
    *("cnn_fpfs.batch_size=15", "score.batch_size=33", "cnn_rdsm.batch_size=17"),
    *("validation.n_galaxies=5", "cnn_fpfs.n_galaxies=120"),
)
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}


def run(folder, *overrides):
    arguments = (*SETTINGS, f"hydra.run.dir={folder}", *overrides)
    return run_script(SCRIPT, *arguments, env=os.environ | LOOPBACK, cwd=folder.parent)


@pytest.fixture(scope="module")
def one(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one") / "run"
    run(folder, "logger=disabled")
    return folder


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two") / "run"
    return folder, run(folder, "trainer=ddp_cpu")


def assert_same_results(found, expected, tolerance):
    for name, result in results(expected).items():
        assert results(found)[name] == pytest.approx(result, rel=tolerance, abs=tolerance)


@pytest.mark.parametrize("stage", ["cnn_fpfs", "score", "cnn_rdsm"])
def test_two_ranks_give_the_gradients_of_one_on_the_joined_batch(one, two, stage):
    expected = torch.load(one / "stages" / stage / "gradients-0.pt")
    for rank in (0, 1):
        found = torch.load(two[0] / "stages" / stage / f"gradients-{rank}.pt")
        assert (found - expected).norm() < (1e-5 if stage == "cnn_fpfs" else 1e-2) * expected.norm()


def test_two_ranks_train_on_the_score_as_one_does(tmp_path):
    direct = (
        "experiment=[score,debug]",
        "direct.batch_size=15",
        "stages=direct",
        "logger=disabled",
    )
    run(tmp_path / "one", *direct)
    run(tmp_path / "two", *direct, "trainer=ddp_cpu")
    one, two = (tmp_path / name / "stages/direct" for name in ("one", "two"))
    expected, found = (torch.load(each / "gradients-0.pt") for each in (one, two))
    assert (found - expected).norm() < 1e-2 * expected.norm()
    expected, found = (torch.load(each / "last.ckpt")["state_dict"] for each in (one, two))
    torch.testing.assert_close(found["multipliers"], expected["multipliers"], rtol=0.05, atol=0.01)


def test_two_ranks_give_the_run_of_one(one, two):
    assert results(two[0])["d4cnn_rdsm"]["n_galaxies"] == 129
    assert_same_results(two[0], one, 1e-3)


def test_one_rank_writes_into_one_folder(two):
    folder, printed = two
    assert list(folder.parent.iterdir()) == [folder]
    assert printed.stdout.count("shape noise") == printed.stderr.count("Writing to") == 1
    assert len(read_runs(folder)) == 1


def test_two_torchrun_nodes_give_the_same_evaluation(one, tmp_path):
    folder = shutil.copytree(one, tmp_path / "run")
    shutil.rmtree(folder / "stages/evaluate")
    port = free_port()
    nodes = [
        subprocess.Popen(
            [
                *(
                    sys.executable,
                    "-m",
                    "torch.distributed.run",
                    "--nnodes=2",
                    f"--node-rank={node}",
                ),
                *("--master-addr=127.0.0.1", f"--master-port={port}", ROOT / "train.py", *SETTINGS),
                *("trainer=ddp_cpu", "trainer.devices=1", "trainer.num_nodes=2", "logger=disabled"),
                f"hydra.run.dir={folder}",
            ],
            env=os.environ | LOOPBACK,
        )
        for node in (0, 1)
    ]
    try:
        assert [node.wait(300) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.terminate()
    assert_same_results(folder, one, 1e-6)
