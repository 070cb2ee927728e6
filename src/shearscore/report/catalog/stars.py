"""What a catalogue's stars show of its PSF: their residuals, and the rho and tau statistics.

With e the PSF model's ellipticity, q a star's residual ellipticity, and w = e times twice its
residual in size, each statistic is the correlation xi+ of two of these, or of one with the
galaxies' shear g (Rowe 2010; Jarvis et al. 2016; Gatti et al. 2021):

    rho1 = <q q>   rho2 = <e q>   rho3 = <w w>   rho4 = <q w>   rho5 = <e w>
    tau0 = <g e>   tau2 = <g q>   tau5 = <g w>
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from shearscore.catalog.columns import (
    EQUAL_SNR,
    PSF_COLUMNS,
    STAR_COLUMNS,
    STAR_RESIDUAL_COLUMNS,
    Names,
)
from shearscore.infer.sample import EvenSample
from shearscore.report.catalog.source import ReportedCatalog
from shearscore.report.catalog.sums import WeightedShapes

NEEDED = ("flux", "size", "snr", *STAR_COLUMNS, *STAR_RESIDUAL_COLUMNS, *PSF_COLUMNS[1:])
MAX_STARS, MAX_ROWS, MAX_PAIRS = 3000, 20_000, 4_000_000
RINGS, LEAST_PAIRS = 6, 20
RHO = {
    "rho1": ("q", "q"),
    "rho2": ("e", "q"),
    "rho3": ("w", "w"),
    "rho4": ("q", "w"),
    "rho5": ("e", "w"),
}
TAU = {"tau0": "e", "tau2": "q", "tau5": "w"}


class Correlation(NamedTuple):
    """For each ring of separations. NaN where it has too few pairs."""

    value: NDArray
    error: NDArray


@dataclass(frozen=True)
class StarFindings:
    """Points are u + iv on the maps' plane, and ellipticities e1 + i e2 in its axes."""

    sizes: (
        NDArray  # (3, n), of a sample of the rows: flux, size, and 1 for a star or 2 if it served
    )
    points: NDArray  # of the stars that served
    model: NDArray
    residual: NDArray
    size_residual: NDArray
    radii: NDArray
    rho: dict[str, Correlation]
    tau: dict[str, Correlation]

    @classmethod
    def of(cls, source: ReportedCatalog, middle: NDArray, mean_shear: NDArray) -> Self | None:
        """None unless the catalogue marks some stars. ``middle`` is that of the maps."""
        names = Names(source.catalog.head().colnames)
        if source.plane is None or not source.plane.aligned or not all(map(names.first, NEEDED)):
            return None
        of_stars, of_rows = EvenSample(2 + len(NEEDED)), EvenSample(7)
        for part in source.parts():
            values = np.vstack([part.places, *(part.column(names.require(n)) for n in NEEDED)])
            is_star = values[2 + NEEDED.index("is_star")] > 0
            of_stars.add(values[:, is_star], part.first_row + np.flatnonzero(is_star))
            terms, where = WeightedShapes.of(part.usable), part.usable.where
            shapes = terms.residual(mean_shear)
            rows = np.vstack([values[:4, where], shapes.T, terms.mean_response])
            of_rows.add(rows[:, ~is_star[where]], part.usable.numbers[~is_star[where]])
        stars, rows = _thinned(of_stars.values, MAX_STARS), _thinned(of_rows.values, MAX_ROWS)
        column = dict(zip(NEEDED, stars[2:], strict=True))
        served = (column["is_psf_star"] > 0) & np.isfinite(stars[:2]).all(0)
        if np.count_nonzero(served) < 2:
            return None
        sizes = np.hstack(
            [
                [*rows[2:4], np.zeros(rows.shape[1])],
                [column["flux"], column["size"], 1 + column["is_psf_star"]],
            ]
        )
        polar, rows = source.plane.polar(stars[:2, served], middle), rows[:, np.isfinite(rows[0])]
        size, q1, q2 = (column[name][served] for name in STAR_RESIDUAL_COLUMNS)
        e = (column["psf_e1"] + 1j * column["psf_e2"])[served] * polar.turn
        fields = {"e": e, "q": (q1 + 1j * q2) * polar.turn, "w": 2 * size * e}
        pairs = _Pairs(polar.point, polar.point)
        weight = 1 / (1 + (EQUAL_SNR / np.nan_to_num(column["snr"][served], nan=1).clip(1)) ** 2)
        rho = {
            name: pairs.correlate(weight * fields[a], weight, weight * fields[b], weight)
            for name, (a, b) in RHO.items()
        }

        of_galaxies = source.plane.polar(rows[:2], middle)
        shapes = (rows[4] + 1j * rows[5]) * of_galaxies.turn
        crossed = _Pairs(of_galaxies.point, polar.point)
        tau = {
            name: crossed.correlate(shapes, rows[6], weight * fields[a], weight)
            for name, a in TAU.items()
        }
        return cls(sizes, polar.point, e, fields["q"], size, pairs.radii, rho, tau)


def _thinned(values: NDArray, most: int) -> NDArray:
    return values[:, :: 1 + values.shape[1] // most]


class _Pairs:
    """Of a point of the ``first`` and one of the ``second``, which are stars, in rings."""

    def __init__(self, first: NDArray, second: NDArray) -> None:
        span = max(np.ptp(second.real), np.ptp(second.imag), 1e-9)
        edges = np.geomspace(span / 40, span / 2, RINGS + 1)
        self.radii, self._same = np.sqrt(edges[1:] * edges[:-1]), first is second
        stride = 1 if self._same else 1 + len(first) * len(second) // MAX_PAIRS
        trees = (KDTree(np.column_stack([z.real, z.imag])) for z in (first[::stride], second))
        found = KDTree.sparse_distance_matrix(*trees, edges[-1], output_type="ndarray")
        found = found[(found["v"] > edges[0]) & (found["v"] < edges[-1])]
        self._first, self._second, self._count = found["i"] * stride, found["j"], len(first)
        self._ring = np.searchsorted(edges, found["v"]) - 1

    def correlate(self, a: NDArray, of_a: NDArray, b: NDArray, of_b: NDArray) -> Correlation:
        """The sum of Re(a conj(b)) over that of the products of their weights, which they hold.

        The error takes the points of the first to be independent.
        """
        first, second, cells = self._first, self._second, self._first * RINGS + self._ring

        def by_point(values: NDArray | None) -> NDArray:
            return np.bincount(cells, values, self._count * RINGS).reshape(-1, RINGS)

        products, weights = (
            by_point((a[first] * b[second].conj()).real),
            by_point(of_a[first] * of_b[second]),
        )
        total = np.where(by_point(None).sum(0) < LEAST_PAIRS, np.nan, weights.sum(0))
        left = products - (value := products.sum(0) / total) * weights
        # Among stars, each is also the second of as many pairs.
        return Correlation(value, np.sqrt((1 + self._same) * (left**2).sum(0)) / np.abs(total))
