"""What a change to the input does to the shear, from the same pixels measured in two ways.

The galaxies and the noise are the same in both, so their scatter nearly cancels. With d(g) the
difference of the two estimates at a true shear g,

    m = (d(+g) - d(-g)) / 2 g        c = (d(+g) + d(-g)) / 2
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from scene_study import Sums
from scipy.spatial import KDTree

import shearscore
from shearscore.catalog.doubts import stored_doubts
from shearscore.errors import unremarked

SHEAR = 0.05
"""The changes are linear in it, and a larger one is measured sooner."""
SAME_SOURCE = 2.0
"""In pixels."""
ESTIMATOR = shearscore.load("lsst-field")


def detect(observation: Any, seed: int, **options: Any) -> Table:
    with unremarked():
        return ESTIMATOR.detect(observation, seed=seed, frame="pixels", **options)


def shears_of(seed: int) -> list[tuple[float, float]]:
    """+g and -g, along g1 for an even seed and along g2 for an odd one."""
    return [(0.0, g) if seed % 2 else (g, 0.0) for g in (SHEAR, -SHEAR)]


def compare(seed: int, tried: Sequence[Table], reference: Sequence[Table]) -> Sums:
    """Each has a catalogue for each of ``shears_of(seed)``.

    A source that either flags is left out of both: where a mask lies has nothing to do with the
    shear, and would only add noise. The ``information`` counts every row, and so shows that loss.
    """
    plus, minus = (
        _shear(ours[_kept(ours, theirs)]).g - _shear(theirs[_kept(theirs, ours)]).g
        for ours, theirs in zip(tried, reference, strict=True)
    )
    (c1, c2), m = (plus + minus) / 2, (plus - minus)[seed % 2] / (2 * SHEAR)
    ours, theirs = (
        np.nansum([1 / _shear(each).cov.trace() for each in both]) for both in (tried, reference)
    )
    doubted = np.mean([bool(stored_doubts(each) or _shear(each).doubts) for each in tried])
    return {
        "m": float(m),
        "c1": c1,
        "c2": c2,
        "n_eff_loss": float(1 - ours / theirs),
        "doubted": float(doubted),
    }


def mean(scenes: Sequence[Sums], key: str) -> tuple[float, float]:
    values = np.array([each[key] for each in scenes])
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def rms(scenes: Sequence[Sums], *keys: str) -> tuple[float, float]:
    squares, error = mean([{"": np.mean([each[key] ** 2 for key in keys])} for each in scenes], "")
    return squares**0.5, error / (2 * squares**0.5 or 1)


def means(scenes: Sequence[Sums], *keys: str) -> dict[str, tuple[float, float]]:
    return {key: mean(scenes, key) for key in keys}


def part(scenes: Sequence[dict[str, Any]], name: str) -> list[Sums]:
    return [each[name] for each in scenes if name in each]


def at_both_shears(
    seed: int, measure: Callable[[tuple[float, float]], dict[str, Table]]
) -> dict[str, list[Table]]:
    """``measure`` gives a catalogue for each way to measure, by its name."""
    plus, minus = map(measure, shears_of(seed))
    return {name: [plus[name], minus[name]] for name in plus}


def _shear(catalog: Table) -> Any:
    with unremarked():
        return shearscore.mean_shear(catalog)


def _kept(catalog: Table, other: Table) -> NDArray:
    def places(rows: Table) -> NDArray:
        return np.column_stack([rows["x"], rows["y"]])

    return KDTree(places(other[other["flags"] != 0])).query(places(catalog))[0] > SAME_SOURCE
