"""What the FITS standard and Rubin's afw say of a table's columns, and astropy leaves undone."""

import re
from collections.abc import Collection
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


def logical_columns(hdu: TableHDU) -> list[str]:
    is_binary = isinstance(hdu, fits.BinTableHDU)
    return [each.name for each in hdu.columns if is_binary and re.fullmatch(r"\d*L", each.format)]


def null_logicals(hdu: TableHDU) -> dict[str, np.ndarray]:
    """A logical is stored as T, as F, or as 0 for a null, which astropy reads as false."""
    return {name: np.asarray(hdu.data)[name] == 0 for name in logical_columns(hdu)}


def to_table(hdu: TableHDU, nullable: Collection[str] = ()) -> Table:
    """The logicals in ``nullable`` get a mask even if these rows have no null."""
    logicals = null_logicals(hdu).items()
    masks = {name: mask for name, mask in logicals if name in nullable or mask.any()}
    masks |= _take_nulls(hdu)
    table = Table.read(hdu, mask_invalid=False, unit_parse_strict="silent")
    for i, column in enumerate(hdu.columns, 1):
        if column.name not in table.colnames:  # it is a part of a SkyCoord, or the like
            continue
        if column.name in masks:
            values = table[column.name]
            fill = np.iinfo(values.dtype).max if values.dtype.kind == "u" else None
            mask = masks[column.name].reshape(values.shape)
            table[column.name] = MaskedColumn(values, mask=mask, fill_value=fill)
        if hdu.header.get(f"TCCLS{i}") == "Angle" and not column.unit:
            table[column.name].unit = "rad"
    if isinstance(number := hdu.header.get("FLAGCOL"), int) and "TFLAG1" in hdu.header:
        _unpack_flags(table, hdu.columns[number - 1].name, hdu.header)
    table.meta = plain_meta({k: v for k, v in table.meta.items() if not STALE_KEYS.fullmatch(k)})
    return table


def _take_nulls(hdu: TableHDU) -> dict[str, np.ndarray]:
    """The masks of the columns whose TNULL astropy would compare with the converted value.

    It is the stored one: text in an ASCII table, and otherwise the integer before TSCAL and TZERO.
    """
    masks, is_text = {}, isinstance(hdu, fits.TableHDU)
    for column in hdu.columns:
        if column.null is None or not (is_text or column.bscale or column.bzero):
            continue
        stored = np.asarray(hdu.data)[column.name]
        values = hdu.data.field(column.name)  # converted while TNULL is known, and then kept
        if is_text:
            mask = np.char.strip(stored.astype("U")) == str(column.null).strip()
        else:
            mask = (stored == column.null).reshape(values.shape)
        if values.dtype.kind == "u":  # astropy also writes these with TNULL as the converted value
            mask |= values == column.null
        masks[column.name], column.null = mask, None
    return masks


def _unpack_flags(table: Table, name: str, header: fits.Header) -> None:
    """afw packs its boolean columns in one. Many, such as detect_isPrimary, mark no fault."""
    bits = np.asarray(table[name])
    bits = bits[:, None] if bits.ndim == 1 else bits
    del table[name]
    names = [header.get(f"TFLAG{i + 1}", f"{name}{i + 1}") for i in range(bits.shape[1])]
    table.add_columns(list(bits.T), names=names)
