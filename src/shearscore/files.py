"""Versioned files that are either whole or absent, whenever their writer is killed."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from shearscore.errors import InputError, note

SAFE_TORCH = "2.10"
"""Before it, a file could corrupt memory even when only weights are loaded."""


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path, and move it onto ``path`` if the block ends without an error."""
    # Processes on two machines may share a folder, and a process number.
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def check_output(path: Path, *inputs: Path | None) -> None:
    """Fail before any work if ``path`` cannot be written, or is one of ``inputs`` by any name."""
    if path.is_dir():
        raise InputError(f"the output {path} is a folder; give a file's name")
    if not path.parent.is_dir():
        raise InputError(f"the output's folder {path.parent} does not exist; make it first")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"the output's folder {path.parent} is not writable; choose another")
    for other in filter(None, inputs):
        if other.is_dir() and path.parent.samefile(other) and _is_of_survey(path):
            raise InputError(f"the output {path} would pass for part of {other}; put it elsewhere")
        both_exist = path.exists() and other.exists()
        if path.samefile(other) if both_exist else path.resolve() == other.resolve():
            raise InputError(f"the output {path} would overwrite {other}; give it another name")


def _is_of_survey(path: Path) -> bool:
    return path.suffix == ".parquet" or path.name.startswith("_")


def printable(name: str) -> str:
    """The end of a name, as a FITS header takes it: one short line of printable ASCII."""
    return name.encode("unicode_escape").decode().replace("'", "_")[-50:]


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_tensors(path: Path, kind: str, version: int, content: dict[str, Any]) -> None:
    """Save tensors and plain values, marked with what they are and their format's version."""
    import torch  # not at the top, since the catalogue commands start a second sooner without it

    with atomic(path) as scratch, scratch.open("wb") as stream:
        torch.save({**content, "kind": f"shearscore {kind}", "format": version}, stream)


def read_tensors(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Read what ``write_tensors`` wrote. No code in the file is run."""
    import torch

    is_shipped = path.is_relative_to(Path(__file__).parent)
    if kind == "estimator" and not is_shipped and torch.__version__ < SAFE_TORCH:
        note(
            f"torch {torch.__version__} can be made to run code by a forged file (CVE-2026-24747); "
            f"use torch {SAFE_TORCH} or later for estimators from people whom you do not trust"
        )
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read the {kind} {path}: {error.strerror}") from error
    except Exception:  # torch raises a different type for each way a file can be broken
        content = None
    if not isinstance(content, dict) or content.get("kind") != f"shearscore {kind}":
        raise InputError(
            f"{path} is not a shearscore {kind} file, or is cut short; check the path, or write "
            "the file again"
        )
    check_format(path, content.get("format"), version)
    return content


def check_format(path: Path | str, found: object, newest: int) -> None:
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise InputError(
            f"{path} has format {found!r}, and this shearscore reads up to format {newest}; "
            "upgrade shearscore"
        )
