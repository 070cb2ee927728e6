"""Real processes, over gloo on the loopback interface."""

import os
import shutil
import subprocess
import sys

import pytest
import torch
from first_gradients import save_gradients
from support import ROOT, batch_job, command, free_port, results, run_script, srun_task, train
from wandb_log import read_runs

from shearscore.training.module import FitModule

pytestmark = pytest.mark.slow

SCRIPT = "tests/first_gradients.py"
# No count here divides between two ranks, and the last step of an evaluation leaves one rank idle.
SETTINGS = (
    *("experiment=debug", "evaluate.n_galaxies=129", "catalog.n_galaxies=131"),
    *("cnn_fpfs.batch_size=15", "score.batch_size=33", "cnn_rdsm.batch_size=17"),
    *("validation.n_galaxies=5", "cnn_fpfs.n_galaxies=120"),
)
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}


def run(folder, *overrides, **variables):
    arguments = (*SETTINGS, f"hydra.run.dir={folder}", *overrides)
    return run_script(SCRIPT, *arguments, env=os.environ | LOOPBACK | variables, cwd=folder.parent)


def run_one_rank(folder, *overrides):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FitModule, "on_before_optimizer_step", save_gradients)
        return train(folder, *SETTINGS, *overrides)


def run_together(launches):
    """Each launch is a command and its variables."""
    processes = [
        subprocess.Popen(line, env=os.environ | LOOPBACK | variables)
        for line, variables in launches
    ]
    try:
        assert [process.wait(300) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.terminate()


@pytest.fixture(scope="module")
def one(tmp_path_factory):
    return run_one_rank(tmp_path_factory.mktemp("one") / "run")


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


@pytest.mark.parametrize("launch", ["in a job of one task", "as two tasks of srun"])
def test_two_ranks_under_slurm_train_on_the_score_as_one_does(tmp_path, launch):
    direct = ("experiment=[score,debug]", "stages=direct", "direct.batch_size=15")
    direct += ("population.size=20", "logger=disabled")
    run_one_rank(tmp_path / "one", *direct)
    if launch == "in a job of one task":
        run(tmp_path / "two", *direct, "trainer=ddp_cpu", **batch_job(1))
    else:
        folder, port = f"hydra.run.dir={tmp_path / 'two'}", {"MASTER_PORT": str(free_port())}
        line = command(SCRIPT, *SETTINGS, *direct, "trainer=ddp_cpu", folder)
        run_together((line, srun_task(number, "2") | port) for number in (0, 1))
    one, two = (tmp_path / name / "stages/direct" for name in ("one", "two"))
    expected, found = torch.load(one / "gradients-0.pt"), torch.load(two / "gradients-1.pt")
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


def test_two_torchrun_nodes_within_slurm_give_the_same_evaluation(one, tmp_path):
    folder = shutil.copytree(one, tmp_path / "run")
    shutil.rmtree(folder / "stages/evaluate")
    torchrun = (sys.executable, "-m", "torch.distributed.run", "--nnodes=2")
    address = ("--master-addr=127.0.0.1", f"--master-port={free_port()}")
    trainer = ("trainer=ddp_cpu", "trainer.devices=1", "trainer.num_nodes=2", "logger=disabled")
    script = (ROOT / "train.py", *SETTINGS, *trainer, f"hydra.run.dir={folder}")
    run_together(
        ([*torchrun, *address, f"--node-rank={node}", *script], srun_task(node, "1(x2)"))
        for node in (0, 1)
    )
    assert_same_results(folder, one, 1e-6)
