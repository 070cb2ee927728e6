"""Which ranks each launcher's variables lead to. Nothing here connects: test_ddp.py does that."""

import os

import pytest
from lightning.fabric.utilities.rank_zero import rank_zero_only
from support import batch_job, srun_task, train

from shearscore.training.config import TrainerConfig
from shearscore.training.environment import variables
from shearscore.training.run import cluster

SALLOC = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job"}
BY_HAND = {"NODE_RANK": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "29500"}
OPEN_MPI = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}


def torchrun(total, per_node, rank=0):
    sizes = {"WORLD_SIZE": str(total), "LOCAL_WORLD_SIZE": str(per_node)}
    return sizes | {"TORCHELASTIC_RUN_ID": "a", "RANK": str(rank), "LOCAL_RANK": str(rank)}


def jsrun(total):
    job = {"LSB_JOBID": "7", "LSB_DJOB_RANKFILE": "ranks", "JSM_NAMESPACE_LOCAL_RANK": "0"}
    return job | {"JSM_NAMESPACE_SIZE": str(total)}


def environment(devices, nodes=1):
    rest = {"accelerator": "cpu", "workers": 0, "threads": 1, "progress": False}
    return cluster.environment_for(TrainerConfig(devices=devices, num_nodes=nodes, **rest))


@pytest.mark.parametrize(
    "given",
    [
        {},
        batch_job(1),
        batch_job(2),  # with no srun
        batch_job(8),
        SALLOC,
        srun_task(0, "1"),
        srun_task(0, "1") | {"SLURM_NTASKS": "8"},  # salloc's shell on a node
        {"SLURM_NTASKS": "1", "SLURM_PROCID": "0"},
        jsrun(1),
        {"OMPI_COMM_WORLD_SIZE": "1"},
    ],
)
def test_a_process_that_is_alone_starts_its_own_ranks(given):
    with variables(given):
        assert not environment(devices=2).creates_processes_externally


def test_so_does_a_command_typed_into_the_shell_of_a_step(monkeypatch):
    monkeypatch.setattr(os, "isatty", lambda descriptor: True)
    with variables(srun_task(0, "4") | {"SLURM_JOB_NAME": "bash"}):
        assert not environment(devices=2).creates_processes_externally


@pytest.mark.parametrize(
    ("given", "devices", "nodes"),
    [
        (srun_task(1, "2"), 2, 1),
        (srun_task(1, "2") | {"SLURM_JOB_NAME": "interactive"}, 2, 1),  # srun within salloc
        (srun_task(1, "2") | {"SLURM_NTASKS": "8", "SLURM_NTASKS_PER_NODE": "4"}, 2, 1),
        (srun_task(1, "4(x2)"), 4, 2),
        (srun_task(1, "1(x3)"), 1, 3),
        ({"SLURM_NTASKS": "2", "SLURM_PROCID": "1"}, 2, 1),
        (torchrun(4, 2, rank=1), 2, 2),
        (srun_task(0, "1(x2)") | torchrun(4, 2, rank=1), 2, 2),
        (batch_job(1) | torchrun(2, 2, rank=1), 2, 1),
    ],
)
def test_a_launchers_processes_are_the_ranks(monkeypatch, given, devices, nodes):
    monkeypatch.setattr(os, "isatty", lambda descriptor: False)
    with variables(given):
        found = environment(devices, nodes)
        found.validate_settings(devices, nodes)
        assert found.creates_processes_externally
        assert (found.global_rank(), found.world_size()) == (1, devices * nodes)


@pytest.mark.parametrize("given", [srun_task(1, "1(x2)") | {"SLURM_NODEID": "1"}, BY_HAND])
def test_one_process_on_each_node_starts_that_nodes_ranks(given):
    with variables(given | {"MASTER_PORT": "29500"}):
        found = environment(devices=4, nodes=2)
        assert not found.creates_processes_externally
        assert (found.node_rank(), found.main_address, found.main_port) == (1, "127.0.0.1", 29500)


@pytest.mark.parametrize(
    ("given", "devices", "nodes", "message"),
    [
        (srun_task(0, "3"), 2, 1, "srun started 3 processes, 3 on a node, .* asks for 2 ranks"),
        (srun_task(0, "2"), 4, 1, "have srun start 4 on each node"),
        (srun_task(0, "3,1"), 2, 2, "4 processes, 1 or 3 on a node"),
        (srun_task(0, "1(x2)"), 2, 1, "2 processes, 1 on a node"),
        (srun_task(0, "1"), 2, 2, "nothing has started this run on other nodes"),
        (batch_job(4) | {"MASTER_PORT": "29500"}, 2, 2, "put srun or torchrun before"),
        ({}, 1, 2, "NODE_RANK, MASTER_ADDR and MASTER_PORT"),
        (torchrun(1, 1), 2, 1, "torchrun started 1 process, "),
        (torchrun(4, 4), 2, 2, "torchrun started 4 processes, 4 on a node"),
        (srun_task(0, "2") | torchrun(3, 3), 2, 1, "torchrun started 3"),
        (jsrun(6), 2, 1, "jsrun started 6"),
        (OPEN_MPI, 4, 1, "mpirun started 2"),
        (srun_task(0, "1") | {"PMI_SIZE": "3", "MPI_LOCALNRANKS": "3"}, 2, 1, "mpiexec started 3"),
        ({"LOCAL_RANK": "0", "WORLD_SIZE": "1"}, 2, 1, "WORLD_SIZE is 1"),
    ],
)
def test_other_counts_are_refused(given, devices, nodes, message):
    with variables(given), pytest.raises(ValueError, match=message):
        environment(devices, nodes)


def test_mpi_needs_mpi4py(monkeypatch):
    monkeypatch.setattr(cluster.MPIEnvironment, "detect", lambda: False)
    with variables(OPEN_MPI), pytest.raises(ValueError, match="mpi4py"):
        environment(devices=2)


def test_one_rank_under_torchrun_is_refused_before_any_work(tmp_path):
    with variables(torchrun(2, 2)), pytest.raises(ValueError, match="the trainer has one rank"):
        train(tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_one_rank_in_each_of_several_tasks_is_a_run_of_its_own(monkeypatch, caplog):
    monkeypatch.setattr(rank_zero_only, "rank", 3)  # as Lightning reads it from SLURM_PROCID
    monkeypatch.setattr(cluster.log, "handlers", [caplog.handler])
    with variables(srun_task(3, "4")):
        cluster.check_one_rank()
        assert environment(devices=1).world_size() == 1
    assert "srun started 4 processes" in caplog.text
    assert rank_zero_only(lambda: "logged")() == "logged"
