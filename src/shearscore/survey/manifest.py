"""The table that lists a survey's images, with their PSFs, masks, weights and bands."""

import os
import re
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from shearscore.catalog.columns import Names
from shearscore.errors import InputError, listed, note
from shearscore.io.images.options import FILES, TABLES, Options
from shearscore.io.opening import reading
from shearscore.io.tables import csv_table
from shearscore.io.tables.files import format_of, open_catalog
from shearscore.psf.forms import FROM_STARS

PATHS = ("psf", *FILES, *TABLES)
NUMBERS = ("pixel_scale", "zero_point", "noise_sigma", "psf_sampling", "saturation", "sky_box")
WORDS = ("band", "bands", "bad_bits", "mask_planes", "psf_pixel")
COLUMNS = ("image", "set", *PATHS, *NUMBERS, *WORDS)
DECIMAL_COMMA = re.compile(r"(?<=^0),|,(?!\d{3}$)")
"""One that cannot be a mark of thousands."""
OPTIONAL = (
    *("rms", "sky_box", "find_defects", "saturation", *TABLES),
    *("psf_colour", "psf_colour_slope", "psf_colour_reference", "smoothing", "aperture"),
)
"""Settings that enter a fingerprint only if they are set. So a folder that was written without them
is still up to date."""


def without_unset(values: dict[str, Any]) -> dict[str, Any]:
    return {key: each for key, each in values.items() if each is not None or key not in OPTIONAL}


def named_files(options: Options) -> dict[str, str]:
    named = {name: value for name in PATHS if (value := getattr(options, name))}
    return {name: value for name, value in named.items() if (name, value) != ("psf", FROM_STARS)}


@dataclass(frozen=True)
class Row:
    number: int  # from 0
    label: str  # the image as the manifest names it, which stays when the data are moved
    image: str  # absolute, as the paths in ``options`` are
    options: Options
    set: str | None = None
    problem: str | None = None  # why it cannot be measured

    @property
    def identity(self) -> tuple[str, str | None, str | None]:
        return self.label, self.options.band, self.set

    @property
    def files(self) -> list[str]:
        return [self.image, *named_files(self.options).values()]

    @property
    def values(self) -> dict[str, Any]:
        """The options, with only whether each file is named, looked for or switched off."""
        return without_unset(asdict(self.options)) | dict.fromkeys(named_files(self.options), True)


def read_manifest(path: Path, table: str | None, defaults: Options) -> list[Row]:
    """An empty cell takes its value from ``defaults``."""
    if format_of(path) == "csv" and table is None:
        with reading(path, "csv"):
            content = csv_table.read_words(path, "image").whole()
    else:
        content = open_catalog(path, table).whole()
    for name in content.colnames:  # as in "Zero Point", or in the flag's zero-point
        joined = re.sub(r"[-\s]+", "_", name.strip())
        if joined.lower() in COLUMNS and joined not in content.colnames:
            content.rename_column(name, joined)
    names = Names(content.colnames)
    found = {name: column for name in COLUMNS if (column := names.first(name))}
    if "image" not in found:
        raise InputError(f"{path} has no column 'image', only {listed(content.colnames)}; add one")
    if not len(content):
        raise InputError(f"{path} has no rows; list an image in each")
    if unused := [name for name in content.colnames if name not in found.values()]:
        note(f"of {path}, {listed(unused)} is not used; the known columns are {', '.join(COLUMNS)}")
    cells = {name: map(_text, content[column]) for name, column in found.items()}
    rows = [
        _row(number, dict(zip(cells, texts, strict=True)), path.absolute().parent, defaults)
        for number, texts in enumerate(zip(*cells.values(), strict=True))
    ]
    return _without_repeats(rows, path)


def _text(cell: Any) -> str:
    if cell is None or cell is np.ma.masked:
        return ""
    if isinstance(cell, float | np.floating):  # as a column of whole numbers with gaps often is
        cell = str(cell).removesuffix(".0")
    text = (os.fsdecode(cell) if isinstance(cell, bytes) else str(cell)).strip()
    return "" if text.lower() == "nan" else text


def _row(number: int, cells: dict[str, str], folder: Path, defaults: Options) -> Row:
    def absolute(name: str) -> str:
        return str(folder / os.path.expanduser(name))  # noqa: PTH111, as Path's can raise

    given: dict[str, Any] = {name: text for name, text in cells.items() if text}
    image, set_name = given.pop("image", ""), given.pop("set", None)
    problem = None if image else "its cell in the column image is empty; name a file"
    for name in given.keys() & PATHS:
        if name != "psf" and given[name] == "none":
            given[name] = False
        elif (name, given[name]) != ("psf", FROM_STARS):
            given[name] = absolute(given[name])
    for name in given.keys() & NUMBERS:
        try:
            given[name] = float(DECIMAL_COMMA.sub(".", given[name]))
        except ValueError:
            problem = f"its {name} is {given[name]!r}; give a number"
    label = os.path.normpath(image) if image else f"row {number}"
    return Row(number, label, absolute(image), replace(defaults, **given), set_name, problem)


def _without_repeats(rows: list[Row], path: Path) -> list[Row]:
    firsts: dict[tuple[str, str | None, str | None], Row] = {}
    kept = []
    for row in rows:
        first = firsts.setdefault(row.identity, row)
        if first is row:
            kept.append(row)
        elif first.options != row.options:
            problem = f"row {first.number} lists it too, with other files or values; remove one"
            kept.append(replace(row, problem=problem))
    if repeats := len(rows) - len(kept):
        note(f"{repeats} rows of {path} repeat an earlier one, and are left out")
    return kept
