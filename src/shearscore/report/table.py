"""The results as a table, for the terminal and for the report."""

import math
from collections.abc import Mapping
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from shearscore.conventions import REQUIREMENT
from shearscore.evaluate.verdict import verdict

Results = Mapping[str, Mapping[str, Any]]
"""Figures by name, by estimator. One that is undefined is None."""

ROWS = (
    ("shape noise", "shape_noise", 1, 4),
    ("n_eff per square arcmin", "n_eff", 1, 1),
    ("effective density / FPFS", "n_eff_gain", 1, 3),
    *((f"{key} / 1e-3", key, 1e-3, 2) for key in ("m1", "m2", "m12", "m21", "c1", "c2")),
    ("m with --exact / 1e-3", "m_exact", 1e-3, 2),
)
"""Each row's label, key, unit and decimals. Stamps and fields each have some of them."""


def defined(result: Mapping[str, Any]) -> dict[str, float]:
    return {key: math.nan if value is None else value for key, value in result.items()}


def cells(results: Results, error: str = "err") -> list[list[str]]:
    """The table's text, header first, with a column for each estimator."""
    columns = [defined(result) for result in results.values()]
    rows = [["", *results]]
    for label, key, unit, decimals in (row for row in ROWS if row[1] in columns[0]):
        pairs = [
            [each.get(name, math.nan) / unit for name in (key, f"{key}_{error}")]
            for each in columns
        ]
        rows.append([label, *(f"{v:.{decimals}f} ± {e:.{decimals}f}" for v, e in pairs)])
    return [*rows, [f"|m| < {REQUIREMENT:g} at 2 sigma", *map(verdict, columns)]]


def caption(results: Results) -> str:
    first = next(iter(results.values()))
    if "n_groups" in first:
        return (
            f"m on {first['n_groups']:,} groups, and n_eff and c on the reference field, from "
            f"{first['n_distinct']:,} test galaxies. Errors are 1 sigma."
        )
    return (
        f"{first['n_galaxies']:,} simulated from {first['n_distinct']:,} test galaxies. "
        "Errors are 1 sigma."
    )


def print_table(text: list[list[str]], note: str) -> None:
    header, *rows = text
    table = Table(*header, box=box.SIMPLE_HEAD, caption=note, pad_edge=False)
    for column in table.columns[1:]:
        column.justify = "right"
    for row in rows:
        table.add_row(*row)
    console = Console(highlight=False)
    console.width = max(console.width, 88)
    console.print(table)
