"""HDF5 tables: a compound dataset, as astropy writes, or a group with a dataset for each column."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from astropy.table import Table

from shearscore.catalog.chunks import Catalog
from shearscore.errors import InputError, listed
from shearscore.io.tables import annotations

DATASET = "__astropy_table__"
META_SUFFIX = ".__table_column_meta__"


def read(path: Path, table: str | None) -> Catalog:
    with h5py.File(path, "r") as file:
        found = ["/"] if _columns(file) else []
        file.visititems(lambda name, item: found.append(f"/{name}") if _is_table(item) else None)
        wanted = [name for name in found if table is None or name == "/" + table.strip("/")]
        if len(wanted) != 1:
            raise InputError(
                f"{path} has the tables {listed(found)}; choose one with --table"
                if found
                else f"{path} holds no table; give a compound dataset, or a group of columns"
            )
        (name,) = wanted
        item = file[name]
        columns = _columns(item) if isinstance(item, h5py.Group) else []
        lengths = {len(item[column]) for column in columns} or {len(item)}
        if len(lengths) > 1:
            raise InputError(
                f"the columns of {name} in {path} have the lengths {sorted(lengths)}; give them one"
            )
        lines = [each.decode() for each in file.get(name + META_SUFFIX, ())]
        header = annotations.parse(lines)
        header.setdefault("meta", {key: _plain(value) for key, value in item.attrs.items()})

        def part(item: Any, rows: slice) -> dict[str, np.ndarray]:
            if columns:
                return {column: item[column][rows] for column in columns}
            data = item[rows]
            return {field: data[field] for field in data.dtype.names}

        # Text of varying length has no type that all chunks share.
        if any(values.dtype.kind == "O" for values in part(item, slice(0)).values()):
            whole = {
                k: v.astype("S") if h5py.check_string_dtype(v.dtype) else v
                for k, v in part(item, slice(None)).items()
            }
            return Catalog.of(annotations.annotate(Table(whole, copy=False), header))

    def read_rows(rows: slice) -> Table:
        with h5py.File(path, "r") as file:
            return annotations.annotate(Table(part(file[name], rows), copy=False), header)

    return Catalog.sliced(lengths.pop(), read_rows)


def write(path: Path, chunks: Iterator[Table]) -> None:
    with h5py.File(path, "w") as file:
        first = _storable(next(chunks))
        file[DATASET + META_SUFFIX] = np.array(
            [line.encode() for line in annotations.describe(first)]
        )
        dataset = file.create_dataset(
            DATASET, (0,), first.as_array().dtype, maxshape=(None,), chunks=(4096,)
        )
        for chunk in itertools.chain([first], map(_storable, chunks)):
            dataset.resize(len(dataset) + len(chunk), 0)
            dataset[len(dataset) - len(chunk) :] = chunk.as_array()


def _columns(group: h5py.Group) -> list[str]:
    return [
        name
        for name, item in group.items()
        if isinstance(item, h5py.Dataset)
        and item.ndim
        and not item.dtype.names
        and not name.endswith(META_SUFFIX)
    ]


def _is_table(item: Any) -> bool:
    if isinstance(item, h5py.Group):
        return bool(_columns(item))
    return isinstance(item, h5py.Dataset) and item.ndim == 1 and bool(item.dtype.names)


def _plain(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _storable(chunk: Table) -> Table:
    """Text as UTF-8, and masks as NaN or as columns of their own."""
    table = Table(chunk, copy=False)
    for name, column in chunk.columns.items():
        kind = getattr(getattr(column, "dtype", None), "kind", "O")
        if kind in "OMm":
            raise InputError(f"the column {name} has a type that HDF5 lacks; use .parquet")
        if hasattr(column, "mask"):
            if kind != "f":
                table[f"{name}.mask"] = np.ma.getmaskarray(column)
            table[name] = column.filled(np.nan) if kind == "f" else column.filled()
        if kind == "U":
            table[name] = np.char.encode(np.asarray(table[name])).astype(
                f"S{column.dtype.itemsize or 1}"
            )
    return table
