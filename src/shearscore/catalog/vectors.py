"""Shapes and responses that are stored as one vector or matrix in each row, as ngmix has them."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from astropy.table import Table

from shearscore.catalog import metacal
from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import SHAPE_COLUMNS, Names

SUFFIX = "|".join((*metacal.SUFFIXES, metacal.UNSHEARED, ""))
PATTERNS = {
    (2,): re.compile(rf"((?:.*_)?[eg])({SUFFIX})", re.I),
    (2, 2): re.compile(rf"((?:.*_)?R)({SUFFIX})", re.I),
}
"""For each shape of a cell, the names that it may have: a stem and a suffix."""


def with_components(catalog: Catalog) -> Catalog:
    """Adds mcal_g1_1p and mcal_g2_1p for mcal_g_1p, R11 to R22 for R, and so on.

    A catalogue that has our own shapes is left as it is.
    """
    head = catalog.head()
    taken = {name.strip().lower() for name in head.colnames}
    added = {name: at for name, at in _components(head) if name.lower() not in taken}
    if not added or Names(head.colnames).first(*SHAPE_COLUMNS):
        return catalog

    def chunks() -> Iterator[Table]:
        for chunk in catalog.chunks():
            table = Table(chunk, copy=False)
            for name, (vector, index) in added.items():
                table[name] = chunk[vector][(slice(None), *index)]
            yield table

    return replace(catalog, chunks=chunks)


def _components(head: Table) -> Iterator[tuple[str, tuple[str, tuple[int, ...]]]]:
    """Each new name, with its column and its index in a cell."""
    for name, column in head.columns.items():
        cell = column.shape[1:]
        if cell in PATTERNS and (match := PATTERNS[cell].fullmatch(name.strip())):
            stem, suffix = match.groups()
            for index in np.ndindex(cell):
                yield stem + "".join(str(i + 1) for i in index) + suffix, (name, index)
