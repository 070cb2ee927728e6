"""The encoding of a text table, and how its lines are laid out."""

import codecs
import csv
import itertools
import re
from dataclasses import dataclass, replace
from pathlib import Path

from shearscore.errors import InputError, note
from shearscore.io.tables.text_rows import (
    NUMBER,
    RULE,
    has_words_over_numbers,
    holds_units,
    is_comment,
    is_missing,
    is_numeric,
)

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
ALIGNED = "  "
"""As a delimiter: any run of spaces and tabs."""
DELIMITERS = ("\t", ";", "|", ",", ALIGNED, " ")
PREVIEW_LINES = 500
UNSEEN = re.compile(r"\x1b\[[0-9;:?]*[A-Za-z]|\x1b\(B|[\u200b-\u200f\u202a-\u202e\u2060\ufeff]")
"""A terminal's colour codes, and the marks without width that come with text from a page."""


def encoding_of(path: Path) -> str:
    with path.open("rb") as stream:
        start = stream.read(4096)
        for mark, encoding in MARKS.items():
            if start.startswith(mark):
                return encoding
        if b"\0" in start:
            for encoding, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
                if high.count(0) > 0.9 * len(high):
                    return encoding
            raise InputError(f"{path} is not a table; give FITS, Parquet, HDF5, ECSV or CSV")
        stream.seek(0)
        try:
            for _ in codecs.iterdecode(iter(lambda: stream.read(2**22), b""), "utf-8"):
                pass
        except UnicodeDecodeError:
            note(f"{path} is not UTF-8, and is read as Windows-1252, which matters only for text")
            return "cp1252"
    return "utf-8"


def lone_names(path: Path, encoding: str) -> list[str] | None:
    """The names of a table that has no rows, as ``detect`` writes for an empty field."""
    lines = [UNSEEN.sub("", line) for line in _first_lines(path, encoding)]
    if len(lines := [line for line in lines if line.strip()]) != 1:
        return None
    names = max((_fields(lines[0], each) for each in "\t;,"), key=len)
    is_header = len(set(names) - {""}) == len(names) > 1 and not any(map(is_numeric, names))
    return names if is_header else None


def _first_lines(path: Path, encoding: str) -> list[str]:
    with path.open(encoding="utf-8-sig" if encoding == "utf-8" else encoding) as stream:
        return [line.rstrip("\n") for line in itertools.islice(stream, PREVIEW_LINES)]


def squeezed(line: str) -> str:
    """With one space between cells. Spaces inside quotes stay."""
    if '"' not in line:
        return " ".join(line.split())
    return re.sub(r'("[^"]*")|\s+', lambda found: found[1] or " ", line.strip())


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    names: list[str]  # an empty one is a column with no name
    skip: int  # lines before the first row
    decimal_comma: bool
    subheadings: list[list[str]]  # lines between the names and the rows, such as units
    numeric: list[bool]  # for each column, whether most of its first values are numbers
    ragged: int  # of the first rows, those with another number of fields
    has_unseen: bool = False  # whether the first lines hold any of UNSEEN

    @classmethod
    def of(cls, path: Path, encoding: str) -> "Dialect":
        """The header is the last line of words above a row of as many fields that holds numbers."""
        lines = _first_lines(path, encoding)
        seen = [UNSEEN.sub("", line) for line in lines]
        options = [found for each in DELIMITERS if (found := cls._split(seen, encoding, each))]
        options = [replace(each, has_unseen=seen != lines) for each in options]
        if not options:
            raise InputError(
                f"{path} has no line of column names above a row of numbers; give each column a "
                "name, and separate them with commas, semicolons or tabs"
            )
        # Spaces may be only the padding of another delimiter.
        if marked := [each for each in options if each.delimiter not in (ALIGNED, " ")]:
            return max(marked, key=lambda dialect: len(dialect.names))
        return min(options, key=lambda dialect: dialect.ragged)

    @classmethod
    def with_column(cls, path: Path, encoding: str, name: str) -> "Dialect":
        """For a table of words, whose header only one of its names gives away."""
        lines = _first_lines(path, encoding)
        seen = [UNSEEN.sub("", line) for line in lines]
        options = []
        for (number, line), delimiter in itertools.product(enumerate(seen), DELIMITERS[:-1]):
            names = _fields(line.lstrip("# "), delimiter)
            if name in map(str.lower, names):
                # A title or a comment may hold the name too, as a word of its own.
                doubt = (delimiter == ALIGNED, line.lstrip().startswith("#"), number)
                options.append((doubt, delimiter, names))
        if not options:
            raise InputError(f"{path} has no column {name!r}; start it with a line of names")
        (*_, header), delimiter, names = min(options, key=lambda option: option[0])
        rules = [
            row
            for row in (_fields(line, delimiter) for line in seen[header + 1 : header + 3])
            if len(row) == len(names) and any(map(RULE.fullmatch, row))
        ]
        numeric = [False] * len(names)
        return cls(encoding, delimiter, names, header + 1, False, rules, numeric, 0, seen != lines)

    @classmethod
    def _split(cls, lines: list[str], encoding: str, delimiter: str) -> "Dialect | None":
        comment = list(map(is_comment, lines))
        rows = [
            _fields(line.lstrip("# \t") if marked else line, delimiter)
            for line, marked in zip(lines, comment, strict=True)
        ]
        headers = []
        for first, row in enumerate(rows):
            if not any(map(is_numeric, row)):
                if sum(not is_missing(cell) for cell in row) >= 2:
                    headers.append(first)
            elif not comment[first] and any(len(rows[i]) == len(row) for i in headers):
                break
        else:
            return None

        def likeness_to_names(i: int) -> tuple[bool, bool, int, int]:
            return not holds_units(rows[i]), not comment[i], len(set(rows[i]) - {""}), i

        # A line of units or a row of NaN may lie between the names and the first numbers.
        header = max((i for i in headers if len(rows[i]) == len(row)), key=likeness_to_names)
        below = [rows[i] for i in range(first, len(rows)) if any(rows[i]) and not comment[i]]
        body = [each for each in below if len(each) == len(row)]
        above = [rows[i] for i in range(header + 1, first) if len(rows[i]) == len(row)]
        if len(body) > 1 and holds_units(body[0]):  # with 1 as the unit of a pure number
            above.append(body[0])
        typical = next((each for each in body if not holds_units(each)), body[0])
        numbers = [cell for each in below for cell in each if NUMBER.fullmatch(cell)]
        commas, points = (sum(mark in cell for cell in numbers) for mark in ",.")
        return cls(
            encoding,
            delimiter,
            names=rows[header],
            skip=header + 1,
            decimal_comma=commas > points,
            subheadings=[each for each in above if has_words_over_numbers(each, typical)],
            numeric=[
                2 * sum(map(is_numeric, cells)) > sum(not is_missing(cell) for cell in cells)
                for cells in zip(*body, strict=True)
            ],
            ragged=len(below) - len(body),
        )


def _fields(line: str, delimiter: str) -> list[str]:
    if delimiter == ALIGNED:
        line, delimiter = squeezed(line), " "
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " ")
    return [field.strip() for field in next(reader, [])]
