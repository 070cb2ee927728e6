"""HDF5 tables: a compound dataset, as astropy writes, or a group with a dataset for each column."""

import itertools
import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from astropy.table import Table

from shearscore.catalog.chunks import Catalog
from shearscore.errors import InputError
from shearscore.io.tables import annotations, hdf5_search
from shearscore.io.tables.hdf5_search import META_SUFFIX

DATASET = "__astropy_table__"


def read(path: Path, table: str | None) -> Catalog:
    with h5py.File(path, "r") as file:
        steps = hdf5_search.step_tables(file, table)
    if steps:
        return Catalog.of_steps({label: _read(path, name) for label, name in steps.items()})
    return _read(path, table)


def _read(path: Path, table: str | None) -> Catalog:
    with h5py.File(path, "r") as file:
        name = hdf5_search.choose(file, table)
        columns = hdf5_search.columns(file, name)
        lengths = {len(file[each]) for each in columns.values()} or {len(file[name])}
        if len(lengths) > 1:
            raise InputError(
                f"the columns of {name} in {path} have the lengths {sorted(lengths)}; give them one"
            )
        header = _header(file, name, columns)

    def read_rows(rows: slice) -> Table:
        with h5py.File(path, "r") as file:
            if columns:
                arrays = {column: file[source][rows] for column, source in columns.items()}
            else:
                data = file[name][rows]
                arrays = {field: data[field] for field in data.dtype.names}
        return annotations.annotate(Table(arrays, copy=False), header)

    if all(column.dtype.kind != "O" for column in read_rows(slice(0)).itercols()):
        return Catalog.sliced(lengths.pop(), read_rows)
    # Text of varying length has no type that all chunks share.
    whole = read_rows(slice(None))
    for column in whole.itercols():
        if column.dtype.kind == "O" and all(isinstance(cell, bytes) for cell in column.data.flat):
            whole[column.name] = column.astype("S")
    return Catalog.of(whole)


def _header(file: h5py.File, name: str, columns: dict[str, str]) -> dict[str, Any]:
    """astropy's description, which lies beside the table's own name, or else the attributes."""
    while name != "/" and isinstance(link := file.get(name, getlink=True), h5py.SoftLink):
        name = posixpath.join(posixpath.dirname(name), link.path)
    item = file[name]
    header = annotations.parse(
        [line.decode() for line in item.file.get(item.name + META_SUFFIX, ())]
    )
    header.setdefault("meta", _attributes(item))
    attributes = {key: _attributes(file[path]) for key, path in columns.items()}
    header.setdefault("datatype", annotations.stated_units(attributes))
    return header


def _attributes(item: h5py.HLObject) -> dict[str, Any]:
    """A reference means nothing outside its file, and so is left out."""
    kept: dict[str, Any] = {}
    for key, value in item.attrs.items():
        dtype = item.attrs.get_id(key).dtype
        if isinstance(value, h5py.Empty):
            kept[key] = None
        elif not dtype.hasobject or h5py.check_string_dtype(dtype):
            kept[key] = value
    return annotations.plain_meta(kept)


def write(path: Path, chunks: Iterator[Table]) -> None:
    with h5py.File(path, "w") as file:
        first = storable(next(chunks))
        file[DATASET + META_SUFFIX] = np.array(
            [line.encode() for line in annotations.describe(first)]
        )
        dataset = file.create_dataset(
            DATASET, (0,), first.as_array().dtype, maxshape=(None,), chunks=(4096,)
        )
        for chunk in itertools.chain([first], map(storable, chunks)):
            dataset.resize(len(dataset) + len(chunk), 0)
            dataset[len(dataset) - len(chunk) :] = chunk.as_array()


def storable(chunk: Table) -> Table:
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
