"""The encoding of a text table, and how its lines are laid out."""

import codecs
import csv
import itertools
import re
from dataclasses import dataclass
from pathlib import Path

from shearscore.errors import InputError, note

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
DELIMITERS = ("\t", ";", "|", ",", " ")
NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
PREVIEW_LINES = 500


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


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    names: list[str]  # an empty one is a column with no name
    skip: int  # lines before the first row
    decimal_comma: bool

    @classmethod
    def of(cls, path: Path) -> "Dialect":
        """The header is the last line of words above a row of as many fields that holds numbers."""
        encoding = encoding_of(path)
        with path.open(encoding="utf-8-sig" if encoding == "utf-8" else encoding) as stream:
            lines = [line.rstrip("\n") for line in itertools.islice(stream, PREVIEW_LINES)]
        options = [found for each in DELIMITERS if (found := cls._split(lines, encoding, each))]
        if not options:
            raise InputError(
                f"{path} has no line of column names above a row of numbers; give each column a "
                "name, and separate them with commas, semicolons or tabs"
            )
        # Spaces may be only the padding of another delimiter.
        return max(options, key=lambda dialect: (dialect.delimiter != " ", len(dialect.names)))

    @classmethod
    def _split(cls, lines: list[str], encoding: str, delimiter: str) -> "Dialect | None":
        def fields(line: str) -> list[str]:
            reader = csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " ")
            return [field.strip() for field in next(reader, [])]

        rows = [fields(line.lstrip("# ") if line.startswith("#") else line) for line in lines]
        has_numbers = [any(map(NUMBER.fullmatch, row)) for row in rows]
        headers = []
        for number, (line, row) in enumerate(zip(lines, rows, strict=True)):
            if not has_numbers[number]:
                if sum(map(bool, row)) >= 2:
                    headers.append(number)
            elif not line.startswith("#") and (
                fitting := [i for i in headers if len(rows[i]) == len(row)]
            ):
                # A line of units or a row of NaN may lie between the names and the first numbers.
                header = max(
                    fitting,
                    key=lambda i: (not lines[i].startswith("#"), len(set(rows[i]) - {""}), i),
                )
                cells = [cell for each in rows[number:] for cell in each if NUMBER.fullmatch(cell)]
                commas, points = (sum(mark in cell for cell in cells) for mark in ",.")
                return cls(encoding, delimiter, rows[header], header + 1, commas > points)
        return None
