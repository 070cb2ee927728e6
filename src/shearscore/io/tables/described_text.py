"""Text tables whose headers describe their columns, as the field's tools write them. astropy
reads each whole, so a long catalogue is better in another format."""

import re
from pathlib import Path

from astropy.table import Table

from shearscore.catalog.chunks import Catalog
from shearscore.errors import InputError, listed
from shearscore.io.tables.text import encoding_of

SIGNATURES = {
    "votable": r"\A\s*<(?s:.*)<(\w+:)?VOTABLE",
    "sextractor": r"\A\s*# +1 +[A-Za-z]\w*.*\n# +\d+ +[A-Za-z]",
    "ipac": r"\A(\\.*\n|\s*\n)*\|.*\|\s*\n\| *(int|long|double|float|real|char|[ildfrc]) *\|",
    "mrt": r"(?m)^Byte-by-byte Description",
}
PREVIEW_BYTES = 2**16


def format_of(path: Path) -> str | None:
    with path.open("rb") as stream:
        start = stream.read(PREVIEW_BYTES).replace(b"\0", b"").decode("ascii", "ignore")
    start = re.sub("\r\n?", "\n", start)
    return next((kind for kind, mark in SIGNATURES.items() if re.search(mark, start)), None)


def read(path: Path, table: str | None) -> Catalog:
    if (kind := format_of(path)) == "votable":
        return Catalog.of(_votable(path, table))
    lines = path.read_text(encoding_of(path)).lstrip("\ufeff").splitlines()
    return Catalog.of(Table.read([line for line in lines if line.strip()], format=f"ascii.{kind}"))


def _votable(path: Path, wanted: str | None) -> Table:
    from astropy.io import votable

    found = {
        each.name or each.ID or str(i): each
        for i, each in enumerate(votable.parse(path).iter_tables())
    }
    chosen = [each for name, each in found.items() if wanted in (None, name)]
    if len(chosen) != 1:
        raise InputError(f"{path} has the tables {listed(list(found))}; choose one with --table")
    table = chosen[0].to_table(use_names_over_ids=True)
    for column in table.itercols():
        column.meta.clear()  # it holds the parser's own objects
        if column.dtype.kind == "O" and all(isinstance(cell, str) for cell in column.data.data):
            table[column.name] = column.astype("U")
    return table
