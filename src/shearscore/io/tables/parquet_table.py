"""Parquet tables, with astropy's metadata."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from astropy.table import Table

from shearscore.catalog.chunks import CHUNK_ROWS, Catalog
from shearscore.errors import InputError
from shearscore.io.tables import annotations
from shearscore.io.tables.arrow import Extent, to_arrow, to_astropy

META_KEY = b"table_meta_yaml"


def read(path: Path, table: None) -> Catalog:
    def batches(columns: list[str] | None = None) -> Iterator[pa.RecordBatch]:
        with pq.ParquetFile(path, pre_buffer=False, buffer_size=2**20) as file:
            if not file.metadata.num_rows:
                yield pa.RecordBatch.from_pylist([], file.schema_arrow)
            yield from file.iter_batches(CHUNK_ROWS, columns=columns)

    schema = pq.read_schema(path)
    for name in (name for name in schema.names if schema.names.count(name) > 1):
        raise InputError(f"{path} has two columns named {name}; rename one")
    header = annotations.parse((schema.metadata or {}).get(META_KEY, b"").decode().splitlines())
    attributes = {
        field.name: {
            k.decode(errors="replace"): v.decode(errors="replace")
            for k, v in field.metadata.items()
        }
        for field in schema
        if field.metadata
    }
    header.setdefault("datatype", annotations.stated_units(attributes))
    extents = {each.name: Extent() for each in schema if not pa.types.is_floating(each.type)}
    for batch in batches(list(extents)) if extents else ():
        extents = {name: extent.including(batch[name]) for name, extent in extents.items()}

    def chunks() -> Iterator[Table]:
        for batch in batches():
            arrays = dict(zip(batch.schema.names, batch.columns, strict=True))
            yield annotations.annotate(to_astropy(arrays, extents), header)

    return Catalog(pq.read_metadata(path).num_rows, chunks)


def write(path: Path, chunks: Iterator[Table], more: dict[bytes, bytes] | None = None) -> None:
    """``more`` goes into the file's metadata, beside the table's."""
    first = next(chunks)
    metadata = {META_KEY: "\n".join(annotations.describe(first)).encode(), **(more or {})}
    for name, column in first.columns.items():
        if (kind := getattr(column, "dtype", None)) is not None and kind.kind in "US":
            width = kind.itemsize // (4 if kind.kind == "U" else 1)
            metadata[f"table::len::{name}".encode()] = str(width).encode()
    start = to_arrow(first).replace_schema_metadata(metadata)
    with pq.ParquetWriter(path, start.schema, use_dictionary=False) as writer:
        writer.write_table(start)
        for chunk in chunks:
            writer.write_table(to_arrow(chunk).cast(start.schema))
