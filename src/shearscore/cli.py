"""The ``shearscore`` command."""

import argparse
import logging
import re
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from shearscore.errors import InputError

HYDRA_COMMANDS = {
    "train": "simulate, train, calibrate and report; takes key=value overrides",
    "sweep": "search for the best score net with Optuna, and retrain it; takes the same",
}
INSTALL = "`pip install '.[train]' && pip install --no-deps escnn==1.0.11`"

log = logging.getLogger("shearscore")


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    if arguments and arguments[0] in HYDRA_COMMANDS:
        return run(arguments[0], arguments[1:])
    parser = argparse.ArgumentParser(
        prog="shearscore", description="Learned, analytically calibrated shear estimators."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in HYDRA_COMMANDS.items():
        commands.add_parser(name, help=summary)
    dashboard = commands.add_parser("dashboard", help="save the dashboard to your W&B project")
    dashboard.add_argument("--entity", required=True, help="your W&B user or team")
    dashboard.add_argument("--project", default="shearscore", help="default: %(default)s")
    parsed = parser.parse_args(arguments)
    with _plain_errors(parsed.command):
        from shearscore.training.dashboard import save

        print(save(parsed.entity, parsed.project))


def run(command: str, arguments: Sequence[str]) -> None:
    """Run one of ``HYDRA_COMMANDS``."""
    log.handlers, log.propagate = [logging.StreamHandler()], False
    log.setLevel(logging.INFO)
    # A batch system's SIGTERM then unwinds as Ctrl-C does, which closes the W&B run as failed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with _plain_errors(command):
            from shearscore.training import launch

            getattr(launch, command)(arguments)
    except KeyboardInterrupt:
        log.info("Stopped. Give this run's folder as hydra.run.dir to go on from its checkpoint.")
        sys.exit(130)


@contextmanager
def _plain_errors(command: str) -> Iterator[None]:
    """What the user can put right ends in one line, with no traceback."""
    try:
        yield
    except ModuleNotFoundError as error:
        sys.exit(
            f"error: {command} needs {error.name}; in a checkout, run `python3 bootstrap.py` or "
            + INSTALL
        )
    except (InputError, OSError) as error:
        # A mistyped override is quoted back, and may be a database URL.
        sys.exit(re.sub(r"(://[^:/\s]*:)\S*@|(password=)[^&\s']*", r"\1\2***@", f"error: {error}"))
