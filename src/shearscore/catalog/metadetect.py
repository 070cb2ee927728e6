"""Metadetection detects anew on each sheared image, and so gives each image rows of its own.

A column names each row's image, its *step*. No row has a response. That of a sample is a difference
of means, with the sample's cuts and weights applied on every image (Sheldon et al. 2020):

    R_ij = (<e_i> on the step +j  -  <e_i> on the step -j) / 0.02
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog import metacal
from shearscore.errors import InputError, listed

STEP_COLUMNS = ("shear_type", "mdet_step", "mcal_step", "mcal_type")
SHEARED = tuple(suffix.lstrip("_") for suffix in metacal.SUFFIXES)
UNSHEARED = 0
STEPS = {
    **dict.fromkeys(("noshear", "ns", "00", "0", "unsheared"), UNSHEARED),
    **{prefix + name: i for i, name in enumerate(SHEARED, 1) for prefix in ("", "sheared_")},
}
"""Each label's number."""
FITTERS = ("wmom", "gauss", "pgauss", "ksigma", "am", "mdet")
"""The prefixes of its columns, as in wmom_g, wmom_s2n and wmom_flags."""


def _labels(chunk: Table, column: str) -> tuple[list[str], NDArray]:
    """The different ones, and which of them each row has."""
    labels, which = np.unique(np.asarray(chunk[column]).astype("U"), return_inverse=True)
    return [label.strip().lower() for label in labels], which


def is_sheared(chunk: Table, column: str) -> NDArray:
    """Of each row. In a catalogue that has responses, the column may mean something else."""
    words, which = _labels(chunk, column)
    return np.array([word.endswith(SHEARED) for word in words], bool)[which]


def steps_of(chunk: Table, column: str) -> NDArray:
    """Each row's number in ``STEPS``."""
    words, which = _labels(chunk, column)
    if unknown := [word for word in words if word not in STEPS]:
        raise InputError(
            f"the column {column} should name each row's sheared image, and holds "
            f"{listed(unknown, 3)}; keep the rows of noshear, 1p, 1m, 2p and 2m, or rename it"
        )
    return np.array([STEPS[word] for word in words], int)[which]


def are_steps(names: Iterable[object]) -> bool:
    """Whether these name the unsheared image and some sheared ones, and nothing else."""
    steps = {STEPS.get(str(name), -1) for name in names}
    return min(steps, default=-1) == UNSHEARED and len(steps) > 1


def with_steps(by_step: Mapping[str, Iterable[Table]]) -> Iterator[Table]:
    """The chunks of a table for each step, with the step as a column, and the first's metadata."""
    first = None
    for label, chunks in by_step.items():
        for chunk in chunks:
            first = chunk if first is None else first
            if {*chunk.colnames} != {*first.colnames}:
                odd = sorted({*chunk.colnames} ^ {*first.colnames})
                raise InputError(f"only some sheared images have {listed(odd)}; give all the same")
            table = Table([chunk[name] for name in first.colnames], meta=first.meta, copy=False)
            table[STEP_COLUMNS[0]] = np.full(len(chunk), label, f"U{max(map(len, by_step))}")
            yield table


class MeanResponse:
    """Gathers one sample's weights and weighted shapes on each step."""

    def __init__(self) -> None:
        self._sums = np.zeros((3, 1 + len(SHEARED)))

    def add(self, steps: NDArray, weight: NDArray, weighted_shape: NDArray) -> None:
        for total, values in zip(self._sums, (weight, *weighted_shape.T), strict=True):
            total += np.bincount(steps, values, len(total))

    def matrix(self, has_g2: bool) -> NDArray:
        """0 if a step has no weight. Without the steps of g2, it is R11 times the unit matrix."""
        weight, shapes = self._sums[0, 1:], self._sums[1:, 1:]
        if not weight[: 4 if has_g2 else 2].all():
            return np.zeros((2, 2))
        response = metacal.response((shapes / np.where(weight, weight, 1)).T).T
        return response if has_g2 else response[0, 0] * np.eye(2)


def check_steps(present: set[int], column: str) -> bool:
    """Whether the steps of g2 are there. Those of g1 must be."""
    has_g2 = max(present, default=0) > 2
    wanted = ("noshear", *SHEARED[: 4 if has_g2 else 2])
    if missing := [label for label in wanted if STEPS[label] not in present]:
        raise InputError(
            f"the catalogue has no response columns, and no rows whose {column} is {missing[0]}; "
            "give all the rows that metadetection wrote, or name the response with --column"
        )
    return has_g2
