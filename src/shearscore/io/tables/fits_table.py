"""FITS tables. astropy converts each chunk as if it were a small table of its own."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from shearscore.catalog.chunks import Catalog
from shearscore.errors import InputError

BLOCK = 2880


def read(path: Path, table: str | None) -> Catalog:
    with fits.open(path, disable_image_compression=True) as hdus:
        found = {
            str(i): hdu
            for i, hdu in enumerate(hdus)
            if isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and "ZIMAGE" not in hdu.header
        }
        wanted = [
            hdu
            for i, hdu in found.items()
            if table is None or table.upper() in (i, hdu.name.upper())
        ]
        if table is None:  # SExtractor puts a table that holds the image's header before each
            wanted = [hdu for hdu in wanted if hdu.name != "LDAC_IMHEAD"]
            wanted = [hdu for hdu in wanted if hdu.name == "LDAC_OBJECTS"] or wanted
        if len(wanted) != 1:
            names = ", ".join(f"{i} {hdu.name}".strip() for i, hdu in found.items())
            raise InputError(
                f"{path} has the tables {names}; choose one with --table"
                if found
                else f"{path} holds no table, or is cut short; give a FITS table"
            )
        (hdu,) = wanted
        header, start = hdu.header.copy(), hdu.fileinfo()["datLoc"]
        if isinstance(hdu, fits.TableHDU) or header["PCOUNT"] or hdu.fileinfo()["file"].compression:
            return Catalog.of(_table(hdu).copy())
    width, length = header["NAXIS1"], header["NAXIS2"]
    if (size := path.stat().st_size) < start + width * length:
        raise InputError(
            f"{path} is cut short: it holds {(size - start) // width} of its {length} rows; "
            "copy it again"
        )

    def read_rows(rows: slice) -> Table:
        # A memory map would keep every page that it had shown in this process's memory.
        header["NAXIS2"] = rows.stop - rows.start
        with path.open("rb") as stream:
            stream.seek(start + width * rows.start)
            data = stream.read(width * header["NAXIS2"])
        content = bytearray(header.tostring().encode() + data + bytes(-len(data) % BLOCK))
        with fits.open(io.BytesIO(fits.PrimaryHDU().header.tostring().encode() + content)) as part:
            return _table(part[1])

    return Catalog.sliced(length, read_rows)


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


def _table(hdu: fits.BinTableHDU | fits.TableHDU) -> Table:
    table = Table.read(hdu, mask_invalid=False, unit_parse_strict="silent")
    for key in ("CHECKSUM", "DATASUM"):  # they would be wrong in any file written from this
        table.meta.pop(key, None)
    return table


def _encode(chunk: Table) -> tuple[fits.Header, bytes]:
    chunk = Table(chunk, copy=False)
    # FITS has no NaN in a header, and no mappings.
    chunk.meta = {
        k: v for k, v in chunk.meta.items() if not (isinstance(v, float) and not np.isfinite(v))
    }
    for name, column in chunk.columns.items():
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
    buffer = io.BytesIO()
    hdu = fits.table_to_hdu(chunk, character_as_bytes=True)
    hdu.writeto(buffer, output_verify="silentfix")
    size = hdu.header["NAXIS1"] * len(chunk)
    end = buffer.getbuffer().nbytes - (-size % BLOCK)
    return hdu.header, bytes(buffer.getbuffer()[end - size : end])


def _unfit(name: str, what: str) -> InputError:
    return InputError(
        f"the column {name} holds {what}, which we cannot write as FITS; use .parquet"
    )
