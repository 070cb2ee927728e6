"""CSV tables, as people and spreadsheets save them. Arrow reads each cell as text, and a first pass
finds the type that fits all of a column."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from astropy.table import Table
from pyarrow import csv

from shearscore.catalog.chunks import Catalog
from shearscore.errors import InputError
from shearscore.io.tables.arrow import Extent, to_arrow, to_astropy
from shearscore.io.tables.text import Dialect

MISSING = pa.array(["", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "--", "-"])
Types = tuple[pa.DataType, ...]
TYPES: Types = (pa.int64(), pa.float64(), pa.string())
IDENTIFIER = r"^(0[0-9x]+|9\d{18}|\d{20,})$"
"""Digits that a number would lose: leading zeros, or more than 64 bits hold."""
BLOCK_BYTES = 2**22


def read(path: Path, table: None) -> Catalog:
    dialect = Dialect.of(path)
    names = [name or f"column{i + 1}" for i, name in enumerate(dialect.names)]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{path} has two columns named {name}; rename one")

    types, extents = dict.fromkeys(names, TYPES), dict.fromkeys(names, Extent())
    length, filled = 0, set()
    for cells in _cells(path, dialect, names):
        length += len(cells[names[0]])
        for name, array in cells.items():
            extents[name] = extents[name].including(array)
            types[name] = _narrowed(types[name], array, dialect)
            if array.null_count < len(array):
                filled.add(name)
    # Spreadsheets leave delimiters at the ends of lines.
    kept = [
        name for name, given in zip(names, dialect.names, strict=True) if given or name in filled
    ]

    def chunks() -> Iterator[Table]:
        for cells in _cells(path, dialect, names):
            yield to_astropy(
                {name: _cast(cells[name], types[name][0], dialect) for name in kept}, extents
            )

    return Catalog(length, chunks)


def write(path: Path, chunks: Iterator[Table]) -> None:
    first = next(chunks)
    for name, column in first.columns.items():
        if getattr(column, "ndim", 1) > 1 or getattr(column, "dtype", object) == object:  # noqa: E721
            raise InputError(
                f"the column {name} is not one value in each row, as CSV needs; use .parquet"
            )
    with csv.CSVWriter(str(path), to_arrow(first).schema) as writer:
        for chunk in itertools.chain([first], chunks):
            writer.write_table(to_arrow(chunk))


def _cells(path: Path, dialect: Dialect, names: list[str]) -> Iterator[dict[str, pa.Array]]:
    """Blocks of trimmed text, with nulls for missing cells, and without blank rows or comments."""
    ragged = []

    def on_ragged(row: csv.InvalidRow) -> str:
        if (text := row.text.strip(f" \t\x1a{dialect.delimiter}")) and not text.startswith("#"):
            ragged.append(row)
        return "skip"

    with csv.open_csv(
        path,
        csv.ReadOptions(
            use_threads=False,
            block_size=BLOCK_BYTES,
            skip_rows=dialect.skip,
            column_names=names,
            encoding=dialect.encoding,
        ),
        csv.ParseOptions(
            delimiter=dialect.delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
        ),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    ) as reader:
        for batch in reader:
            arrays = list(map(pc.utf8_trim_whitespace, batch.columns))
            skipped = pc.equal(arrays[0], "")
            for array in arrays[1:] if pc.any(skipped).as_py() else ():
                skipped = pc.and_(skipped, pc.equal(array, ""))
            skipped = pc.or_(skipped, pc.match_substring_regex(arrays[0], "^#( |$)"))
            if pc.any(skipped).as_py():
                arrays = [array.filter(pc.invert(skipped)) for array in arrays]
            yield dict(zip(names, map(_with_nulls, arrays), strict=True))
    for row in ragged:
        raise InputError(
            f"a row of {path} has {row.actual_columns} fields and its header has "
            f"{row.expected_columns} ({row.text[:60]!r}); correct that line, and quote any "
            f"{dialect.delimiter!r} inside a cell"
        )


def _with_nulls(array: pa.Array) -> pa.Array:
    if (pc.min(pc.binary_length(array)).as_py() or 0) > 4:  # the usual case, and far faster
        return array
    return pc.if_else(pc.is_in(array, MISSING), None, array)


def _narrowed(types: Types, array: pa.Array, dialect: Dialect) -> Types:
    """Drop the first of ``types`` until one holds every cell unchanged."""
    if types[0] == pa.int64() and pc.any(pc.match_substring_regex(array, IDENTIFIER)).as_py():
        return TYPES[-1:]
    while True:
        try:
            _cast(array, types[0], dialect)
            return types
        except pa.ArrowInvalid:
            types = types[1:]


def _cast(array: pa.Array, kind: pa.DataType, dialect: Dialect) -> pa.Array:
    if kind == pa.string():
        return array
    if dialect.decimal_comma:
        # Beside decimal commas a point would group thousands, which cannot be told from a mistake.
        array = pc.replace_substring(pc.replace_substring(array, ".", "?"), ",", ".")
    try:
        return array.cast(kind)
    except pa.ArrowInvalid:
        array = pc.replace_substring(array, "\N{MINUS SIGN}", "-")
        return pc.utf8_ltrim(array, "+").cast(kind)
