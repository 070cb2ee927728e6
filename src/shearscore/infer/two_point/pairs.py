"""TreeCorr's sums over the pairs of rows, for the whole survey and with each patch left out.

With the weights w, shears g and relative responses k of ``export``, in each bin of separation,

    xi+- = sum[w w' (g_t g_t' +- g_x g_x')] / sum[w w' k k']

A pair that joins two patches would be left out twice, and its noise would count double. So the
jackknife takes only the share n / (2 + sqrt(2) (n - 1)) of it away each time (Mohammad and
Percival 2022).
"""

import itertools
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import treecorr
from numpy.typing import NDArray

from shearscore.errors import InputError, check_range
from shearscore.infer.two_point.patches import RowsByPatch

MAX_ARCMIN, MAX_BINS = 3600.0, 100
WIDEST_STEP, FEWEST_STEPS = 0.1, 30
"""Pairs are counted in finer steps of ln(theta) than the bins, since the B modes need those."""
SLOP = 0.05
"""The most by which TreeCorr may misplace a pair, in ln(theta) and in radians of its direction."""
ROWS_IN_MEMORY = 1_000_000


@dataclass(frozen=True)
class Separations:
    """Logarithmic bins, in arcmin."""

    least: float
    most: float
    count: int

    @classmethod
    def checked(cls, least: float, most: float, count: float) -> "Separations":
        check_range("the least separation (arcmin)", least, 0, MAX_ARCMIN, above=True)
        check_range("the largest separation (arcmin)", most, least, MAX_ARCMIN, above=True)
        if check_range("the number of bins of separation", count, 1, MAX_BINS) % 1:
            raise InputError(f"the number of bins of separation is {count}; give a whole number")
        return cls(least, most, int(count))

    @property
    def steps_per_bin(self) -> int:
        steps = max(math.log(self.most / self.least) / WIDEST_STEP, FEWEST_STEPS)
        return math.ceil(steps / self.count)

    @property
    def step_edges(self) -> NDArray:
        return np.geomspace(self.least, self.most, self.count * self.steps_per_bin + 1)


class PairSums(NamedTuple):
    """Each is (1 + patches, pairs of bins, bins of separation, steps), unless it has been summed.
    The first axis has the whole survey, and then the jackknife's samples."""

    plus: NDArray
    minus: NDArray
    response: NDArray  # of w w' k k'
    weight: NDArray  # of w w'
    separation: NDArray  # of w w' theta
    npairs: NDArray

    def summed(self, axis: int | tuple[int, ...]) -> "PairSums":
        return PairSums(*(each.sum(axis) for each in self))


def bin_pairs(bins: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(bins), 2))


def sum_pairs(
    rows: RowsByPatch, separations: Separations, progress: Callable[[int], Any] = int
) -> PairSums:
    """Only a few patches are in memory at a time."""
    (patches, bins), steps = rows.counts.shape, len(separations.step_edges) - 1
    pair_numbers = {pair: number for number, pair in enumerate(bin_pairs(bins))}
    whole = np.zeros((len(pair_numbers), len(PairSums._fields), steps))
    left_out = np.zeros((1 + patches, *whole.shape))
    share = patches / (2 + math.sqrt(2) * (patches - 1))
    catalogs = lru_cache(1 + ROWS_IN_MEMORY // max(int(rows.counts.sum(1).max()), 1))(rows.catalogs)
    count_pairs = _PairCounter(separations, flat=bool(rows.patches.geometry.arcmin))
    for patch in range(patches):
        own = catalogs(patch)
        for other in rows.within(patch, (1 + SLOP) * separations.most):
            theirs = own if other == patch else catalogs(other)
            for i, j in itertools.product(own, theirs):
                if other == patch and j < i:
                    continue
                number = pair_numbers[min(i, j), max(i, j)]
                sums = count_pairs(own[i], None if own[i] is theirs[j] else theirs[j])
                whole[number] += sums
                if other == patch:
                    left_out[1 + patch, number] += sums
                else:
                    left_out[[1 + patch, 1 + other], number] += share * sums
        progress(1)
    samples = np.subtract(whole, left_out, out=left_out)
    return PairSums(*np.moveaxis(samples.reshape(*samples.shape[:3], separations.count, -1), 2, 0))


def jackknife_covariance(samples: NDArray) -> NDArray:
    """Of (1 + patches, n), whose first row is that of the whole survey: (n, n)."""
    scatter = samples[1:] - samples[1:].mean(0)
    return scatter.T @ scatter * (len(scatter) - 1) / len(scatter)


def jackknife_error(samples: NDArray) -> float:
    return math.sqrt(jackknife_covariance(samples[:, None]).item())


class _PairCounter:
    def __init__(self, separations: Separations, flat: bool) -> None:
        edges = separations.step_edges
        settings = {
            "min_sep": edges[0],
            "max_sep": edges[-1],
            "nbins": len(edges) - 1,
            "bin_slop": min(SLOP / math.log(edges[1] / edges[0]), 1),
            "angle_slop": SLOP,
            "min_top": 3,
            **({} if flat else {"sep_units": "arcmin"}),
        }
        self._shears = treecorr.GGCorrelation(settings)
        self._responses = treecorr.KKCorrelation(settings)
        # TreeCorr would take every core of the machine, whatever a batch system has allotted.
        allotted = os.environ.get("OMP_NUM_THREADS", "")
        self._threads = int(allotted) if allotted.isdecimal() else None

    def __call__(self, first: treecorr.Catalog, second: treecorr.Catalog | None) -> NDArray:
        """The fields of ``PairSums``: (6, steps)."""
        gg, kk = self._shears, self._responses
        for each in (gg, kk):
            each.process(first, second, num_threads=self._threads)
        of_shears = gg.weight * [gg.xip, gg.xim]
        return np.array([*of_shears, kk.weight * kk.xi, gg.weight, gg.weight * gg.meanr, gg.npairs])
