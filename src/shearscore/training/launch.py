"""Compose a config with Hydra, and start a run or a sweep from it.

The imports inside functions are each slower than the checks before them. Bad input fails at once.
"""

import logging
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from shearscore.errors import InputError
from shearscore.training import added_keys
from shearscore.training.environment import variables

STORAGE_VARIABLE = "SHEARSCORE_STORAGE"
"""The default of ``sweep.storage``."""

log = logging.getLogger(__name__)


def config_folder() -> Path:
    """``conf/`` is inside the package in a wheel, and at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def train(arguments: Sequence[str]) -> None:
    for argument in arguments:
        if key := re.match(r"[+~]*(sweep\b[^=]*)=", argument):
            raise InputError(f"{key[1]} has no effect on one run; give it to sweep.py")
    _launch(_train, arguments)


def sweep(arguments: Sequence[str]) -> None:
    # A database URL may hold a password. Hydra and W&B both record the command line, so the URL
    # leaves it before either looks.
    def is_storage(argument: str) -> bool:
        return argument.lstrip("+").startswith("sweep.storage=")

    urls = [each.partition("=")[2].strip("'\"") for each in arguments if is_storage(each)]
    if any(each.startswith("${") for each in urls):
        return _launch(_sweep, arguments)  # an interpolation only names where the URL is
    sys.argv[1:] = [each for each in sys.argv[1:] if not is_storage(each)]
    with variables({STORAGE_VARIABLE: urls[-1]} if urls else {}):
        _launch(_sweep, [each for each in arguments if not is_storage(each)])


def _train(values: dict[str, Any], path: Path) -> None:
    from shearscore.training.config import Config, parse
    from shearscore.training.run.folder import RunFolder
    from shearscore.training.run.inputs import read_inputs

    values.pop("sweep", None)
    inputs = read_inputs(parse(Config, values))
    if inputs.config.trainer.ranks > 1 and HydraConfig.get().mode == RunMode.MULTIRUN:
        raise InputError("--multirun runs its jobs in one process; start each DDP run by itself")
    RunFolder(path, inputs).check_plan()

    from shearscore.training.run import cluster, pipeline
    from shearscore.training.run.runtime import Runtime

    if inputs.config.trainer.ranks == 1:
        cluster.check_one_rank()
    runtime = Runtime(inputs.config.trainer)
    # Ranks that torchrun or SLURM started have each made up a folder name from their own clock.
    pipeline.train(RunFolder(runtime.once(lambda: path), inputs), runtime)


def _sweep(values: dict[str, Any], path: Path) -> None:
    from shearscore.training.sweep.plan import Plan

    settings = HydraConfig.get()
    if settings.mode == RunMode.MULTIRUN:
        raise InputError("a sweep takes no --multirun; put the values in sweep.space")

    def compose(overrides: Sequence[str]) -> dict[str, Any]:
        with _explained():
            config = hydra.compose(settings.job.config_name, [*settings.overrides.task, *overrides])
            return _resolved(config)

    plan = Plan.check(values, compose, path)

    from shearscore.training.sweep import driver

    driver.run(plan)


def _launch(job: Callable[[dict[str, Any], Path], None], arguments: Sequence[str]) -> None:
    command_line = sys.argv
    failures: list[Exception] = []

    def task(config: DictConfig) -> None:
        sys.argv = command_line  # Lightning starts the other ranks from it
        path = Path(HydraConfig.get().runtime.output_dir)
        try:
            job(_resolved(config), path)
        except Exception as error:  # kept from Hydra, which would add lines of its own
            failures.append(error)
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                log.error("Job %s failed: %s", HydraConfig.get().job.num, error)
        finally:
            with suppress(OSError):  # Hydra makes the folder even for a run that is refused
                path.rmdir()

    # Hydra takes no override after a flag that follows another, and Lightning appends some.
    sys.argv = [command_line[0], *sorted(arguments, key=_is_override)]
    try:
        with variables({"HYDRA_FULL_ERROR": "1"}), _explained():
            hydra.main(str(config_folder()), "train", version_base="1.3")(task)()
            if failures:
                raise failures[0]
    finally:
        sys.argv = command_line


def _is_override(argument: str) -> bool:
    return argument.startswith("~") or ("=" in argument and not argument.startswith("-"))


def _resolved(config: DictConfig) -> dict[str, Any]:
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return added_keys.completed(values)


@contextmanager
def _explained() -> Iterator[None]:
    """Put Hydra's errors, which run to many lines, into one."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explain(error)) from error


def _explain(error: Exception) -> str:
    first = str(error).strip().splitlines()[0].rstrip(".")
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = (error.missing_cfg_file or "").rpartition("/")
        return f"{group} is {choice!r}; choose one of {', '.join(error.options)}"
    if unknown := re.match(r"Could not override '(.+?)'", first):
        if unknown[1].startswith("sweep.space."):
            return f"{unknown[1]} is not in the search space in that form; write + before it"
        if unknown[1] in added_keys.IMPLIED:
            return f"{unknown[1]} is newer than this config file; write + before it"
        return f"{unknown[1]} is not a setting; --help lists them"
    if first.startswith("Ambiguous value"):
        return f"{first}; add --multirun for a run with each value, or write a list as [a,b]"
    if override := getattr(error, "override", None):
        return (
            f"cannot read the override {override!r} ({first}); write key=value, and quote a value "
            "that holds any of , = ( ["
        )
    return f"{first}; --help lists the settings"
