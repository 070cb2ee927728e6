"""A catalogue as a stream of chunks, so that memory does not grow with its length."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from shearscore.catalog import metadetect
from shearscore.catalog.columns import FORMAT, FORMAT_KEY
from shearscore.errors import InputError
from shearscore.files import check_format

CHUNK_ROWS = 2**16


@dataclass(frozen=True)
class Catalog:
    """It can be read any number of times. There is always one chunk, if only an empty one, and
    all chunks have the same columns, types and metadata."""

    length: int
    chunks: Callable[[], Iterator[Table]]

    def __post_init__(self) -> None:
        for key, value in self.head().meta.items():
            if str(key).lower() == FORMAT_KEY:
                check_format("the catalogue", value, FORMAT)

    def head(self) -> Table:
        return next(self.chunks())

    def whole(self) -> Table:
        chunks = list(self.chunks())
        table = vstack(chunks, metadata_conflicts="silent")
        table.meta = chunks[0].meta
        return table

    @classmethod
    def sliced(cls, length: int, read: Callable[[slice], Table]) -> "Catalog":
        starts = range(0, max(length, 1), CHUNK_ROWS)
        return cls(length, lambda: (read(slice(i, min(i + CHUNK_ROWS, length))) for i in starts))

    @classmethod
    def of_steps(cls, by_step: Mapping[str, "Catalog"]) -> "Catalog":
        """From metadetection's catalogue for each sheared image."""
        return cls(
            sum(each.length for each in by_step.values()),
            lambda: metadetect.with_steps({key: each.chunks() for key, each in by_step.items()}),
        )

    @classmethod
    def of(cls, value: Any) -> "Catalog":
        """From a Table, a structured array, a DataFrame, or a mapping of columns or of steps."""
        if isinstance(value, Catalog):
            return value
        if isinstance(value, Mapping) and metadetect.are_steps(value):
            found = {key: cls.of(each) for key, each in value.items() if each is not None}
            return cls.of_steps(found)
        if hasattr(value, "to_records"):
            value = Table.from_pandas(value)
        elif isinstance(value, Mapping):
            value = {name: np.atleast_1d(column) for name, column in value.items()}
        elif not isinstance(value, Table) and not getattr(getattr(value, "dtype", 0), "names", 0):
            raise InputError(
                f"the catalogue is a {type(value).__name__}; give a table, such as "
                "shearscore.read_catalog gives for a file"
            )
        try:
            table = Table(value, copy=False)
        except ValueError as error:
            raise InputError(
                f"the catalogue is not a table ({error}); check its columns"
            ) from error
        return cls.sliced(len(table), table.__getitem__)
