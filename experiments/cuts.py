"""The bias after sharp cuts on size, colour and snr and in three colour bins, by the ring test; and
the error and the noise that each finite step of shear gives a cut's response.

One measurement serves every cut.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from ring_study import RingStudy
from scene_study import ON_FIELDS, Sums, with_errors_of
from scipy.special import ndtr
from study import legend

from shearscore.catalog.columns import SIDES
from shearscore.catalog.expression import Expression
from shearscore.catalog.layout import Layout
from shearscore.catalog.reader import RowReader
from shearscore.catalog.selector import Selector, selected
from shearscore.catalog.sheared import STEP
from shearscore.conventions import REFERENCE_SHEAR, REQUIREMENT
from shearscore.errors import unremarked
from shearscore.evaluate.exposure import SimulatedBand
from shearscore.evaluate.jackknife import ratio, with_error
from shearscore.evaluate.ring import Ring, View
from shearscore.evaluate.sums import BiasSums
from shearscore.measure.table import with_responses
from shearscore.report.figures import GREEN, new_axes
from shearscore.simulate.fields.bands import Band

KINDS = {"fields": ON_FIELDS, "stamps": ("lsst-i",)}
BANDS = [SimulatedBand(Band.lsst(name)) for name in "ir"]
ERROR, MOST_SCENES = 1.4e-3, 200
QUANTITIES = {"size": "size", "snr": "snr", "colour": "flux_r / flux_i", "shape": "hypot(e1, e2)"}
CUTS = {
    "no cut": ("size", 0, 3),
    "size": ("size", 1, 3),
    "snr": ("snr", 1, 3),
    "colour": ("colour", 1, 3),
    "red bin": ("colour", 0, 1),
    "middle bin": ("colour", 1, 2),
    "blue bin": ("colour", 2, 3),
    "shape": ("shape", 0, 2),
}
"""Each keeps the rows between two thirds of the response, in the order of a quantity."""
SPREAD = 0.1
"""The rows that cross a sharp edge make m noisy. So m is also averaged over all the sharp cuts
whose edges scatter normally, by this share of the response. A response is linear in the selection,
so one smooth weight gives that mean exactly."""
STEPS, STEPPED_CUTS = (0.0025, 0.005, 0.01, 0.02), ("size", "middle bin")

WAYS = ("", "_spread", "_uncorrected")

Edges = dict[str, Any]
"""For each quantity, its values at one third and at two thirds, each with its scatter."""


def views(study: RingStudy, kind: str, seed: int) -> Iterator[View]:
    scene = study.field(seed) if kind == "fields" else study.stamps(seed)
    return study.ring().views(scene, BANDS)


def catalog_of(study: RingStudy, name: str, view: View) -> Table:
    """On stamps the r band is measured by itself, and gives only its flux."""
    if name in ON_FIELDS:
        return study.catalog(name, view)
    return with_band_fluxes(*(study.catalog(name, view, band) for band in (0, 1)))


def with_band_fluxes(in_i: Table, in_r: Table) -> Table:
    """The i band's catalogue, with ``flux_i`` and ``flux_r`` as ``detect`` names them."""
    names = [name + side for name in with_responses(["flux"]) for side in ("", *SIDES)]
    for band, table in (("i", in_i), ("r", in_r)):
        for name in filter(table.colnames.__contains__, names):
            in_i[name.replace("flux", f"flux_{band}")] = table[name]
    in_i["flags"] |= in_r["flags"]
    return in_i


class Cutter:
    """Cuts one catalogue as ``--where`` does."""

    def __init__(self, catalog: Table, step: float = STEP) -> None:
        layout = Layout.find(catalog)
        self.usable, self.step = RowReader(layout)(catalog), step
        self.values = {
            name: Selector(Expression(text, condition=False), catalog, layout, step).values(
                catalog, self.usable
            )
            for name, text in QUANTITIES.items()
        }

    def shares(self, cut: str, edges: Edges, spread: bool) -> NDArray:
        name, low, high = CUTS[cut]

        def above(third: int) -> NDArray:
            if third in (0, 3):
                return np.full(self.values[name].shape, float(third == 0))
            edge, scatter = edges[name][third - 1]
            distance = self.values[name] - edge
            return ndtr(distance / scatter) if spread else 1.0 * (distance >= 0)

        return above(low) - above(high)

    def rows(self, shares: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Each kept row's w e and its response, and which of the catalogue's rows those are."""
        usable = selected(self.usable, shares, self.step)
        return *usable.rows.weighted(), usable.where


def edges_of(study: RingStudy, kind: str, name: str) -> Edges:
    """From scene 0, which serves nothing else."""
    first = itertools.islice(views(study, kind, 0), 8)
    cutters = [Cutter(catalog_of(study, name, view)) for view in first]
    responses = np.concatenate([each.usable.rows.weighted()[1].trace(0, 1, 2) for each in cutters])
    edges = {}
    for name in QUANTITIES:
        values = np.concatenate([each.values[name][0].mean(0) for each in cutters])
        order = np.argsort(values)
        below = np.maximum.accumulate(responses[order].cumsum() / responses.sum())
        shares = np.add.outer([-SPREAD, 0, SPREAD], [1 / 3, 2 / 3])
        lower, edge, upper = np.interp(shares, below, values[order])
        edges[name] = np.stack([edge, (upper - lower) / 2], 1).tolist()
    return edges


def sums_of(study: RingStudy, kind: str, edges: Edges, seed: int, names: list[str]) -> Sums:
    sums: Sums = {name: defaultdict(float) for name in names}
    for number, view in enumerate(views(study, kind, seed + 1)):
        for name in names:
            catalog = catalog_of(study, name, view)
            cutter, window = Cutter(catalog), view.window(catalog)
            for cut in CUTS:
                sharp, spread = (cutter.shares(cut, edges[name], each) for each in (False, True))
                for way, shares in zip(WAYS, (sharp, spread, unmoved(sharp)), strict=True):
                    shape, response, kept = cutter.rows(shares)
                    sums[name][cut + way] += view.total(shape, response, window[kept])
            if not number:
                sums[name] |= step_sums(catalog, edges[name])
    return sums


def unmoved(shares: NDArray) -> NDArray:
    """A cut without its response."""
    return np.broadcast_to(shares[0], shares.shape)


def step_sums(catalog: Table, edges: Edges) -> Sums:
    """An estimate of g is the sum of e over that of R, so noise in R adds g^2 R^2 to e^2."""
    sums: Sums = {}
    for step in STEPS:
        cutter = Cutter(catalog, step)
        for cut in STEPPED_CUTS:
            sharp, spread = (cutter.shares(cut, edges, each) for each in (False, True))
            (shape, response, _), (_, fixed, _) = map(cutter.rows, (sharp, unmoved(sharp)))
            squares = [np.square(each.diagonal(0, 1, 2)).sum() for each in (response, fixed)]
            sums[f"{cut} added {step}"] = REFERENCE_SHEAR**2 * (squares[0] - squares[1])
            sums[f"{cut} variance {step}"] = np.square(shape).sum()
            sums[f"{cut} response {step}"] = cutter.rows(spread)[1].trace(0, 1, 2).sum()
    return sums


def excess(ring: Ring, scenes: list[Sums]) -> float:
    """Of the noisiest cut but that on the shape, which is doubted."""
    sums = ([each[f"{cut}_spread"] for each in scenes] for cut in CUTS if cut != "shape")
    return max(with_error(ring.figures(each)["m_exact"])[1] for each in sums) / ERROR


def record(study: RingStudy, kind: str, name: str, scenes: list[Sums]) -> None:
    def of(key: str) -> list[Any]:
        return [each[key] for each in scenes]

    def response(cut: str) -> list[float]:
        return [each.de1_dg1 + each.de2_dg2 for each in itertools.starmap(BiasSums, of(cut))]

    for cut in CUTS:
        by_way = (study.ring().figures(of(cut + way)) for way in WAYS)
        sharp, spread, uncorrected = map(with_errors_of, by_way)
        more = {"m_at_one_edge": sharp["m_exact"], "m_uncorrected": uncorrected["m_exact"]}
        kept = ratio(response(cut), response("no cut"))
        study.record(f"{kind}, {cut}", name, **spread, **more, kept=kept)
    for cut in STEPPED_CUTS:
        figures = {}
        for step in STEPS[1:]:
            value, error = ratio(of(f"{cut} response {STEPS[0]}"), of(f"{cut} response {step}"))
            figures[f"m_at_{step}"] = (value - 1, error)
            added, variance = (of(f"{cut} {each} {step}") for each in ("added", "variance"))
            figures[f"variance_at_{step}"] = ratio(added, variance)
        study.record(f"steps on {kind}, {cut}", name, **figures)


def study_cuts(study: RingStudy, kind: str, names: Sequence[str]) -> None:
    def find_edges(seed: int) -> Edges:
        return {} if seed else {name: edges_of(study, kind, name) for name in names}

    work = partial(sums_of, study, kind, study.scenes(f"edges {kind}", 1, find_edges)[0])
    found = study.until(kind, work, names, partial(excess, study.ring()), MOST_SCENES)
    for name, scenes in found.items():
        record(study, kind, name, scenes)


def main(arguments: Sequence[str] | None = None) -> None:
    study = RingStudy("cuts", __doc__, arguments)
    with unremarked():
        for kind, names in KINDS.items():
            study_cuts(study, kind, names)

    figure, axes = new_axes(6.4, 4)
    cuts = [cut for cut in CUTS if cut != "shape"]
    runs = [(kind, name) for kind in KINDS for name in study.results.get(f"{kind}, no cut", ())]
    for number, (kind, name) in enumerate(runs):
        rows = [study.results[f"{kind}, {cut}"][name] for cut in cuts]
        places = np.arange(len(cuts)) + 0.18 * (number - (len(runs) - 1) / 2)
        values, errors = ([row[key] for row in rows] for key in ("m_exact", "m_exact_err"))
        axes.errorbar(values, places, xerr=errors, fmt="o", markersize=4, label=f"{name}, {kind}")
    axes.set_yticks(range(len(cuts)), cuts)
    axes.invert_yaxis()
    axes.axvspan(-REQUIREMENT, REQUIREMENT, color=GREEN, alpha=0.15, linewidth=0)
    axes.set_xlabel("m of the exact shear, as the mean over sharp cuts with nearby edges")
    legend(axes)
    study.save(figure)


if __name__ == "__main__":
    main()
