"""One pass over a catalogue, under a selection and in bins."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.layout import Layout
from shearscore.catalog.reader import RowReader, Usable
from shearscore.catalog.selector import Function, Selector, selected
from shearscore.errors import InputError, note
from shearscore.infer.sample import EvenSample

MAX_BINS = 100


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


class Selection:
    """Reads chunks as a ``RowReader`` does, and applies the selection to their usable rows.

    With ``only_binned``, a row that is in no bin counts as not selected.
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

    def __call__(self, chunk: Table) -> Iterator[Usable]:
        """All the selected rows, and then those of each bin."""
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
