"""CSV and aligned text, as people and spreadsheets save them. Arrow reads each cell as text, and a
first pass finds the type that fits all of a column."""

import itertools
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from astropy.table import Table
from pyarrow import csv

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.doubts import COUNT_COLUMN, in_meta
from shearscore.catalog.strays import SUMMARY_LABEL
from shearscore.errors import InputError, note
from shearscore.io.tables import text_rows
from shearscore.io.tables.arrow import Extent, to_arrow, to_astropy
from shearscore.io.tables.text import ALIGNED, UNSEEN, Dialect, encoding_of, lone_names, squeezed

MISSING = pa.array(text_rows.MISSING)
Types = tuple[pa.DataType, ...]
TYPES: Types = (pa.int64(), pa.float64(), pa.string())
IDENTIFIER = r"^(0[0-9x]+|9\d{18}|\d{20,})$"
"""Digits that a number would lose: leading zeros, or more than 64 bits hold."""
SKYCAT_END = "[EOD]"
BLOCK_BYTES = 2**22
LABEL_COLUMNS = 3
"""The label of a summary is looked for in this many columns at the left."""


def read(path: Path, table: None) -> Catalog:
    encoding = encoding_of(path)
    if alone := lone_names(path, encoding):
        return Catalog.of(Table(names=alone))
    return _read(path, Dialect.of(path, encoding), TYPES)


def read_words(path: Path, column: str) -> Catalog:
    """A table that has ``column``, and may hold no number. Every cell stays text."""
    encoding = encoding_of(path)
    if alone := lone_names(path, encoding):
        return Catalog.of(Table(names=alone))
    return _read(path, Dialect.with_column(path, encoding, column), TYPES[-1:])


def _read(path: Path, dialect: Dialect, allowed: Types) -> Catalog:
    names = [name or f"column{i + 1}" for i, name in enumerate(dialect.names)]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{path} has two columns named {name}; rename one")

    types, extents = dict.fromkeys(names, allowed), dict.fromkeys(names, Extent())
    length, filled, left_out = 0, set(), list[str]()
    for cells in _cells(path, dialect, names, left_out):
        length += len(cells[names[0]])
        for name, array in cells.items():
            extents[name] = extents[name].including(array)
            types[name] = _narrowed(types[name], array, dialect)
            if array.null_count < len(array):
                filled.add(name)
    if left_out:
        note(
            f"{len(left_out)} lines of {path} hold names, units or a summary, and are not read as "
            f"rows, such as {left_out[0][:60]!r}"
        )
    units = next(filter(text_rows.holds_units, dialect.subheadings), [])
    unit_of = dict(zip(names, map(text_rows.bare_unit, units), strict=False))
    # Spreadsheets leave delimiters at the ends of lines.
    kept = [
        name for name, given in zip(names, dialect.names, strict=True) if given or name in filled
    ]

    def chunks() -> Iterator[Table]:
        for cells in _cells(path, dialect, names, []):
            arrays = {name: _cast(cells[name], types[name][0], dialect) for name in kept}
            table = to_astropy(arrays, extents)
            for name in filter(unit_of.get, kept):
                table[name].unit = unit_of[name]
            yield table

    return Catalog(length, chunks)


def write(path: Path, chunks: Iterator[Table]) -> None:
    chunks = map(_with_count_of_doubts, chunks)
    first = next(chunks)
    for name, column in first.columns.items():
        if getattr(column, "ndim", 1) > 1 or getattr(column, "dtype", object) == object:  # noqa: E721
            raise InputError(
                f"the column {name} is not one value in each row, as CSV needs; use .parquet"
            )
    with csv.CSVWriter(str(path), to_arrow(first).schema) as writer:
        for chunk in itertools.chain([first], chunks):
            writer.write_table(to_arrow(chunk))


def _with_count_of_doubts(chunk: Table) -> Table:
    if count := len(in_meta(chunk.meta)):
        chunk = Table(chunk, copy=False)
        chunk[COUNT_COLUMN] = np.full(len(chunk), count)
    return chunk


def _cells(
    path: Path, dialect: Dialect, names: list[str], left_out: list[str]
) -> Iterator[dict[str, pa.Array]]:
    """Blocks of trimmed text, with nulls for missing cells, and without blank rows or comments.

    Other lines that are no rows are added to ``left_out``.
    """
    ragged, delimiter = [], dialect.delimiter[0]

    def on_ragged(row: csv.InvalidRow) -> str:
        text = row.text.strip(f" \t\x1a{delimiter}")
        if re.match(SUMMARY_LABEL, text.strip('"').split(delimiter)[0].rstrip('"')):
            left_out.append(text)
        elif text.strip("-=+|") and not (text_rows.is_comment(text) or text.startswith(SKYCAT_END)):
            ragged.append(row)
        return "skip"

    with (
        _opened(path, dialect) as (stream, encoding),
        csv.open_csv(
            stream,
            csv.ReadOptions(
                use_threads=False,
                block_size=BLOCK_BYTES,
                skip_rows=dialect.skip,
                column_names=names,
                encoding=encoding,
            ),
            csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ) as reader,
    ):
        for batch in reader:
            arrays = list(map(pc.utf8_trim_whitespace, batch.columns))
            blank = _equals(arrays, [""] * len(arrays))
            comment = pc.match_substring_regex(arrays[0], "^#( |$)")
            stray = pc.and_not(_stray(arrays, dialect), comment)
            for row in pc.indices_nonzero(stray).to_pylist():
                left_out.append(delimiter.join(array[row].as_py() for array in arrays))
            if pc.any(skipped := reduce(pc.or_, (blank, comment, stray))).as_py():
                arrays = [array.filter(pc.invert(skipped)) for array in arrays]
            yield dict(zip(names, map(_with_nulls, arrays, dialect.numeric), strict=True))
    for row in ragged:
        raise InputError(
            f"a row of {path} has {row.actual_columns} fields and its header has "
            f"{row.expected_columns} ({row.text[:60]!r}); correct that line, and quote any "
            f"{delimiter!r} inside a cell"
        )


@contextmanager
def _opened(path: Path, dialect: Dialect) -> Iterator[tuple[Path | IO[bytes], str]]:
    """What Arrow should read, and its encoding. Arrow knows no delimiter of varying length."""
    if dialect.delimiter != ALIGNED and not dialect.has_unseen:
        yield path, dialect.encoding
        return
    with path.open(encoding=dialect.encoding) as lines, tempfile.TemporaryFile() as copy:
        seen = (UNSEEN.sub("", line) for line in lines) if dialect.has_unseen else lines
        if dialect.delimiter == ALIGNED:
            seen = (f"{squeezed(line)}\n" for line in seen)
        copy.writelines(line.encode() for line in seen)
        copy.seek(0)
        yield copy, "utf-8"


def _stray(arrays: list[pa.Array], dialect: Dialect) -> pa.Array:
    """Headings, which files that were joined repeat, and summaries such as a row of totals."""
    unmarked = [pc.utf8_ltrim(arrays[0], "\ufeff#"), *arrays[1:]]
    found = [_equals(unmarked, line) for line in (dialect.names, *dialect.subheadings)]
    # Among text, such a label may be a name. The row is then judged with the whole table.
    for array in itertools.compress(arrays[:LABEL_COLUMNS], dialect.numeric):
        found.append(pc.match_substring_regex(array, SUMMARY_LABEL))
    return reduce(pc.or_, found)


def _equals(arrays: list[pa.Array], cells: list[str]) -> pa.Array:
    same = pc.equal(arrays[0], cells[0])
    for array, cell in zip(arrays[1:], cells[1:], strict=True):
        if not pc.any(same).as_py():
            break
        same = pc.and_(same, pc.equal(array, cell))
    return same


def _with_nulls(array: pa.Array, numeric: bool) -> pa.Array:
    """Among numbers, a formula that failed is a missing value too."""
    if numeric and any(pc.any(pc.starts_with(array, mark)).as_py() for mark in ("#", "Err:")):
        failed = pc.match_substring_regex(array, f"^({text_rows.FAILED_FORMULA})$")
        array = pc.if_else(failed, None, array)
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
