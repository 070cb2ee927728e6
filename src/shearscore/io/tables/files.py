"""Read a catalogue file by its content, and write one by its suffix."""

import gzip
import os
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
from astropy.table import MaskedColumn, Table
from astropy.utils.exceptions import AstropyWarning

from shearscore import files
from shearscore.catalog.chunks import Catalog
from shearscore.errors import InputError
from shearscore.io.opening import GZIP, first_bytes, reading
from shearscore.io.tables import described_text

SUFFIXES = {
    **dict.fromkeys((".fits", ".fit", ".fts"), "fits"),
    **dict.fromkeys((".parquet", ".pq", ".parq"), "parquet"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), "hdf5"),
    ".ecsv": "ecsv",
    ".csv": "csv",
}
FITS = b"SIMPLE "
SIGNATURES = {FITS: "fits", b"PAR1": "parquet", b"\x89HDF": "hdf5"}


def read_catalog(path: str | os.PathLike[str], table: str | None = None) -> Table:
    """Read a table as the commands do: FITS, Parquet, HDF5, ECSV, CSV, VOTable or other text.

    The folder of a survey is read as one table.

    Args:
        path: The file, or the folder.
        table: In a file that holds several tables, the FITS extension or the HDF5 path.

    Raises:
        ValueError: If the file is missing, damaged or ambiguous.
    """
    return open_catalog(Path(path).expanduser(), table).whole()


def open_catalog(path: Path, table: str | None = None) -> Catalog:
    if path.is_dir():
        if table is not None:
            raise InputError(f"{path} is a folder, which holds one table; leave out --table")
        return import_module("shearscore.io.tables.survey_folder").read(path)
    kind = format_of(path)
    if table is not None and kind not in ("fits", "hdf5", "votable"):
        raise InputError(f"{path} is {kind.upper()}, which holds one table; leave out --table")
    module = "described_text" if kind in described_text.SIGNATURES else f"{kind}_table"
    with reading(path, kind):
        catalog: Catalog = import_module(f"shearscore.io.tables.{module}").read(path, table)

    def chunks() -> Iterator[Table]:
        source = catalog.chunks()
        while True:
            with reading(path, kind):
                chunk = next(source, None)
            if chunk is None:
                return
            yield _with_masks(chunk)

    return replace(catalog, chunks=chunks)


def check_name(path: Path) -> str:
    """The format that ``path`` would be written in."""
    if (kind := SUFFIXES.get(path.suffix.lower())) is None:
        raise InputError(
            f"the output {path} has no suffix that names a format; end it in .fits, .parquet, "
            ".hdf5, .ecsv or .csv"
        )
    return kind


def write_catalog(path: Path, chunks: Iterable[Table]) -> None:
    """``chunks`` have the same columns and types. The file appears only once it is whole."""
    writer = import_module(f"shearscore.io.tables.{check_name(path)}_table")
    with files.atomic(path) as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)  # of long FITS keywords, and the like
        writer.write(scratch, iter(chunks))


def format_of(path: Path) -> str:
    start = first_bytes(path)
    for signature, kind in SIGNATURES.items():
        if start.startswith(signature):
            return kind
    if start.startswith(GZIP):
        with reading(path, "gzip"), gzip.open(path) as stream:
            if stream.read(len(FITS)) == FITS:
                return "fits"
        raise InputError(f"{path} is compressed; gunzip it first")
    if start.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is a zip archive or a spreadsheet; save the table as CSV")
    if b"%ECSV" in start.replace(b"\0", b""):
        return "ecsv"
    if start.startswith((b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")):
        raise InputError(f"{path} is compressed with bzip2, xz or zstd; unpack it first")
    if described := described_text.format_of(path):
        return described
    kind = SUFFIXES.get(path.suffix.lower(), "csv")
    return "csv" if kind == "ecsv" else kind


def _with_masks(chunk: Table) -> Table:
    """astropy writes the mask of a column to Parquet and HDF5 as a column NAME.mask."""
    for name in chunk.colnames:
        if (mask := f"{name}.mask") in chunk.colnames and chunk[mask].dtype.kind == "b":
            chunk[name] = MaskedColumn(chunk[name], mask=np.asarray(chunk[mask]))
            del chunk[mask]
    return chunk
