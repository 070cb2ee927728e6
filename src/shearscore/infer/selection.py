"""One pass over a catalogue, under a selection and in bins."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog import metadetect
from shearscore.catalog.chunks import Catalog
from shearscore.catalog.layout import Layout
from shearscore.catalog.metacal import STEP
from shearscore.catalog.reader import RowReader, Usable
from shearscore.catalog.selector import Function, Selector, selected
from shearscore.catalog.vectors import with_components
from shearscore.errors import InputError, note
from shearscore.infer.sample import EvenSample

MAX_BINS = 100

BinsArgument = tuple[Function, int | Sequence[float]]
"""A quantity, and the number of its bins or their edges."""


class Bins(NamedTuple):
    """Bin i holds the rows with edges[i] <= quantity < edges[i + 1]."""

    quantity: Function
    edges: Sequence[float]

    @property
    def ranges(self) -> list[tuple[float, float]]:
        return list(itertools.pairwise(self.edges))

    @classmethod
    def between(cls, quantity: Function, edges: Sequence[float]) -> "Bins":
        _check_count(len(edges) - 1)
        if not all(low < high for low, high in itertools.pairwise(edges)):
            raise InputError(f"the bins' edges are {list(edges)}; give them in rising order")
        return cls(quantity, list(edges))

    @classmethod
    def equal(
        cls,
        quantity: Function,
        count: int,
        catalog: Catalog,
        layout: Layout,
        select: Function | None = None,
    ) -> "Bins":
        """With about as many selected rows in each. The outer two have no end."""
        _check_count(count)
        read, sample = Selection(catalog, layout, select), EvenSample(1)
        evaluate = Selector(quantity, catalog.head(), layout)
        for chunk in catalog.chunks():
            usable = next(read(chunk))
            values = evaluate.values(chunk, usable)[0, :1]
            known = np.isfinite(values[0]) & (usable.rows.weight[0] > 0)
            sample.add(values[:, known], usable.numbers[known])
        read.finish()
        if not sample.values.size:
            raise InputError(f"{evaluate.name} is finite in no row; bin by something else")
        inner = np.unique(np.quantile(sample.values, np.arange(1, count) / count))
        inner = inner[inner > sample.values.min()]
        if len(inner) < count - 1:
            note(f"{evaluate.name} repeats its values, and gives only {len(inner) + 1} bins")
        return cls(quantity, [-np.inf, *inner.tolist(), np.inf])


class Chosen(NamedTuple):
    """A catalogue, with all that says which of its rows count, and in which bins."""

    catalog: Catalog
    layout: Layout
    select: Function | None
    bins: Bins | None

    @classmethod
    def of(
        cls,
        table: Any,
        select: Function | None,
        bins: BinsArgument | None,
        weight: str | None,
        columns: Mapping[str, str] | None,
        min_snr: float | None,
    ) -> "Chosen":
        catalog = with_components(Catalog.of(table))
        layout = Layout.find(catalog.head(), columns, weight, min_snr=min_snr)
        match bins:
            case None:
                return cls(catalog, layout, select, None)
            case (quantity, int() | np.integer() as count) if callable(quantity):
                made = Bins.equal(quantity, int(count), catalog, layout, select)
            case (quantity, edges) if callable(quantity) and np.ndim(edges) == 1:
                made = Bins.between(quantity, np.asarray(edges, float).tolist())
            case _:
                raise InputError(
                    f"bins is {bins!r}; give a function of the table, and the edges or the number "
                    "of its bins, as in bins=(redshift, [0, 0.6, 1.2])"
                )
        return cls(catalog, layout, select, made)

    @property
    def bin_names(self) -> list[str]:
        """For messages. Without bins, the one bin is the whole."""
        ranges = self.bins.ranges if self.bins else []
        return [f"the bin from {low:g} to {high:g}" for low, high in ranges] or ["the catalogue"]


class Selection:
    """Reads chunks as a ``RowReader`` does, and applies the selection to their usable rows.

    With ``only_binned``, a row that is in no bin counts as not selected. Metadetection's rows get
    the mean response of their bin, which takes a pass over the catalogue first.
    """

    def __init__(
        self,
        catalog: Catalog,
        layout: Layout,
        select: Function | None = None,
        bins: Bins | None = None,
        only_binned: bool = False,
    ) -> None:
        self._only_binned = only_binned
        self.reader, self._ranges = RowReader(layout), bins.ranges if bins else []
        self._select, self._quantity = (
            None if each is None else Selector(each, catalog.head(), layout)
            for each in (select, bins.quantity if bins else None)
        )
        self.usable = self._passed = 0
        self._mean_responses: list[NDArray] = []
        if layout.by_steps:
            of_all_steps = Selection(catalog, replace(layout, step=None), select, bins, only_binned)
            self._mean_responses = of_all_steps._differences_of_means(catalog, str(layout.step))

    def __call__(self, chunk: Table) -> Iterator[Usable]:
        """All the selected rows, and then those of each bin."""
        for number, usable in enumerate(self._parts(chunk)):
            if self._mean_responses:
                response = usable.rows.shape_response + self._mean_responses[number]
                usable = usable._replace(rows=usable.rows._replace(shape_response=response))
            yield usable

    def _differences_of_means(self, catalog: Catalog, column: str) -> list[NDArray]:
        """Metadetection's response, of all the selected rows and of each bin."""
        sums, present = [metadetect.MeanResponse() for _ in range(1 + len(self._ranges))], set()
        for chunk in catalog.chunks():
            present.update(np.unique(steps := metadetect.steps_of(chunk, column)).tolist())
            for each, usable in zip(sums, self(chunk), strict=True):
                each.add(steps[usable.where], usable.rows.weight[0], usable.rows.weighted()[0])
        has_g2 = metadetect.check_steps(present, column)
        note(
            f"the response is a difference of means between the sheared images that {column} "
            f"names, taken to be at shears of {STEP}"
            + ("" if has_g2 else "; there are no 2p and 2m, so R22 is taken to equal R11")
        )
        return [each.matrix(has_g2) for each in sums]

    def _parts(self, chunk: Table) -> Iterator[Usable]:
        chosen = usable = self.reader(chunk)
        shares = np.ones(())
        if self._select:
            shares = self._select.shares(chunk, usable)
            chosen = selected(usable, shares, self._select.step)
        self.usable += usable.rows.size
        self._passed += chosen.n_passed
        if not self._quantity:
            yield chosen
            return
        values, step = self._quantity.values(chunk, usable), self._quantity.step

        def between(low: float, high: float) -> Usable:
            inside = (values >= low) & ((values < high) | (high == np.inf))
            return selected(usable, shares * inside, step)

        yield between(self._ranges[0][0], self._ranges[-1][1]) if self._only_binned else chosen
        yield from itertools.starmap(between, self._ranges)

    def doubts(self) -> list[str]:
        """Once the chunks are read."""
        selectors = filter(None, (self._select, self._quantity))
        return [text for each in selectors for text in each.doubts()]

    def finish(self) -> None:
        """Tell the user what was assumed or left out. Fail if no row is selected."""
        self.reader.finish()
        for each in filter(None, (self._select, self._quantity)):
            each.finish()
        if self._select and not self._passed:
            raise InputError(
                f"none of the {self.usable} usable rows passes {self._select.name}; check its "
                "units, or loosen it"
            )


def _check_count(count: int) -> None:
    if not 1 <= count <= MAX_BINS:
        raise InputError(f"{count} bins are asked for; give from 1 to {MAX_BINS}")
