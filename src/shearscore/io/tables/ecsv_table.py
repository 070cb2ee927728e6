"""ECSV tables. astropy reads one whole, so a long catalogue is better in another format."""

import io
from collections.abc import Iterator
from pathlib import Path

from astropy.table import Table

from shearscore.catalog.chunks import Catalog
from shearscore.io.tables.text import encoding_of


def read(path: Path, table: None) -> Catalog:
    lines = path.read_text(encoding_of(path)).lstrip("\ufeff").splitlines()
    return Catalog.of(Table.read([line for line in lines if line.strip()], format="ascii.ecsv"))


def write(path: Path, chunks: Iterator[Table]) -> None:
    def text(table: Table) -> str:
        buffer = io.StringIO()
        table.write(buffer, format="ascii.ecsv")
        return buffer.getvalue()

    with path.open("w", encoding="utf-8", newline="") as stream:
        stream.write(text(next(chunks)))
        for chunk in chunks:
            stream.write(text(chunk).removeprefix(text(chunk[:0])))
