"""A table's metadata, units and descriptions as text, in the YAML that astropy's readers know."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table, meta


def describe(table: Table) -> list[str]:
    return meta.get_yaml_from_table(table[:0])


def parse(lines: list[str]) -> dict[str, Any]:
    """Tags that would run code are refused."""
    return meta.get_header_from_yaml(lines) if lines else {}


def plain_meta(entries: Mapping[str, Any]) -> dict[str, Any]:
    """With values that every format can hold. A card or an attribute with no value has None."""
    return {key: _plain(value) for key, value in entries.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and not hasattr(value, "unit"):
        value = value.tolist()
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return None if isinstance(value, fits.Undefined) else value


def stated_units(columns: Mapping[str, Mapping[str, Any]]) -> list[dict[str, Any]]:
    """For ``annotate``, from each column's own attributes."""
    return [
        {"name": name, "unit": value}
        for name, attributes in columns.items()
        for key, value in attributes.items()
        if key.lower() in ("unit", "units") and isinstance(value, str) and value
    ]


def annotate(table: Table, header: dict[str, Any]) -> Table:
    # Masks are merged again when a table is read, and other parts stay as plain columns.
    table.meta |= {k: v for k, v in header.get("meta", {}).items() if k != "__serialized_columns__"}
    for entry in header.get("datatype", ()):
        if entry["name"] in table.colnames:
            for key in entry.keys() & {"unit", "description"}:
                setattr(table[entry["name"]], key, entry[key])
    return table
