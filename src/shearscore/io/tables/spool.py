"""Chunks of plain numbers that wait on disk, so that memory does not grow with their count."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
from astropy.table import Table


class Spool:
    """Its file in ``folder`` has no name, so nothing is left of it if the process is killed."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._parts: list[tuple[np.dtype, int]] = []

    def __enter__(self) -> Self:
        self._file = tempfile.TemporaryFile(dir=self._folder)
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()

    def add(self, chunk: Table) -> None:
        rows = chunk.as_array()
        rows.tofile(self._file)
        self._parts.append((rows.dtype, len(rows)))

    def chunks(self, meta: dict[str, Any]) -> Iterator[Table]:
        self._file.seek(0)
        for dtype, count in self._parts:
            yield Table(np.fromfile(self._file, dtype, count), meta=meta)
