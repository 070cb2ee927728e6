"""Compose a run's config with Hydra, and start it."""

import os
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from shearscore.errors import InputError


def config_folder() -> Path:
    """``conf/`` is inside the package in a wheel, and at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def train(arguments: Sequence[str]) -> None:
    _launch("train", _train, arguments)


def _train(values: dict[str, Any], path: Path) -> None:
    # Each import is slower than the checks before it, and bad input should fail at once.
    from shearscore.training.config import Config, parse
    from shearscore.training.folder import RunFolder
    from shearscore.training.inputs import read_inputs

    inputs = read_inputs(parse(Config, values))
    folder = RunFolder(path, inputs)
    folder.check_plan()

    from shearscore.training import pipeline

    pipeline.train(inputs, folder)


def _launch(name: str, job: Callable[[dict, Path], None], arguments: Sequence[str]) -> None:
    failures: list[Exception] = []

    def task(config: DictConfig) -> None:
        path = Path(HydraConfig.get().runtime.output_dir)
        try:
            values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
            job(values, path)
        except Exception as error:  # kept from Hydra, which would add lines of its own
            failures.append(error)
        finally:
            with suppress(OSError):  # Hydra makes the folder even for a run that is refused
                path.rmdir()

    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise, so that errors can be put in our own words
    saved, sys.argv = sys.argv, [sys.argv[0], *arguments]
    try:
        hydra.main(str(config_folder()), name, version_base="1.3")(task)()
        if failures:
            raise failures[0]
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explain(error)) from error
    finally:
        sys.argv = saved


def _explain(error: Exception) -> str:
    first = str(error).strip().splitlines()[0].rstrip(".")
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = (error.missing_cfg_file or "").rpartition("/")
        return f"{group} is {choice!r}; choose one of {', '.join(error.options)}"
    if unknown := re.match(r"Could not override '(.+?)'", first):
        return f"{unknown[1]} is not a setting; --help lists them"
    if override := getattr(error, "override", None):
        return f"cannot read the override {override!r} ({first}); write key=value, and quote a value that holds , = ( or ["
    return f"{first}; --help lists the settings"
