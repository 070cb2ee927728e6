"""Give each row a weighting that was fitted without it.

A fit follows the scatter of its own rows' responses. Applied to those rows, it would overstate the
mean response, which biases the shear and flatters the shape noise.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import Layout
from shearscore.catalog.rows import RowReader, Rows
from shearscore.errors import InputError
from shearscore.infer.shear import ShearSums
from shearscore.infer.weighting.fitted import Method, Weighting
from shearscore.infer.weighting.nonlinearity import forecast, shifted
from shearscore.infer.weighting.weight import invariants, with_off_diagonals

FOLDS = 5
RUN = 8
"""Neighbouring rows share a fold, so the rotated copies of a simulated galaxy stay together."""
SAMPLE_ROWS = 400_000
"""Fits use about this many rows of a longer catalogue. More would gain under 0.1%."""
MIN_ROWS = 200
MAX_SHEAR = 0.2
"""A mean shear up to this is taken out of the sample, to first order."""


def fold_of(row_numbers: NDArray) -> NDArray:
    return row_numbers // RUN % FOLDS


@dataclass(frozen=True)
class Sample:
    """Usable rows from all through a catalogue."""

    layout: Layout
    rows: Rows
    numbers: NDArray  # of those rows in the catalogue

    @classmethod
    def draw(cls, catalog: Catalog, layout: Layout) -> "Sample":
        read, rng, parts, numbers = RowReader(layout), np.random.default_rng(0), [], []
        for chunk in catalog.chunks():
            start = read.seen
            rows, usable = read(chunk)
            kept = rng.random(rows.size) * catalog.length < SAMPLE_ROWS
            parts.append(rows.take(kept))
            numbers.append(start + np.flatnonzero(usable)[kept])
        read.finish()
        rows = Rows.join(parts)
        rows = with_off_diagonals(rows) if layout.diagonal_only else rows
        # The score is defined at zero shear, and a mean shear would blur the peak of the shapes.
        sums = ShearSums()
        sums.add(sums.terms(rows))
        shear = sums.solve()
        if shear.n >= MIN_ROWS and np.abs(shear.g).max() < MAX_SHEAR:
            rows = rows._replace(value=rows.value - rows.response.mean(0) @ shear.g)
        return cls(layout, rows, np.concatenate(numbers))

    def medians(self) -> list[float]:
        return np.median(invariants(self.rows)[0].mean(0), 0).tolist()

    def cross_fit(self, method: Method) -> list[Weighting]:
        """For each fold, the weighting fitted to the others."""
        self._check()
        folds = fold_of(self.numbers)
        return [self._subset(folds != fold).fit(method, fold) for fold in range(FOLDS)]

    def fit(self, method: Method, seed: int = FOLDS) -> Weighting:
        weight, spin0 = method.fit(self.rows, seed), self.layout.spin0
        gain = _trace(self.rows) / _trace(weight.apply(self.rows))
        names, responds = [each.value for each in spin0], [each.responds for each in spin0]
        return Weighting(method.name, names, responds, weight, gain, self.medians())

    def added_bias(self, weightings: list[Weighting]) -> float:
        """The forecast of m, from ``nonlinearity``."""
        folds = fold_of(self.numbers)

        def response(rows: Rows) -> float:
            return _trace(apply(weightings, rows, folds))

        still = response(self.rows)
        return (
            forecast(still, float(np.mean([response(each) for each in shifted(self.rows)]))) / still
        )

    def _subset(self, which: NDArray) -> "Sample":
        return replace(self, rows=self.rows.take(which), numbers=self.numbers[which])

    def _check(self) -> None:
        rows = self.rows
        if (count := np.count_nonzero(rows.weight[0, :, 0])) < MIN_ROWS:
            raise InputError(
                f"{count} usable rows are too few to fit; give at least {MIN_ROWS}, or apply a "
                "saved weighting"
            )
        r11, r22 = rows.weighted()[1].mean(0).diagonal()
        if not r11 * r22 > 0:
            raise InputError(
                f"the mean responses of e1 and e2 are {r11:.3g} and {r22:.3g}; give them one sign, "
                "by negating a component together with its responses"
            )
        if not rows.value[..., :2].any():
            raise InputError("every shape is 0; check the shape columns")
        for quantity, column in zip(self.layout.spin0, rows.value[0].T[2:], strict=True):
            if column.min() == column.max():
                raise InputError(
                    f"{quantity.value} is {column[0]:g} in every row, so it cannot set a weight; "
                    "name another column"
                )


def apply(weightings: list[Weighting], rows: Rows, folds: NDArray) -> Rows:
    """Weight each row by its fold's weighting, or all rows by the only one."""
    if len(weightings) == 1:
        return weightings[0].apply(rows)
    value, response = np.empty_like(rows.value[..., :2]), np.empty_like(rows.response[:, :, :2])
    for fold, weighting in enumerate(weightings):
        if len(which := np.flatnonzero(folds == fold)):
            value[:, which], response[:, which], _ = weighting.apply(rows.take(which))
    return Rows(value, response, rows.weight)


def _trace(rows: Rows) -> float:
    return float(np.trace(rows.weighted()[1].sum(0)))
