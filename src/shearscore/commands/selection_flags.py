"""The catalogue, cuts, bins and redshifts that ``shear``, ``export`` and ``correlate`` take."""

import re
from argparse import Namespace

from astropy.table import Table

from shearscore.catalog.expression import Expression
from shearscore.commands.user_functions import load_functions
from shearscore.errors import InputError
from shearscore.infer.redshifts import distributions
from shearscore.infer.selection import Chosen
from shearscore.io.tables.files import open_catalog

DEFAULT_BINS = "3"


def chosen(given: Namespace) -> Chosen:
    functions = load_functions(given.function)
    cuts = [Expression(text, condition=True, functions=functions) for text in given.where or ()]
    select, bins = cuts[0] if cuts else None, None
    if len(cuts) > 1:
        joined = " and ".join(f"({each.text})" for each in cuts)
        select = Expression(joined, condition=True, functions=functions)
    if given.bins:
        text, *rest = given.bins
        bins = Expression(text, condition=False, functions=functions), _count_or_edges(rest)
    catalog = open_catalog(given.catalog, given.table)
    return Chosen.of(catalog, select, bins, given.weight, dict(given.column), given.min_snr)


def redshifts(given: Namespace, rows: Chosen) -> Table | None:
    """Each bin's n(z), if it is asked for. Its mean is printed."""
    if not (given.redshifts or given.redshift_column):
        return None
    reference = open_catalog(given.redshifts) if given.redshifts else rows.catalog
    found = distributions(rows, reference, given.redshift_column)
    for i, name in enumerate(rows.bin_names):
        mean, error = found.meta[f"mean_z_{i}"], found.meta[f"mean_z_err_{i}"]
        print(f"{name} has a mean redshift of {mean:.3f} +- {error:.3f}")
    return found


def _count_or_edges(rest: list[str]) -> int | list[float]:
    # Among separate words, a comma might be a decimal one.
    words = rest if len(rest) > 1 else re.split(r",\s*|\s+", "".join(rest).strip() or DEFAULT_BINS)
    try:
        return [float(word) for word in words] if len(words) > 1 else int(words[0])
    except ValueError:
        raise InputError(
            f"--bins has {' '.join(rest)!r} after its expression; give a number of bins, or two "
            "or more edges, and quote an expression that has spaces"
        ) from None
