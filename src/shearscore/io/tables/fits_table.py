"""FITS tables. astropy converts each chunk as if it were a small table of its own."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Column, Table
from astropy.units import UnitBase

from shearscore.catalog.chunks import CHUNK_ROWS, Catalog
from shearscore.catalog.position_names import EXTENSION_COLUMN
from shearscore.errors import InputError, note
from shearscore.io.tables.fits_columns import TableHDU, logical_columns, name_columns, to_table

BLOCK = 2880
LDAC_OBJECTS, LDAC_HEADER = "LDAC_OBJECTS", "LDAC_IMHEAD"
"""SExtractor writes these two for each extension of its image."""


def read(path: Path, table: str | None) -> Catalog:
    with fits.open(path, disable_image_compression=True) as hdus:
        parts = [_read_hdu(path, hdu) for hdu in _choose(path, hdus, table)]
    return parts[0] if len(parts) == 1 else _joined(path, parts)


def _choose(path: Path, hdus: fits.HDUList, table: str | None) -> list[TableHDU]:
    """The table that the user named, or the only catalogue, or all of SExtractor's."""
    found = {
        str(i): hdu
        for i, hdu in enumerate(hdus)
        if isinstance(hdu, TableHDU) and "ZIMAGE" not in hdu.header
    }
    if table is None:
        wanted = [hdu for hdu in found.values() if _is_catalog(hdu)]
        wanted = [hdu for hdu in wanted if hdu.name == LDAC_OBJECTS] or wanted
    else:
        wanted = [hdu for i, hdu in found.items() if table.upper() in (i, hdu.name.upper())]
    if len(wanted) == 1 or {hdu.name for hdu in wanted} == {LDAC_OBJECTS}:
        return wanted
    names = ", ".join(f"{i} {hdu.name}".strip() for i, hdu in found.items())
    raise InputError(
        f"{path} has the tables {names}; choose one with --table"
        if found
        else f"{path} holds no table, or is cut short; give a FITS table"
    )


def _is_catalog(hdu: TableHDU) -> bool:
    """Rubin's afw follows a catalogue with an archive, of footprints and the like."""
    return hdu.name != LDAC_HEADER and not str(hdu.header.get("EXTTYPE")).startswith("ARCHIVE_")


def _read_hdu(path: Path, hdu: TableHDU) -> Catalog:
    if hdu.header.get("ZTABLE"):
        raise InputError(f"{path} holds a tile-compressed table; run funpack on it first")
    name_columns(hdu.header, str(path))
    header, start = hdu.header.copy(), hdu.fileinfo()["datLoc"]
    if isinstance(hdu, fits.TableHDU) or header["PCOUNT"] or hdu.fileinfo()["file"].compression:
        return Catalog.of(to_table(hdu).copy())
    width, length = header["NAXIS1"], header["NAXIS2"]
    if (size := path.stat().st_size) < start + width * length:
        raise InputError(
            f"{path} is cut short: it holds {(size - start) // width} of its {length} rows; "
            "copy it again"
        )

    nullable = _with_nulls(path, hdu, start)

    def read_rows(rows: slice) -> Table:
        # A memory map would keep every page that it had shown in this process's memory.
        header["NAXIS2"] = rows.stop - rows.start
        with path.open("rb") as stream:
            stream.seek(start + width * rows.start)
            data = stream.read(width * header["NAXIS2"])
        content = bytearray(header.tostring().encode() + data + bytes(-len(data) % BLOCK))
        with fits.open(io.BytesIO(fits.PrimaryHDU().header.tostring().encode() + content)) as part:
            return to_table(part[1], nullable)

    return Catalog.sliced(length, read_rows)


def _with_nulls(path: Path, hdu: TableHDU, start: int) -> set[str]:
    """The logical columns with a null in any row. All chunks must agree on which have masks."""
    found, length = set[str](), hdu.header["NAXIS2"]
    if names := logical_columns(hdu):
        stored = hdu.columns.dtype
        for first in range(0, length, CHUNK_ROWS):
            count = min(CHUNK_ROWS, length - first)
            rows = np.fromfile(path, stored, count, offset=start + first * hdu.header["NAXIS1"])
            found |= {name for name in names if not rows[name].all()}
    return found


def _joined(path: Path, parts: list[Catalog]) -> Catalog:
    """With SExtractor's own column for the extension, since each has its own pixels."""
    first = parts[0].head()
    if any(part.head().dtype != first.dtype for part in parts):
        raise InputError(
            f"the tables {LDAC_OBJECTS} of {path} differ in their columns; choose one by its "
            "number, with --table"
        )
    note(f"the {len(parts)} tables {LDAC_OBJECTS} of {path} are read as one")

    def chunks() -> Iterator[Table]:
        for number, part in enumerate(parts, 1):
            for chunk in part.chunks():
                chunk.meta = dict(first.meta)
                if EXTENSION_COLUMN not in chunk.colnames:
                    chunk[EXTENSION_COLUMN] = np.full(len(chunk), number, np.int16)
                yield chunk

    return Catalog(sum(part.length for part in parts), chunks)


def write(path: Path, chunks: Iterator[Table]) -> None:
    first = next(chunks)
    header, data = _encode(first)
    with path.open("wb") as stream:
        stream.write(bytes(BLOCK))  # so that the remains of a killed run are not FITS at all
        stream.write(header.tostring().encode() + data)
        for chunk in chunks:
            stream.write(_encode(chunk)[1])
            header["NAXIS2"] += len(chunk)
        stream.write(bytes(-stream.tell() % BLOCK))
        stream.seek(0)
        stream.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())


def _encode(chunk: Table) -> tuple[fits.Header, bytes]:
    chunk = Table(chunk, copy=False)
    # FITS has no NaN in a header, and no mappings.
    chunk.meta = {
        k: v for k, v in chunk.meta.items() if not (isinstance(v, float) and not np.isfinite(v))
    }
    units = {}
    for name, column in chunk.columns.items():
        if not name.isascii():
            raise _unfit(name, "a name that is not ASCII")
        kind = getattr(getattr(column, "dtype", None), "kind", "O")
        if kind == "U":
            width = column.dtype.itemsize // 4
            try:
                chunk[name] = column.astype(f"S{max(width, 1)}")
            except UnicodeError:
                raise _unfit(name, "text that is not ASCII") from None
        elif kind in "Mm":
            raise _unfit(name, "dates")
        elif kind == "O":
            raise _unfit(name, "values of varying length or type")
        elif kind == "b" and hasattr(column, "mask"):
            chunk[name] = column.astype(np.int16)
            chunk[name].fill_value = -1
        elif column.dtype == np.int8:  # astropy would write it as true and false
            chunk[name] = column.astype(np.int16)
        if isinstance(column, Column) and column.unit is not None:
            units[name], chunk[name].unit = _spelled(column.unit), None
    buffer = io.BytesIO()
    hdu = fits.table_to_hdu(chunk, character_as_bytes=True)
    for name, unit in units.items():
        hdu.columns[name].unit = unit
    hdu.writeto(buffer, output_verify="silentfix")
    size = hdu.header["NAXIS1"] * len(chunk)
    end = buffer.getbuffer().nbytes - (-size % BLOCK)
    return hdu.header, bytes(buffer.getbuffer()[end - size : end])


def _spelled(unit: UnitBase) -> str:
    """astropy would drop a unit that the standard lacks, and hours would then pass for degrees."""
    try:
        spelling = unit.to_string("fits")
    except ValueError:
        spelling = str(unit)
    return spelling.replace("\N{DEGREE SIGN}", "deg").encode("ascii", "replace").decode()


def _unfit(name: str, what: str) -> InputError:
    return InputError(
        f"the column {name} holds {what}, which we cannot write as FITS; use .parquet"
    )
