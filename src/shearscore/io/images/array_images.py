"""Images in HDF5, .npy and .npz files. Attributes, single numbers and names are their header."""

import shutil
import zipfile
from collections.abc import Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from shearscore.errors import note
from shearscore.io.images.parts import Header, Index, Part, Scratch, physical

MAX_NAMES = 64
"""A list of up to this many texts, such as the bands, is a header's value."""


def npy_parts(path: Path, label: Path) -> list[Part]:
    return [Part("", ("",), np.load(path, "r").shape, dict, partial(_read_npy, path))]


def npz_parts(path: Path, label: Path) -> list[Part]:
    layouts = dict(_npz_layouts(path))
    with np.load(path) as archive:
        header = _plain({name: archive[name] for name in layouts if _is_value(*layouts[name])})

    @cache
    def unpacked(name: str) -> Scratch:
        scratch = Scratch()
        with zipfile.ZipFile(path) as packed, scratch.path.open("wb") as stream:
            shutil.copyfileobj(packed.open(f"{name}.npy"), stream)
        return scratch

    def read(name: str, index: Index) -> NDArray:
        return _read_npy(unpacked(name).path, index)

    return [
        Part(name, (name,), shape, header.copy, partial(read, name))
        for name, (shape, _) in layouts.items()
        if len(shape) > 1
    ]


def hdf5_parts(path: Path, label: Path) -> list[Part]:
    names: dict[Any, list[str]] = {}  # links may give a dataset several
    with h5py.File(path, "r") as file:
        for name, dataset in _datasets(file, "", {file}, label):
            if dataset.ndim > 1:
                names.setdefault(dataset, []).append(name)
        return [_hdf5_part(path, dataset, known) for dataset, known in names.items()]


def _datasets(group: Any, prefix: str, above: set[Any], label: Path) -> Iterator[tuple[str, Any]]:
    """h5py's own walk passes over soft and external links."""
    for key in group:
        item = group.get(key)
        if item is None:
            link = group.get(key, getlink=True)
            target = getattr(link, "filename", None) or link.path
            note(f"{prefix}{key} in {label} is a link to {target}, which cannot be opened")
        elif isinstance(item, h5py.Dataset):
            yield prefix + key, item
        elif isinstance(item, h5py.Group) and item not in above:
            yield from _datasets(item, f"{prefix}{key}/", above | {item}, label)


def _hdf5_part(path: Path, dataset: Any, names: list[str]) -> Part:
    name, own = names[0], _plain(dict(dataset.attrs))
    # netCDF, which is HDF5, packs values and marks missing ones with these.
    packing = own.get("SCALE_FACTOR", 1), own.get("ADD_OFFSET", 0), own.get("_FILLVALUE")

    def header() -> Header:
        with h5py.File(path, "r") as file:
            steps = name.split("/")
            groups = [file["/".join(steps[:depth]) or "/"] for depth in range(len(steps))]
            values = {
                key: each[()]
                for key, each in groups[-1].items()
                if isinstance(each, h5py.Dataset) and _is_value(each.shape, each.dtype)
            }
            for group in groups:
                values |= group.attrs
        return _plain(values) | own

    def read(index: Index) -> NDArray:
        with h5py.File(path, "r") as file:
            return physical(file[name][index], *packing)

    return Part(name, tuple(names), dataset.shape, header, read, content=" ".join(names[1:]))


def _read_npy(path: Path, index: Index) -> NDArray:
    return np.array(np.load(path, "r")[index])


def _is_value(shape: tuple[int, ...] | None, dtype: np.dtype) -> bool:
    if shape is None or len(shape) > 1:
        return False
    return not shape or shape == (1,) or (dtype.kind in "SUO" and shape[0] <= MAX_NAMES)


def _plain(values: Mapping[str, Any]) -> dict[str, Any]:
    header = {}
    for key, value in values.items():
        items = [
            each.decode(errors="replace") if isinstance(each, bytes) else each
            for each in np.ravel(value)[: MAX_NAMES + 1].tolist()
        ]
        if len(items) == 1 and isinstance(items[0], str | int | float):
            header[key.upper()] = items[0]
        elif items and all(isinstance(each, str) for each in items):
            header[key.upper()] = ",".join(items)
    return header


def _npz_layouts(path: Path) -> Iterator[tuple[str, tuple[tuple[int, ...], np.dtype]]]:
    with zipfile.ZipFile(path) as packed:
        for name in (each for each in packed.namelist() if each.endswith(".npy")):
            with packed.open(name) as member:
                if np.lib.format.read_magic(member) == (1, 0):
                    shape, _, dtype = np.lib.format.read_array_header_1_0(member)
                else:
                    shape, _, dtype = np.lib.format.read_array_header_2_0(member)
            if not dtype.hasobject:  # reading such an array would run code from the file
                yield name.removesuffix(".npy"), (shape, dtype)
