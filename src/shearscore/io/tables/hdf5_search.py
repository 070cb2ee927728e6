"""Find the tables in an HDF5 file, through its soft and external links too."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from shearscore.catalog import metacal, metadetect
from shearscore.errors import InputError, listed

META_SUFFIX = ".__table_column_meta__"
"""astropy keeps a table's metadata in a dataset beside it."""
UNSHEARED, SHEARED = "unsheared", "sheared"
"""DES keeps metacalibration's columns in the groups unsheared, sheared_1p and so on."""


def choose(file: h5py.File, wanted: str | None) -> str:
    """The path of the table that the user named, or of the only one."""
    if wanted is not None and _is_table(_follow(file, name := "/" + wanted.strip("/"))):
        return name
    broken: list[str] = []
    found = list(_tables(file, "/", set(), broken))
    sheared = {group for name in found for group in _sheared_groups(file, name).values()}
    found = [name for name in found if name not in sheared]
    if wanted is None and len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"{file.filename} has the tables {listed(found)}; choose one with --table")
    for name in broken:
        _follow(file, name)
    raise InputError(
        f"{file.filename} holds no table; give a compound dataset, or a group of columns"
    )


def step_tables(file: h5py.File, wanted: str | None) -> dict[str, str]:
    """If the table is metadetection's, the paths of those of its sheared images, by label.

    They lie side by side, as shear/00, shear/1p and so on. The user may name their parent.
    """
    found = [path.rpartition("/") for path in _tables(file, "/", set(), [])]
    parents = {parent for parent, _, _ in found}
    if wanted is not None:
        parents &= {f"/{wanted.strip('/')}".rstrip("/")}
    tables = {label: f"{parent}/{label}" for parent, _, label in found if parent in parents}
    return (
        tables
        if len(parents) == 1 and UNSHEARED not in tables and metadetect.are_steps(tables)
        else {}
    )


def columns(file: h5py.File, name: str) -> dict[str, str]:
    """The path of each column's dataset, if the table is a group."""
    item = file[name]
    if "pandas_type" in item.attrs or "pandas_type" in item.parent.attrs:
        raise InputError(
            f"{file.filename} is in pandas' own layout; save the table with to_parquet instead"
        )
    if not isinstance(item, h5py.Group):
        _check_sources(item)
        return {}
    paths = {}
    for suffix, group in {"": name, **_sheared_groups(file, name)}.items():
        for key in file[group]:
            if _is_column(key, dataset := _follow(file, path := _join(group, key))):
                _check_sources(dataset)
                paths[key + suffix] = path
    return paths


def _tables(group: h5py.Group, path: str, seen: set[Any], broken: list[str]) -> Iterator[str]:
    """Each table once, though links may give it many names, or lead in a circle."""
    seen.add(group.id)
    if _is_table(group):
        yield path
    # A table's own name is met before any link to it in the same group.
    for key in sorted(group, key=lambda key: not _is_hard(group, key)):
        if (item := _get(group, key)) is None:
            broken.append(_join(path, key))
        elif item.id in seen:
            continue
        elif isinstance(item, h5py.Group):
            yield from _tables(item, _join(path, key), seen, broken)
        elif _is_table(item):
            seen.add(item.id)
            yield _join(path, key)


def _sheared_groups(file: h5py.File, name: str) -> dict[str, str]:
    parent, _, last = name.rpartition("/")
    groups = {suffix: f"{parent}/{SHEARED}{suffix}" for suffix in metacal.SUFFIXES}
    found = last == UNSHEARED and all(
        isinstance(_get(file, g), h5py.Group) for g in groups.values()
    )
    return groups if found else {}


def _is_table(item: Any) -> bool:
    if isinstance(item, h5py.Group):
        return any(_is_column(key, _get(item, key)) for key in item)
    return isinstance(item, h5py.Dataset) and item.ndim == 1 and bool(item.dtype.names)


def _is_column(key: str, item: Any) -> bool:
    is_array = isinstance(item, h5py.Dataset) and item.ndim > 0 and not item.dtype.names
    return is_array and not key.endswith(META_SUFFIX)


def _is_hard(group: h5py.Group, key: str) -> bool:
    return isinstance(group.get(key, getlink=True), h5py.HardLink)


def _get(group: h5py.Group, key: str) -> Any:
    """None where a link leads nowhere, or back to itself."""
    try:
        return group.get(key)
    except RuntimeError:
        return None


def _follow(file: h5py.File, path: str) -> Any:
    """A link that leads nowhere may have been the flags, so it is not passed over."""
    if (item := _get(file, path)) is None and path in file:
        link = file.get(path, getlink=True)
        target = f"{link.path} in {link.filename}" if hasattr(link, "filename") else link.path
        raise InputError(
            f"{path} in {file.filename} is a link to {target}, which is missing; put that back, or "
            "remove the link"
        )
    return item


def _check_sources(dataset: h5py.Dataset) -> None:
    """HDF5 reads a virtual dataset whose source is missing as its fill value, with no error."""
    folder = Path(dataset.file.filename).parent
    for name in (
        {each.file_name for each in dataset.virtual_sources()} if dataset.is_virtual else ()
    ):
        if name != "." and not any(
            p.exists() for p in (Path(name), folder / name, folder / Path(name).name)
        ):
            raise InputError(
                f"{dataset.name} in {dataset.file.filename} takes its rows from {name}, which is "
                "missing; put that file beside it"
            )


def _join(group: str, key: str) -> str:
    return f"{group.rstrip('/')}/{key}"
