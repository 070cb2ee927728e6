"""The mean shear of a catalogue."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import AREA_KEY, SOURCES_KEY, meta_value
from shearscore.catalog.doubts import stored_doubts
from shearscore.catalog.layout import AUTO, Layout
from shearscore.catalog.selector import Function
from shearscore.conventions import REFERENCE_SHAPE_NOISE
from shearscore.errors import InputError, check_range, doubt, note
from shearscore.infer.exact import ExactConditions, exact_doubts, exact_shear
from shearscore.infer.places import PlaceCheck
from shearscore.infer.selection import Bins, Chosen, Selection
from shearscore.infer.sums import Moments, ShearSums, shape_noise

FEW_BLENDS = 30

Solver = Callable[[Moments, str], tuple[NDArray, NDArray, list[str]]]
"""The sums and the name of some rows, to their shear, its covariance and its doubts."""


@dataclass(frozen=True)
class Shear:
    """A mean reduced shear, with its error. g1 > 0 stretches along x, and g2 > 0 along x = y."""

    g: NDArray
    """(g1, g2)."""
    cov: NDArray
    """The 2x2 covariance of ``g``. Rows are independent, but for those of one blend in a catalogue
    from ``detect``. NaN for a single galaxy."""
    shape_noise: float
    """The scatter of one galaxy's estimate, as the rms over both components. For detections it
    grows with the number of faint rows, which weigh next to nothing: judge those by ``n_eff``."""
    n: int
    """The rows used."""
    response: NDArray
    """The weighted mean response, d<e_i>/dg_j."""
    n_flagged: int = 0
    """Rows left out because their flags are not 0."""
    n_invalid: int = 0
    """Unflagged rows left out for a missing value, a sentinel or a negative weight."""
    n_cut: int = 0
    """Rows to which ``min_snr`` or ``select`` leaves no weight."""
    n_eff: float | None = None
    """0.26^2 / (area times the variance of a component of ``g``): the galaxies per square arcmin,
    of shape noise 0.26, that would give this error. None unless ``detect`` has stated the area."""
    n_blends: int | None = None
    """For detections, the number of independent groups of rows, or fewer if they differ in size."""
    doubts: list[str] = field(default_factory=list)
    """Reasons not to trust ``g`` or ``cov``, each a sentence: those that the catalogue carries, and
    those that its rows raise. There are none for sound data."""

    def posterior(self, sigma: float, mean: Sequence[float] = (0.0, 0.0)) -> "Shear":
        """``g`` and ``cov`` under a Gaussian prior with a standard deviation of ``sigma`` in each
        component. A prior written exp(-|g - mean|^2 / s^2) has sigma = s / sqrt(2)."""
        variance = check_range("the prior's sigma", sigma, 0, above=True) ** 2
        if np.shape(mean) != (2,):
            raise InputError(f"the prior's mean is {mean!r}; give g1 and g2")
        centre = np.array([check_range("the prior's mean", each, -1, 1) for each in mean])
        if self.n < 2:
            raise InputError("one galaxy has no covariance to weigh against a prior; give more")
        gain = variance * np.linalg.inv(self.cov + variance * np.eye(2))
        return replace(self, g=centre + gain @ (self.g - centre), cov=gain @ self.cov)


def mean_shear(
    catalog: Any,
    *,
    weight: str | None = AUTO,
    columns: Mapping[str, str] | None = None,
    min_snr: float | None = None,
    cubic: float = 0.0,
    select: Function | None = None,
    exact: bool = False,
) -> Shear:
    """Solve <w e> = <d(w e)/dg> g with the full 2x2 response.

    Flagged rows are left out and counted. So, with a warning, are rows that hold NaN or a sentinel.

    Args:
        catalog: A table with our columns, AnaCal's, metacalibration's or metadetection's.
        weight: A column of weights, whose response is used if the table has it. "auto" takes one
            with a usual name, and None takes none.
        columns: Other names for ``e1``, ``e2``, ``de1_dg1`` ... ``de2_dg2`` or ``flags``.
        min_snr: A cut on the column ``snr``, as a weight that rises smoothly from 0.8 to 1.2 times
            this. Its response is corrected for.
        cubic: Undo a bias of m = ``cubic`` |g|^2, where ``exact`` cannot serve.
        select: A function of a table of usable rows, which gives each True or False, or a weight:
            ``lambda c: c["size"] > 0.05``. Its response is corrected for. For that it is called on
            each side of the noise correction and under small shears, a part of the catalogue at a
            time, so a row's value must depend on that row alone.
        exact: Divide by the response across the shear, which leaves no bias at any |g|. The plain
            ratio is too high by up to 4 |g|^2. The galaxies and the selection must prefer no
            direction, and the estimator must turn with the sky, as all those shipped do.

    Returns:
        The shear, with its covariance, the counts of rows and any doubts.

    Raises:
        ValueError: If a column is missing, no row is usable, or the mean response is singular.
            With ``exact``, also for a D4 CNN's catalogue, and for one with a diagonal response.

    Example:
        ```python
        shear = shearscore.mean_shear(catalog, select=lambda c: c["snr"] > 10)
        (g1, g2), errors = shear.g, shear.cov.diagonal() ** 0.5
        ```
    """
    chosen = Chosen.of(catalog, select, None, weight, columns, min_snr)
    return shear_in_bins(*chosen, cubic, exact)[0]


def shear_in_bins(
    catalog: Catalog,
    layout: Layout,
    select: Function | None,
    bins: Bins | None,
    cubic: float = 0.0,
    exact: bool = False,
) -> tuple[Shear, list[Shear | None]]:
    """The shear of all the selected rows, and that of each bin, or None for one that has none."""
    solver = _solver(ExactConditions.of(catalog.head().meta, layout), cubic, exact)
    doubt(*(stored := stored_doubts(catalog.head())))
    places = PlaceCheck(catalog)
    whole, parts = _solve(catalog, layout, select, bins, solver, places)
    doubt(*(of_places := places.repeat_doubts() + places.pole_doubts()))
    doubt(*(text for each in (whole, *parts) if each for text in each.doubts))
    area = stated_area(catalog)

    def finished(shear: Shear) -> Shear:
        shear = _without_cubic(shear, cubic) if cubic else shear
        shear = replace(shear, doubts=stored + shear.doubts + of_places)
        variance = float(np.trace(shear.cov)) / 2
        if area is None or not variance > 0:
            return shear
        return replace(shear, n_eff=REFERENCE_SHAPE_NOISE**2 / (area * variance))

    return finished(whole), [each and finished(each) for each in parts]


def solve(catalog: Catalog, layout: Layout, select: Function | None = None) -> Shear:
    """The plain ratio, at any size."""
    return _solve(catalog, layout, select, None, _plain_ratio)[0]


def _plain_ratio(moments: Moments, rows: str) -> tuple[NDArray, NDArray, list[str]]:
    return *moments.solve(), []


def _solver(conditions: ExactConditions, cubic: float, exact: bool) -> Solver:
    if check_range("cubic", cubic) and exact:
        raise InputError(
            f"a cubic of {cubic:g} is given, and the exact shear has none to undo; leave it out"
        )
    if exact:
        conditions.require()
        return lambda moments, rows: (*exact_shear(moments), exact_doubts(moments, rows))
    if cubic:
        return _plain_ratio
    conditions.advise()
    return lambda moments, rows: (*moments.solve(), conditions.plain_doubts(moments, rows))


def _solve(
    catalog: Catalog,
    layout: Layout,
    select: Function | None,
    bins: Bins | None,
    solver: Solver,
    places: PlaceCheck | None = None,
) -> tuple[Shear, list[Shear | None]]:
    read, ranges = Selection(catalog, layout, select, bins), bins.ranges if bins else []
    sums = [ShearSums() for _ in range(1 + len(ranges))]
    for chunk in catalog.chunks():
        for each, usable in zip(sums, read(chunk), strict=True):
            each.add(usable)
            if places and each is sums[0]:
                places.add(chunk, usable)
    read.finish()
    whole, parts = _shear(sums[0], read, "the catalogue", solver), list[Shear | None]()
    for each, (low, high) in zip(sums[1:], ranges, strict=True):
        name = f"the bin from {low:g} to {high:g}"
        try:
            parts.append(_shear(each, read, name, solver) if each.n_passed else None)
        except InputError as error:
            note(f"{name} has no shear: {error}")
            parts.append(None)
    return whole, parts


def _shear(sums: ShearSums, read: Selection, name: str, solver: Solver) -> Shear:
    moments, blend = sums.total(), read.reader.layout.blend
    g, cov, doubts = solver(moments, name)
    if blend and (blends := moments.n_independent) < FEW_BLENDS:
        stacked = f"if catalogues were stacked, give each its own values of {blend}"
        note(
            f"the {moments.n} rows fall in about {blends:.0f} blends, too few for a sure error or "
            f"n_eff; {stacked if blends < moments.n / FEW_BLENDS else 'use a larger area'}"
        )
    return Shear(
        g,
        cov,
        shape_noise(cov, sums.n_passed),
        sums.n_passed,
        moments.mean_response,
        n_flagged=read.reader.flagged,
        n_invalid=read.reader.invalid.total(),
        n_cut=read.reader.cut + read.usable - sums.n_passed,
        n_blends=round(moments.n_independent) if blend else None,
        doubts=read.doubts() + (sums.response.doubts(name) or doubts),
    )


def stated_area(catalog: Catalog) -> float | None:
    """In square arcmin, if ``detect`` stated it for these rows."""
    meta = catalog.head().meta
    area, sources = meta_value(meta, AREA_KEY), meta_value(meta, SOURCES_KEY)
    if area is None or sources is None:
        return None
    if catalog.length > check_range(f"the catalogue's {SOURCES_KEY}", sources, 0):
        note(
            f"there is no n_eff, since the catalogue has {catalog.length} rows and its area is "
            f"that of {sources}; if it was stacked, set {AREA_KEY} and {SOURCES_KEY} in its "
            "metadata to their sums"
        )
        return None
    return check_range(f"the catalogue's {AREA_KEY}", area, 0) or None


def _without_cubic(shear: Shear, cubic: float) -> Shear:
    """Solve estimate = g (1 + cubic |g|^2), on the branch that passes through 0."""
    term = cubic * shear.g @ shear.g
    if term <= -4 / 27:
        raise InputError(
            f"no shear gives an estimate of {np.hypot(*shear.g):.3g} with a cubic of {cubic:g}; "
            "check its size and sign"
        )
    roots = np.roots([term, 0, 1, -1])
    g = shear.g * roots[np.isreal(roots) & (roots.real > 0)].real.min()
    inverse = np.linalg.inv((1 + cubic * g @ g) * np.eye(2) + 2 * cubic * np.outer(g, g))
    cov = inverse @ shear.cov @ inverse.T
    return replace(shear, g=g, cov=cov, shape_noise=shape_noise(cov, shear.n))
