"""The ``shearscore`` command."""

import argparse
import logging
import sys
from collections.abc import Sequence

from shearscore.errors import InputError

TRAINING_COMMANDS = {"train": "simulate, train, calibrate and report; takes Hydra overrides"}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="shearscore", description="Learned, analytically calibrated shear estimators."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in TRAINING_COMMANDS.items():
        commands.add_parser(name, help=summary, add_help=False)
    parsed, rest = parser.parse_known_args(arguments)
    run(parsed.command, rest)


def run(command: str, arguments: Sequence[str]) -> None:
    """Run a training command. What the user can put right ends in one line, with no traceback."""
    log = logging.getLogger("shearscore")
    log.handlers, log.propagate = [logging.StreamHandler()], False
    log.setLevel(logging.INFO)
    try:
        from shearscore.training import launch

        getattr(launch, command)(arguments)
    except ModuleNotFoundError as error:
        sys.exit(
            f"error: {command} needs {error.name}; install it with `python3 bootstrap.py`, or with "
            "`pip install '.[train]' && pip install --no-deps escnn==1.0.11`, in a checkout"
        )
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        log.info("Stopped. Give the same hydra.run.dir to go on from the last checkpoint.")
        sys.exit(130)
