"""The files in a survey's folder: an index, and a Parquet file for each task, its *part*.

Names that start with an underscore are passed over by other readers of Parquet folders.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow.parquet as pq
from astropy.table import Table
from numpy.typing import NDArray

from shearscore import files
from shearscore.catalog.chunks import CHUNK_ROWS
from shearscore.errors import InputError
from shearscore.io.opening import naming_damage
from shearscore.io.tables import parquet_table

FORMAT, KIND = 1, "shearscore survey"
INDEX = "_survey.json"
RECORD_KEY = b"shearscore_survey"


@dataclass
class Index:
    settings: dict[str, Any]
    """All that a result depends on, besides its input files."""
    finished: bool = False
    tasks: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By name: its ``rows`` in the manifest, its ``images``, and the ``fingerprint`` that its part
    must have."""
    failures: list[dict[str, Any]] = field(default_factory=list)
    """Each has ``rows``, ``images`` and a ``cause``."""

    @classmethod
    def read(cls, folder: Path) -> Self:
        path = folder / INDEX
        with naming_damage(path, "json"):
            content = json.loads(path.read_bytes())
            if not isinstance(content, dict) or content.pop("kind", None) != KIND:
                raise InputError(f"{path} was not written by shearscore survey; check the folder")
            files.check_format(path, content.pop("format"), FORMAT)
            return cls(**content)

    def write(self, folder: Path) -> None:
        content = {"kind": KIND, "format": FORMAT, **asdict(self)}
        files.write_text(folder / INDEX, json.dumps(content, indent=1) + "\n")


def part_path(folder: Path, name: str) -> Path:
    if Path(name).name != name:
        raise InputError(f"{folder / INDEX} lists {name!r}, which is no file's name; restore it")
    return folder / f"{name}.parquet"


def write_recorded(path: Path, chunks: Iterable[Table], record: dict[str, Any]) -> None:
    """Rows, and a record of how they were made. One file holds both, so they always agree."""
    text = json.dumps({"format": FORMAT, **record})
    with files.atomic(path) as scratch:
        parquet_table.write(scratch, iter(chunks), {RECORD_KEY: text.encode()})


def read_record(path: Path) -> dict[str, Any]:
    """With the names of the file's ``columns``."""
    with naming_damage(path, "parquet"):
        footer = pq.read_metadata(path)
        if RECORD_KEY not in (footer.metadata or {}):
            raise InputError(f"{path} was not written by shearscore survey; run the survey again")
        record = json.loads(footer.metadata[RECORD_KEY])
        files.check_format(path, record["format"], FORMAT)
    return record | {"columns": tuple(footer.schema.names)}


def read_chunks(path: Path, names: list[str] | None = None) -> Iterator[dict[str, NDArray]]:
    """At least one. These files hold plain numbers, which are read far faster than any table."""
    with naming_damage(path, "parquet"), pq.ParquetFile(path) as file:
        batches = file.iter_batches(CHUNK_ROWS, columns=names, use_threads=False)
        for batch in batches if file.metadata.num_rows else [file.read(names)]:
            # Arrow lends its own memory, which is read-only.
            yield {name: np.asarray(batch[name]).copy() for name in batch.schema.names}


def record_if_current(path: Path, fingerprint: str) -> dict[str, Any] | None:
    """None if the file is absent or damaged, or was made from other inputs."""
    try:
        record = read_record(path)
    except InputError:
        return None
    return record if record["fingerprint"] == fingerprint else None
