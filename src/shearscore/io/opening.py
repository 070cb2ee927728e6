"""What every reader does first: look at a file's start, and name the cause if it is damaged."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from astropy.utils.exceptions import AstropyWarning

from shearscore.errors import InputError

GZIP = b"\x1f\x8b"


def first_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            start = stream.read(64)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from error
    if not start:
        raise InputError(f"{path} is empty; write it again")
    return start


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Each library raises its own types, and warns first, for a damaged file."""
    with naming_damage(path, kind), warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        yield


@contextmanager
def naming_damage(path: Path, kind: str) -> Iterator[None]:
    """As ``reading``, for threads: it leaves the filters of warnings alone."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
        raise InputError(
            f"{path} cannot be read as {kind.upper()} ({cause}); check that it is whole"
        ) from error
