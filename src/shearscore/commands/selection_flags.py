"""The catalogue, the cuts and the bins that ``shear`` and ``export`` are given."""

import re
from argparse import Namespace
from typing import NamedTuple

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.expression import Expression
from shearscore.catalog.layout import Layout
from shearscore.catalog.vectors import with_components
from shearscore.errors import InputError
from shearscore.infer.selection import Bins
from shearscore.io.tables.files import open_catalog

DEFAULT_BINS = "3"


class Chosen(NamedTuple):
    catalog: Catalog
    layout: Layout
    select: Expression | None
    bins: Bins | None


def chosen(given: Namespace) -> Chosen:
    cuts = [Expression(text, condition=True) for text in given.where or ()]
    select = cuts[0] if cuts else None
    if len(cuts) > 1:
        select = Expression(" and ".join(f"({each.text})" for each in cuts), condition=True)
    catalog = with_components(open_catalog(given.catalog, given.table))
    layout = Layout.find(catalog.head(), dict(given.column), given.weight, min_snr=given.min_snr)
    if not given.bins:
        return Chosen(catalog, layout, select, None)

    text, *rest = given.bins
    quantity = Expression(text, condition=False)
    # Among separate words, a comma might be a decimal one.
    words = rest if len(rest) > 1 else re.split(r",\s*|\s+", "".join(rest).strip() or DEFAULT_BINS)
    try:
        numbers = [float(word) for word in words] if len(words) > 1 else int(words[0])
    except ValueError:
        raise InputError(
            f"--bins has {' '.join(rest)!r} after its expression; give a number of bins, or two "
            "or more edges, and quote an expression that has spaces"
        ) from None
    if isinstance(numbers, int):
        return Chosen(
            catalog, layout, select, Bins.equal(quantity, numbers, catalog, layout, select)
        )
    return Chosen(catalog, layout, select, Bins.between(quantity, numbers))
