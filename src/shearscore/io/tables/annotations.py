"""A table's metadata, units and descriptions as text, in the YAML that astropy's readers know."""

from typing import Any

from astropy.table import Table, meta


def describe(table: Table) -> list[str]:
    return meta.get_yaml_from_table(table[:0])


def parse(lines: list[str]) -> dict[str, Any]:
    """Tags that would run code are refused."""
    return meta.get_header_from_yaml(lines) if lines else {}


def annotate(table: Table, header: dict[str, Any]) -> Table:
    # Masks are merged again when a table is read, and other parts stay as plain columns.
    table.meta |= {k: v for k, v in header.get("meta", {}).items() if k != "__serialized_columns__"}
    for entry in header.get("datatype", ()):
        if entry["name"] in table.colnames:
            for key in entry.keys() & {"unit", "description"}:
                setattr(table[entry["name"]], key, entry[key])
    return table
