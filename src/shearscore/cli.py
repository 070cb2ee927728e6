"""The ``shearscore`` command."""

import gc
import logging
import re
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from importlib import import_module

from shearscore.commands.arguments import HYDRA_COMMANDS, parser
from shearscore.errors import InputError, recorded_doubts
from shearscore.notes import collected_notes, show

INSTALL = "`pip install '.[train]' && pip install --no-deps escnn==1.0.11`"
EXTRAS = ("survey", "correlate")
"""These commands each need the extra of their name."""

DOUBTED = 3
"""The exit status under --strict, if there is a doubt. An error gives 1, and bad usage 2."""

log = logging.getLogger("shearscore")


def main(arguments: Sequence[str] | None = None) -> None:
    own_process = arguments is None
    arguments = sys.argv[1:] if arguments is None else arguments
    if arguments and arguments[0] in HYDRA_COMMANDS:
        return run(arguments[0], arguments[1:])
    given = parser().parse_args(arguments)
    # SIGTERM then unwinds as Ctrl-C does, which removes a file that is half written.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with (
            _plain_errors(given.command),
            collected_notes(partial(show, "note"), partial(show, "doubt")),
            recorded_doubts([]) as doubts,
        ):
            with _uncollected() if own_process else nullcontext():
                command = import_module(f"shearscore.commands.{given.command}")
            command.run(given)
    except KeyboardInterrupt:
        sys.exit(130)
    if doubts and getattr(given, "strict", False):
        show("error", "--strict is given, and the result is in doubt")
        sys.exit(DOUBTED)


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
def _uncollected() -> Iterator[None]:
    """What imports make lives to the end, so the garbage collector need never go through it."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _plain_errors(command: str) -> Iterator[None]:
    """What the user can put right ends in one line, with no traceback."""
    try:
        yield
    except ModuleNotFoundError as error:
        how = f"`python3 bootstrap.py` or {INSTALL}"
        if command in EXTRAS:
            how = f"`pip install '.[{command}]'`"
        sys.exit(f"error: {command} needs {error.name}; in a checkout, run {how}")
    except (InputError, OSError) as error:
        # A mistyped override is quoted back, and may be a database URL.
        sys.exit(re.sub(r"(://[^:/\s]*:)\S*@|(password=)[^&\s']*", r"\1\2***@", f"error: {error}"))
