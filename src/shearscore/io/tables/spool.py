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
        self._folder, self._count = folder, 0

    def __enter__(self) -> Self:
        self._file = tempfile.TemporaryFile(dir=self._folder)
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()

    def add(self, chunk: Table) -> None:
        np.save(self._file, chunk.as_array())
        self._count += 1

    def chunks(self, meta: dict[str, Any]) -> Iterator[Table]:
        self._file.seek(0)
        for _ in range(self._count):
            yield Table(np.load(self._file, max_header_size=2**20), meta=meta)
