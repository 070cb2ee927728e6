"""What the FITS standard and Rubin's afw say of a table's columns, and astropy leaves undone."""

import re
from typing import TypeAlias

import numpy as np
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from shearscore.errors import InputError
from shearscore.io.tables.annotations import plain_meta

TableHDU: TypeAlias = fits.BinTableHDU | fits.TableHDU
STALE_KEYS = re.compile(r"CHECKSUM|DATASUM|FLAGCOL|T(DOC|CCLS|FLAG|FDOC)\d+|")
"""These would be wrong in any file that is written from this one."""


def name_columns(header: fits.Header, where: str) -> None:
    """The standard lets a column have no name, or that of another."""
    names = []
    for i in range(1, header["TFIELDS"] + 1):
        if not (name := header.get(f"TTYPE{i}")):
            header[f"TTYPE{i}"] = name = f"column{i}"
        if name in names:
            raise InputError(f"{where} has two columns named {name}; rename one")
        names.append(name)


def to_table(hdu: TableHDU) -> Table:
    text_masks = _take_text_nulls(hdu) if isinstance(hdu, fits.TableHDU) else {}
    table = Table.read(hdu, mask_invalid=False, unit_parse_strict="silent")
    stored = np.asarray(hdu.data)  # before any scaling
    for i, column in enumerate(hdu.columns, 1):
        if column.name not in table.colnames:  # it is a part of a SkyCoord, or the like
            continue
        if column.name in text_masks:
            table[column.name] = MaskedColumn(table[column.name], mask=text_masks[column.name])
        elif column.null is not None and (column.bscale or column.bzero):
            _mask_scaled(table, column, stored[column.name])
        if hdu.header.get(f"TCCLS{i}") == "Angle" and not column.unit:
            table[column.name].unit = "rad"
    if isinstance(number := hdu.header.get("FLAGCOL"), int) and "TFLAG1" in hdu.header:
        _unpack_flags(table, hdu.columns[number - 1].name, hdu.header)
    table.meta = plain_meta({k: v for k, v in table.meta.items() if not STALE_KEYS.fullmatch(k)})
    return table


def _mask_scaled(table: Table, column: fits.Column, stored: np.ndarray) -> None:
    """TNULL is the stored integer, and astropy compares it with the scaled value."""
    values = table[column.name]
    mask = (stored == column.null).reshape(values.shape)
    if values.dtype.kind == "u":  # astropy also writes these with TNULL as the scaled value
        values.mask |= mask
    else:
        values.mask = mask
        values.fill_value = np.nan if values.dtype.kind == "f" else values.fill_value


def _take_text_nulls(hdu: fits.TableHDU) -> dict[str, np.ndarray]:
    """Each column's mask. In an ASCII table TNULL is text, which ``Table.read`` cannot take."""
    masks = {}
    for column in (each for each in hdu.columns if each.null is not None):
        stored = np.char.strip(np.asarray(hdu.data)[column.name].astype("U"))
        masks[column.name] = stored == str(column.null).strip()
        hdu.data.field(column.name)  # converts the text, and keeps the result
        column.null = None
    return masks


def _unpack_flags(table: Table, name: str, header: fits.Header) -> None:
    """afw packs its boolean columns in one. Many, such as detect_isPrimary, mark no fault."""
    bits = np.asarray(table[name])
    bits = bits[:, None] if bits.ndim == 1 else bits
    del table[name]
    names = [header.get(f"TFLAG{i + 1}", f"{name}{i + 1}") for i in range(bits.shape[1])]
    table.add_columns(list(bits.T), names=names)
