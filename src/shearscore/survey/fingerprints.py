"""Short texts that change whenever an input does."""

import hashlib
import json
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

from shearscore.io.images.files import split_name
from shearscore.io.images.siblings import with_siblings
from shearscore.survey.manifest import Row


def fingerprint(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:32]


def by_dates(row: Row) -> str:
    """Reads no file. It also changes when a file is only copied or touched."""
    return _of_files(row, _dates)


def by_content(row: Row) -> str:
    return _of_files(row, lambda path: _content(path, _dates(path)))


def _of_files(row: Row, describe: Callable[[Path], Any]) -> str:
    """Files that would be found beside the named ones count too."""
    paths, extensions = zip(*map(split_name, row.files), strict=True)
    files = [(path.name, path.is_file() and describe(path)) for path in with_siblings(paths)]
    return fingerprint(row.values, extensions, files)


def _dates(path: Path) -> tuple[int, ...]:
    """A program can set the time of modification back, but not that of the last change."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


@lru_cache(maxsize=1024)
def _content(path: Path, dates: tuple[int, ...]) -> str:
    """Cached, since one file may hold many images."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
