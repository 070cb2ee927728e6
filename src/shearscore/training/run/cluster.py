"""Who starts the ranks of a run: a launcher such as srun or torchrun, or the run itself.

Left to itself, Lightning takes SLURM's count of tasks for the count of ranks, whatever was asked
for and whether or not srun has started them. Here a run gets the ranks of its config, or an error.
"""

import logging
import os
import re
from collections.abc import Callable
from typing import NamedTuple

from lightning.fabric.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    LSFEnvironment,
    MPIEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from shearscore.errors import InputError
from shearscore.training.config import TrainerConfig
from shearscore.training.environment import variables

log = logging.getLogger(__name__)


class Launcher(NamedTuple):
    """The program that started this process, and perhaps others like it."""

    name: str
    processes: int  # on all nodes together
    per_node: list[int]  # on each of the nodes that it tells us of
    environment: Callable[[], ClusterEnvironment]


def environment_for(trainer: TrainerConfig) -> ClusterEnvironment:
    """The environment in which Lightning runs just ``trainer.ranks`` ranks."""
    if trainer.ranks == 1:
        return _alone()
    launcher = _launcher()
    if launcher is None and MPIEnvironment.detect():  # last, since to ask MPI is to start it
        launcher = Launcher("MPI", MPIEnvironment().world_size(), [], _mpi)
    if launcher is None:
        return _own_ranks(trainer)
    if launcher.processes == trainer.ranks and set(launcher.per_node) <= {trainer.devices}:
        environment = launcher.environment()
        if environment.global_rank() == 0:
            log.info("Joining the %d ranks that %s started", trainer.ranks, launcher.name)
        return environment
    if launcher.name == "srun" and launcher.per_node == [1] * trainer.num_nodes:
        # Each node's one task starts the ranks of that node.
        slurm = launcher.environment()
        os.environ["NODE_RANK"] = str(slurm.node_rank())
        os.environ["MASTER_ADDR"] = slurm.main_address
        os.environ["MASTER_PORT"] = str(slurm.main_port)
        return _own_ranks(trainer)
    spread = " or ".join(map(str, sorted(set(launcher.per_node))))
    raise InputError(
        f"{_started(launcher)}{f', {spread} on a node' if spread else ''}, and {_asked(trainer)}; "
        f"have {launcher.name} start {trainer.devices} on each node, or change those two settings"
    )


def check_one_rank() -> None:
    """For a training run of one rank, which a launcher may have started several times over."""
    launcher = _launcher()
    if launcher is None or launcher.processes == 1:
        return
    problem = f"{_started(launcher)}, and the trainer has one rank"
    remedy = "to train together, set trainer.devices and trainer.num_nodes to match"
    if launcher.name == "torchrun":
        raise InputError(f"{problem}; {remedy}")
    # The other launchers also serve to start separate runs side by side.
    log.warning("%s, so each is a run of its own; %s", problem, remedy)


def _alone() -> ClusterEnvironment:
    """A lone process, such as a sweep's worker, is rank 0 whatever a launcher calls it."""
    environment = LightningEnvironment()
    environment.set_global_rank(0)  # or Lightning would keep it from logging
    return environment


def _own_ranks(trainer: TrainerConfig) -> ClusterEnvironment:
    """Lightning starts this node's other ranks, unless LOCAL_RANK says that they are running."""
    has_node_rank = "NODE_RANK" in os.environ or "GROUP_RANK" in os.environ
    if trainer.num_nodes > 1 and not (has_node_rank and "MASTER_PORT" in os.environ):
        raise InputError(
            f"trainer.num_nodes is {trainer.num_nodes}, and nothing has started this run on other "
            "nodes; put srun or torchrun before the command, or start it on each node with "
            "NODE_RANK, MASTER_ADDR and MASTER_PORT set"
        )
    if "LOCAL_RANK" in os.environ and (size := _count("WORLD_SIZE")) not in (0, trainer.ranks):
        raise InputError(
            f"LOCAL_RANK is set, WORLD_SIZE is {size}, and {_asked(trainer)}; unset both "
            "variables, or change those two settings"
        )
    return LightningEnvironment()


def _launcher() -> Launcher | None:
    """The innermost launcher. One that started only this process leaves the ranks to the run,
    unless it is torchrun, whose whole job is to start them."""
    if TorchElasticEnvironment.detect():
        per_node = _counts("LOCAL_WORLD_SIZE")
        return Launcher("torchrun", _count("WORLD_SIZE"), per_node, TorchElasticEnvironment)
    if LSFEnvironment.detect():
        per_node = _counts("JSM_NAMESPACE_LOCAL_SIZE")
        found = Launcher("jsrun", _count("JSM_NAMESPACE_SIZE"), per_node, LSFEnvironment)
    elif size := _count("OMPI_COMM_WORLD_SIZE"):
        found = Launcher("mpirun", size, _counts("OMPI_COMM_WORLD_LOCAL_SIZE"), _mpi)
    elif per_node := _counts("MPI_LOCALNRANKS"):  # MPICH. srun may set PMI_SIZE too, but not this
        found = Launcher("mpiexec", _count("PMI_SIZE"), per_node, _mpi)
    elif "SLURM_PROCID" in os.environ:
        found = _srun()
    else:
        return None
    return found if found.processes > 1 else None


def _srun() -> Launcher:
    """SLURM_NTASKS counts the tasks that a job may start. Only those of a step have started."""
    in_step = "SLURM_STEP_NUM_TASKS" in os.environ
    in_batch_script = os.environ.get("ENVIRONMENT") == "BATCH" and not in_step
    # A command typed into `srun --pty bash` runs once, however many tasks the step has.
    typed = os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive") and os.isatty(0)
    if in_batch_script or typed:
        return Launcher("srun", 1, [1], _slurm)
    if not in_step:  # a container may pass on only the variables that Lightning reads
        return Launcher("srun", _count("SLURM_NTASKS"), _counts("SLURM_NTASKS_PER_NODE"), _slurm)
    # "2(x3),1" is two tasks on each of three nodes, and one on a fourth.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    per_node = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    return Launcher("srun", _count("SLURM_STEP_NUM_TASKS"), per_node, _slurm)


class _SlurmStep(SLURMEnvironment):
    """Lightning's class reads the whole job's nodes and tasks, of which a step may take a part."""

    def world_size(self) -> int:
        return _count("SLURM_STEP_NUM_TASKS") or super().world_size()

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """``environment_for`` has done so."""


def _slurm() -> ClusterEnvironment:
    if nodes := os.environ.get("SLURM_STEP_NODELIST"):
        os.environ.setdefault("MASTER_ADDR", SLURMEnvironment.resolve_root_node_address(nodes))
    with variables({"SLURM_NTASKS": "1"}):  # or Lightning would refuse `srun --ntasks=N`
        return _SlurmStep()


def _mpi() -> ClusterEnvironment:
    if not MPIEnvironment.detect():
        raise InputError(
            "MPI started this run, and its ranks find each other through mpi4py; install one that "
            "is built for this MPI, or start the run with torchrun"
        )
    return MPIEnvironment()


def _count(variable: str) -> int:
    """The number in an environment variable, or 0 if it holds none."""
    value = os.environ.get(variable, "")
    return int(value) if value.isdigit() else 0


def _counts(variable: str) -> list[int]:
    return [count] if (count := _count(variable)) else []


def _started(launcher: Launcher) -> str:
    plural = "" if launcher.processes == 1 else "es"
    return f"{launcher.name} started {launcher.processes} process{plural}"


def _asked(trainer: TrainerConfig) -> str:
    return (
        f"trainer.devices={trainer.devices} with trainer.num_nodes={trainer.num_nodes} asks for "
        f"{trainer.ranks} ranks"
    )
