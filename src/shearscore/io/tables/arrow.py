"""Between astropy's tables and Arrow's, which read and write Parquet and CSV."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from astropy.table import Column, MaskedColumn, Table

from shearscore.errors import InputError


class Extent(NamedTuple):
    """What a whole column needs, so that each chunk of it gets the same type."""

    has_nulls: bool = False
    width: int = 1  # of text, in characters

    def including(self, array: pa.Array) -> "Extent":
        array = _decoded(array)
        width = 0
        if _text_kind(array.type):
            width = pc.max(pc.binary_length(array)).as_py() or 0
        return Extent(self.has_nulls or array.null_count > 0, max(self.width, width))


def to_astropy(arrays: Mapping[str, pa.Array], extents: Mapping[str, Extent]) -> Table:
    columns = []
    for name, array in arrays.items():
        array, extent = _decoded(array), extents.get(name, Extent())
        values = _values(array, extent.width)
        if extent.has_nulls and values.dtype.kind in "iubUS" and values.ndim == 1:
            fill = {"i": "min", "u": "max"}.get(values.dtype.kind)
            fill_value = getattr(np.iinfo(values.dtype), fill) if fill else None
            mask = array.is_null().to_numpy(zero_copy_only=False)
            columns.append(MaskedColumn(values, name, mask=mask, fill_value=fill_value))
        else:
            columns.append(Column(values, name, copy=False))
    return Table(columns, copy=False)


def to_arrow(table: Table) -> pa.Table:
    arrays = {}
    for name, column in table.columns.items():
        if not hasattr(column, "dtype"):
            raise InputError(f"the column {name} is a {type(column).__name__}; use .ecsv")
        values = np.asarray(column)
        if values.dtype.kind == "S":
            values = np.char.decode(values, errors="replace")
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        if values.dtype.kind == "O":  # FITS arrays of varying length are big-endian too
            values = np.frompyfunc(_native, 1, 1)(values)
        mask = np.ma.getmaskarray(column).ravel() if np.ma.is_masked(column) else None
        try:
            array = pa.array(values.ravel(), mask=mask)
        except pa.ArrowException:
            raise InputError(
                f"the column {name} has a type that Parquet and CSV lack ({values.dtype}); use "
                ".fits or .hdf5"
            ) from None
        for size in values.shape[:0:-1]:
            array = pa.FixedSizeListArray.from_arrays(array, size)
        arrays[name] = array
    return pa.table(arrays)


def _native(cell: object) -> object:
    return np.asarray(cell, cell.dtype.newbyteorder("=")) if isinstance(cell, np.ndarray) else cell


def _decoded(array: pa.Array) -> pa.Array:
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def _text_kind(kind: pa.DataType) -> str:
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return "U"
    return "S" if pa.types.is_binary(kind) or pa.types.is_large_binary(kind) else ""


def _values(array: pa.Array, width: int) -> np.ndarray:
    """A null becomes NaN among floats. Elsewhere the caller masks it."""
    kind = array.type
    if pa.types.is_fixed_size_list(kind) and not array.null_count:
        inner = _values(array.flatten(), 0)
        return inner.reshape(len(array), kind.list_size, *inner.shape[1:])
    if text := _text_kind(kind):
        return array.fill_null("").to_numpy(zero_copy_only=False).astype(f"{text}{width or ''}")
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        array = array.fill_null(pa.scalar(0).cast(kind))
    return array.to_numpy(zero_copy_only=False)
