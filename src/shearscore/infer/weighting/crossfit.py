"""Give each row a weighting that was fitted without it.

A fit follows the scatter of its own rows' responses. Applied to those rows, it would overstate the
mean response, which biases the shear and flatters the shape noise.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.layout import Layout
from shearscore.catalog.reader import RowReader
from shearscore.catalog.rows import Rows
from shearscore.errors import InputError, doubt
from shearscore.infer.places import PlaceCheck
from shearscore.infer.sums import Moments, group_of, terms
from shearscore.infer.weighting.fitted import Method, Weighting
from shearscore.infer.weighting.nonlinearity import forecast, shifted
from shearscore.infer.weighting.weight import invariants, with_off_diagonals

FOLDS = 5
SAMPLE_ROWS = 400_000
"""Fits use about this many rows of a longer catalogue. More would gain under 0.1%."""
MIN_ROWS = 200
MAX_SHEAR = 0.2
"""A mean shear up to this is taken out of the sample, to first order."""


@dataclass(frozen=True)
class FittingRows:
    """Usable rows from all through a catalogue."""

    layout: Layout
    rows: Rows
    folds: NDArray

    @classmethod
    def draw(cls, catalog: Catalog, layout: Layout) -> "FittingRows":
        read, rng = RowReader(layout), np.random.default_rng(0)
        parts, folds, blends, places = [], [], [], PlaceCheck(catalog)
        for chunk in catalog.chunks():
            usable = read(chunk)
            places.add(chunk, usable)
            kept = rng.random(usable.rows.size) * catalog.length < SAMPLE_ROWS
            parts.append(usable.rows.take(kept))
            folds.append(group_of(usable, FOLDS)[kept])
            if usable.blends is not None:
                blends.append(usable.blends[kept])
        read.finish()
        doubt(*places.repeat_doubts())
        rows = Rows.join(parts)
        rows = with_off_diagonals(rows) if layout.diagonal_only else rows
        # The score is defined at zero shear, and a mean shear would blur the peak of the shapes.
        g, _ = Moments.of(terms(rows)).solve()
        if rows.size >= MIN_ROWS and np.abs(g).max() < MAX_SHEAR:
            rows = rows.moved(-g)
        sample = cls(layout, rows, np.concatenate(folds))
        # A fit validates itself on runs of rows, so those of a blend must be neighbours.
        return (
            sample._subset(np.argsort(np.concatenate(blends), kind="stable")) if blends else sample
        )

    def medians(self) -> list[float]:
        return np.median(invariants(self.rows)[0].mean(0), 0).tolist()

    def cross_fit(self, method: Method) -> list[Weighting]:
        """For each fold, the weighting fitted to the others."""
        self._check()
        return [self._subset(self.folds != fold).fit(method, fold) for fold in range(FOLDS)]

    def fit(self, method: Method, seed: int = FOLDS) -> Weighting:
        weight, spin0 = method.fit(self.rows, seed), self.layout.spin0
        gain = _trace(self.rows) / _trace(weight.apply(self.rows))
        names, responds = [each.value for each in spin0], [each.responds for each in spin0]
        return Weighting(method.name, names, responds, weight, gain, self.medians())

    def added_bias(self, weightings: list[Weighting]) -> float:
        """The forecast of m, from ``nonlinearity``."""

        def response(rows: Rows) -> float:
            return _trace(apply(weightings, rows, self.folds))

        still = response(self.rows)
        return (
            forecast(still, float(np.mean([response(each) for each in shifted(self.rows)]))) / still
        )

    def _subset(self, which: NDArray) -> "FittingRows":
        return replace(self, rows=self.rows.take(which), folds=self.folds[which])

    def _check(self) -> None:
        rows = self.rows
        if (count := np.count_nonzero(rows.weight[0])) < MIN_ROWS:
            raise InputError(
                f"{count} usable rows are too few to fit; give at least {MIN_ROWS}, or apply a "
                "saved weighting"
            )
        if self.layout.blend and np.bincount(self.folds).max() > rows.size - MIN_ROWS / 2:
            raise InputError(
                f"the column {self.layout.blend} has too few values to hold rows out of the fit; "
                "if catalogues were stacked, give each its own values"
            )
        r11, r22 = rows.weighted()[1].mean(0).diagonal()
        if not r11 * r22 > 0:
            raise InputError(
                f"the mean responses of e1 and e2 are {r11:.3g} and {r22:.3g}; give them one sign, "
                "by negating a component together with its responses"
            )
        if not rows.shape.any():
            raise InputError("every shape is 0; check the shape columns")
        for quantity, column in zip(self.layout.spin0, rows.spin0[0].T, strict=True):
            if column.min() == column.max():
                raise InputError(
                    f"{quantity.value} is {column[0]:g} in every row, so it cannot set a weight; "
                    "name another column"
                )


def apply(weightings: list[Weighting], rows: Rows, folds: NDArray) -> Rows:
    """Weight each row by its fold's weighting, or all rows by the only one."""
    if len(weightings) == 1:
        return weightings[0].apply(rows)
    shape, response = np.empty_like(rows.shape), np.empty_like(rows.shape_response)
    for fold, weighting in enumerate(weightings):
        if len(which := np.flatnonzero(folds == fold)):
            new = weighting.apply(rows.take(which))
            shape[:, which], response[:, which] = new.shape, new.shape_response
    return rows._replace(shape=shape, shape_response=response)


def _trace(rows: Rows) -> float:
    return float(np.trace(rows.weighted()[1].sum(0)))
