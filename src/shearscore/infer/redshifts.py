"""The redshift distribution of each bin, from rows whose redshifts are known.

A bin's shear is (sum of e) / (sum of R), so a galaxy's own shear counts in it as its response R
does. With the response of the cuts and of the bin's edges in R,

    n(z) = (sum of R over the rows at z) / (sum of R over all rows)
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from scipy.spatial import KDTree

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import Names
from shearscore.catalog.coordinates import SkyColumns, directions, find_positions, on_sky
from shearscore.catalog.doubts import as_meta, stored_doubts
from shearscore.catalog.entries import numbers
from shearscore.catalog.layout import AUTO, Layout
from shearscore.catalog.selector import Function
from shearscore.catalog.vectors import with_components
from shearscore.errors import InputError, doubt, listed, note, unremarked
from shearscore.infer.exact import SURE
from shearscore.infer.places import MATCH_ARCSEC
from shearscore.infer.selection import BinsArgument, Chosen, Selection

KNOWN_REDSHIFTS = ("redshift", "z_spec", "zspec", "spec_z", "specz", "z_true", "redshift_true", "z")
WEIGHT_COLUMN = "redshift_weight"
"""Makes a reference sample stand for all the galaxies."""
STEP, LARGEST = 0.05, 9.0
"""Of the grid of redshifts. From the largest on, a value is a sentinel or a magnitude."""
UNLIKE = 0.16
"""In magnitudes. Near i = 24, so much brighter a sample lies lower in redshift by about 0.02."""
FEW_ROWS = 30


def redshift_distribution(
    catalog: Any,
    reference: Any,
    *,
    select: Function | None = None,
    bins: BinsArgument | None = None,
    redshift: str | None = None,
    weight: str | None = AUTO,
    columns: Mapping[str, str] | None = None,
    min_snr: float | None = None,
) -> Table:
    """Each bin's n(z), in which a galaxy counts as its response to shear does.

    Args:
        catalog: The rows that are exported.
        reference: A table with redshifts. If it has shapes and responses, it is a sample that was
            measured as the catalogue was. Otherwise its ``ra`` and ``dec`` are matched to the
            catalogue's, within 0.5". A column ``redshift_weight`` weights its rows.
        select, bins, weight, columns, min_snr: As for ``export``.
        redshift: The reference's column. By default ``redshift``, ``z_spec``, ``z`` or the like.

    Returns:
        The columns ``z``, and ``bin_0``, ``bin_1`` and so on, each of which integrates to 1. Its
        ``meta`` has ``mean_z_0``, ``mean_z_err_0`` and so on, and any doubts.

    Raises:
        ValueError: If a column is missing, or a bin has no row with a redshift.
    """
    chosen = Chosen.of(catalog, select, bins, weight, columns, min_snr)
    return distributions(chosen, Catalog.of(reference), redshift)


class _Known(NamedTuple):
    """For each row of a chunk. The weight is 0 where the redshift is not known."""

    redshift: NDArray
    weight: NDArray


@dataclass
class _WeightedMean:
    """Of a value x under the weight r, with an error for independent rows."""

    count: int = 0
    sums: NDArray | float = 0.0  # of r, r x, r^2, r^2 x and r^2 x^2

    def add(self, r: NDArray, x: NDArray) -> None:
        used = (r != 0) & np.isfinite(x)
        r, x = r[used], x[used]
        self.count += len(r)
        self.sums = self.sums + np.array([r.sum(), r @ x, r @ r, r**2 @ x, r**2 @ x**2])

    def with_error(self) -> tuple[float, float]:
        r, rx, rr, rrx, rrxx = np.broadcast_to(self.sums, 5).tolist()
        if not r > 0:
            return math.nan, math.nan
        mean = rx / r
        return mean, math.sqrt(max(rrxx - 2 * mean * rrx + mean**2 * rr, 0)) / r


def distributions(chosen: Chosen, reference: Catalog, column: str | None = None) -> Table:
    """As ``redshift_distribution``."""
    sample, known = _reference_sample(chosen, with_components(reference), column)
    grid, names = np.arange(0, LARGEST + 2 * STEP, STEP), chosen.bin_names
    histograms = np.zeros((len(names), len(grid)))
    means, magnitudes, of_all = ([_WeightedMean() for _ in names] for _ in range(3))
    for (chunk, parts), (z, weight) in zip(_responses(sample), known, strict=True):
        magnitude = _magnitudes(chunk)
        for i, (rows, response) in enumerate(parts):
            r = response * weight[rows]
            # A row is shared between the two nearest points, which keeps the mean.
            below, beyond = np.divmod(z[rows] / STEP, 1)
            for point, share in ((below, 1 - beyond), (below + 1, beyond)):
                histograms[i] += np.bincount(point.astype(int), r * share, len(grid))
            means[i].add(r, z[rows])
            magnitudes[i].add(r, magnitude[rows])
    for chunk, parts in _responses(chosen):
        for each, (rows, response) in zip(of_all, parts, strict=True):
            each.add(response, _magnitudes(chunk)[rows])

    meta, doubts = {}, [] if sample is chosen else stored_doubts(sample.catalog.head())
    for i, name in enumerate(names):
        meta[f"mean_z_{i}"], meta[f"mean_z_err_{i}"] = means[i].with_error()
        if math.isnan(meta[f"mean_z_{i}"]):
            raise InputError(
                f"{name} has {means[i].count} rows with a known redshift, and their summed "
                "response is not positive; give a larger reference sample, or wider bins"
            )
        doubts += _doubts(name, means[i].count, magnitudes[i], of_all[i])
    doubt(*doubts)
    histograms[:, 0] *= 2  # since the first point stands for half a step
    used = slice(np.flatnonzero(histograms.any(0)).max() + 2)
    densities = histograms / ((histograms.sum(1) - histograms[:, 0] / 2) * STEP)[:, None]
    columns = {f"bin_{i}": each[used] for i, each in enumerate(densities)}
    return Table({"z": grid[used], **columns}, meta=meta | as_meta(doubts))


def _doubts(name: str, count: int, known: _WeightedMean, of_all: _WeightedMean) -> list[str]:
    if count < FEW_ROWS:
        return [f"the n(z) of {name} rests on {count} rows; give a larger reference sample"]
    (own, error), (wanted, its_error) = known.with_error(), of_all.with_error()
    if not abs(own - wanted) > max(UNLIKE, SURE * math.hypot(error, its_error)):
        return []
    return [
        f"in {name}, the rows with a redshift are {abs(own - wanted):.2f} magnitudes "
        f"{'brighter' if own < wanted else 'fainter'} than all the rows, so its mean redshift may "
        f"be off by {0.02 * abs(own - wanted) / UNLIKE:.2f}; give the reference sample a column "
        f"{WEIGHT_COLUMN} that makes it representative"
    ]


def _responses(chosen: Chosen) -> Iterator[tuple[Table, list[tuple[NDArray, NDArray]]]]:
    """For each chunk and each bin: which rows count in it, and their weighted responses."""
    read = Selection(*chosen)
    for chunk in chosen.catalog.chunks():
        whole, *bins = read(chunk)
        parts = [(each.where, each.rows.weighted()[1]) for each in bins or [whole]]
        yield chunk, [(rows, response.trace(0, 1, 2) / 2) for rows, response in parts]


def _magnitudes(chunk: Table) -> NDArray:
    """On any zero point. NaN where there is no positive flux."""
    name = Names(chunk.colnames).first("flux")
    flux = numbers(chunk, name, 0) if name and chunk[name].ndim == 1 else np.zeros(len(chunk))
    return -2.5 * np.log10(np.where(flux > 0, flux, np.nan))


def _reference_sample(
    chosen: Chosen, reference: Catalog, column: str | None
) -> tuple[Chosen, Iterator[_Known]]:
    """The measured rows that stand for the catalogue, and their redshifts chunk by chunk."""
    names = Names(reference.head().colnames)
    if not (column := names.require(column) if column else names.first(*KNOWN_REDSHIFTS)):
        raise InputError(
            f"the reference sample has no column redshift, z_spec or z; it has {listed(names.all)}."
            " Name one with --redshift-column (redshift=)"
        )
    if column.lower() == "z":
        note(f"the reference sample's column {column} is taken as its redshift, and not as a band")
    known = _read(reference, column, names.first(WEIGHT_COLUMN))
    if layout := _layout_like(chosen.layout, reference.head()):
        if layout.by_steps:
            note("metadetection gives no row a response of its own, so n(z) follows the weights")
        return chosen._replace(catalog=reference, layout=layout), known
    return chosen, _matched(chosen.catalog, reference, known)


def _layout_like(layout: Layout, head: Table) -> Layout | None:
    """That of a table with the same shapes and responses, or None if it lacks them."""
    names, (e1, e2) = Names(head.colnames), layout.shapes
    needed = [*e1.names, *e2.names, *e1.sheared, *([layout.step] if layout.by_steps else [])]
    if not all(names.first(str(each)) for each in needed):
        return None
    with unremarked():
        weight, cut = layout.weight and layout.weight.value, layout.cut and layout.cut.min_snr
        return Layout.find(head, layout.given, weight or None, min_snr=cut or None)


def _read(reference: Catalog, column: str, weights: str | None) -> Iterator[_Known]:
    first_row = count = beyond = 0
    for chunk in reference.chunks():
        z = numbers(chunk, column, first_row)
        weight = numbers(chunk, weights, first_row) if weights else np.ones(len(chunk))
        known = (z > 0) & (z < LARGEST) & (weight > 0) & (weight < np.inf)
        first_row, count = first_row + len(chunk), count + known.sum()
        beyond += np.count_nonzero(z >= LARGEST)
        yield _Known(np.where(known, z, 0), np.where(known, weight, 0))
    if not count:
        raise InputError(
            f"no row of the reference sample has a {column} between 0 and {LARGEST:g}; name its "
            "redshifts with --redshift-column (redshift=)"
        )
    if beyond:
        note(f"{beyond} rows have a {column} of {LARGEST:g} or more, which is taken as unknown")


def _matched(catalog: Catalog, reference: Catalog, known: Iterator[_Known]) -> Iterator[_Known]:
    """Each of the catalogue's rows takes the nearest of the reference's."""
    own, theirs = (find_positions(each).sky for each in (catalog, reference))
    if not (own and theirs):
        raise InputError(
            "the reference sample has no shapes and responses, so it is matched by position, and "
            f"{'it' if own else 'the catalogue'} has no ra and dec; add the redshifts to the "
            "catalogue as a column, and give that as the reference sample"
        )

    def points(sky: SkyColumns, chunk: Table) -> NDArray:
        """On the unit sphere, or at its centre for a row with no position."""
        places = sky.read(chunk)
        return np.where(on_sky(places), directions(places), 0).T

    places = np.concatenate([points(theirs, chunk) for chunk in reference.chunks()])
    z, weight = (np.concatenate(each) for each in zip(*known, strict=True))
    placed = places.any(1)
    # The tree gives the index past its end for no match.
    tree, z, weight = KDTree(places[placed]), np.append(z[placed], 0), np.append(weight[placed], 0)
    for chunk in catalog.chunks():
        radius = np.radians(MATCH_ARCSEC / 3600)
        nearest = tree.query(points(own, chunk), distance_upper_bound=radius)[1]
        yield _Known(z[nearest], weight[nearest])
