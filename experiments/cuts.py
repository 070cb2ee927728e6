"""The bias after sharp cuts on size, colour and snr and in three colour bins, on stamps and on
groups; and the error and the noise that each finite step of shear gives a cut's response.

Each scene is seen at +g and -g in the same noise, and one measurement serves every cut.
"""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from scene_study import SceneStudy, exposure_of
from scipy.special import ndtr
from shearscore.evaluate.fields import Sums, ratio
from study import legend

import shearscore
from shearscore.catalog.columns import SIDES
from shearscore.catalog.expression import Expression
from shearscore.catalog.layout import Layout
from shearscore.catalog.reader import RowReader
from shearscore.catalog.selector import Selector, selected
from shearscore.catalog.sheared import STEP
from shearscore.conventions import REFERENCE_SHEAR, REQUIREMENT
from shearscore.errors import InputWarning
from shearscore.measure.estimator import Estimator
from shearscore.measure.table import with_responses
from shearscore.report.figures import GREEN, new_axes
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.colours import with_colours
from shearscore.simulate.fields.rendering import Rendering

DRAWS = {"stamps": {"fpfs": 10, "lsst-i": 4}, "groups": {"fpfs-field": 6}}
"""Of the noise, on each scene. The error comes from the noise far more than from the galaxies."""
SCENES, GALAXIES = 20, 400
"""A scene of stamps has this many galaxies."""
BANDS = [Band.lsst(name) for name in "ir"]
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

Edges = dict[str, Any]
"""For each quantity, its values at one third and at two thirds, each with its scatter."""


class Seen(NamedTuple):
    """A catalogue of a scene at ``sign`` times the shear, along g1 if ``axis`` is 0."""

    catalog: Table
    axis: int
    sign: int


Observe = Callable[[int, int], Iterator[Seen]]
"""Of a scene's number and a draw's."""


def stamps(study: SceneStudy, estimator: Estimator, seed: int, draw: int) -> Iterator[Seen]:
    """The r band is measured by itself, through the same PSF, and gives only its flux."""
    simulator, count = study.simulator, 24 if study.small else GALAXIES
    survey, numbers = simulator.survey, range(seed * count, (seed + 1) * count)
    images = study.kept(
        lambda: simulator.shear_pairs(numbers, REFERENCE_SHEAR).images.numpy(), "stamps", numbers
    )
    magnitude = simulator.population.magnitude[simulator.rows(numbers)]
    magnitudes = with_colours(magnitude, np.random.default_rng(seed))[:, [b.number for b in BANDS]]
    fluxes = 10 ** (0.4 * (magnitude - magnitudes.T))[..., None, None].astype(np.float32)
    sigmas = [survey.noise_counts * band.noise_sigma / BANDS[0].noise_sigma for band in BANDS]
    measure = partial(estimator.measure, psf=survey.psf_image, pixel_scale=survey.pixel_scale)
    rng = np.random.default_rng([seed, 1 + draw])
    for axis in (0, 1):
        white = rng.standard_normal((len(BANDS), *images[:, 0, 0].shape), np.float32)
        seeds = rng.integers(2**31, size=len(BANDS)).tolist()
        for noise in (white, -white):
            for sign, clean in zip((1, -1), images[:, axis].swapaxes(0, 1), strict=True):
                in_i, in_r = (
                    measure(flux * clean + sigma * unit, noise_sigma=sigma, seed=own)
                    for flux, sigma, unit, own in zip(fluxes, sigmas, noise, seeds, strict=True)
                )
                yield Seen(with_band_fluxes(in_i, in_r), axis, sign)


def with_band_fluxes(in_i: Table, in_r: Table) -> Table:
    """The i band's catalogue, with ``flux_i`` and ``flux_r`` as ``detect`` names them."""
    names = [name + side for name in with_responses(["flux"]) for side in ("", *SIDES)]
    for band, table in (("i", in_i), ("r", in_r)):
        for name in filter(table.colnames.__contains__, names):
            in_i[name.replace("flux", f"flux_{band}")] = table[name]
    in_i["flags"] |= in_r["flags"]
    return in_i


def groups(study: SceneStudy, estimator: Estimator, seed: int, draw: int) -> Iterator[Seen]:
    scene, axis = study.groups(seed), seed % 2
    for sign in (1, -1):
        g1, g2 = sign * REFERENCE_SHEAR * np.eye(2)[axis]
        exposure = exposure_of(*(study.drawn("groups", Rendering(scene, g1, g2, b)) for b in BANDS))
        for catalog in exposure.in_cancelling_noise(estimator, seed + (SCENES + 1) * draw):
            yield Seen(catalog, axis, sign)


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

    def rows(self, shares: NDArray, axis: int) -> tuple[NDArray, NDArray]:
        """Each row's w e and its response, along one axis."""
        shape, response = selected(self.usable, shares, self.step).rows.weighted()
        return shape[:, axis], response[:, axis, axis]


def edges_of(observe: Observe) -> Edges:
    """From scene 0, which serves nothing else."""
    cutters = [Cutter(seen.catalog) for seen in itertools.islice(observe(0, 0), 4)]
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


def sums_of(observe: Observe, edges: Edges, draw: int, seed: int) -> Sums:
    sums: Sums = defaultdict(float)
    for number, (catalog, axis, sign) in enumerate(observe(seed + 1, draw)):
        cutter = Cutter(catalog)
        for cut in CUTS:
            sharp = cutter.shares(cut, edges, False)
            ways = {
                "": sharp,
                "_spread": cutter.shares(cut, edges, True),
                "_uncorrected": np.broadcast_to(sharp[0], sharp.shape),
            }
            for way, shares in ways.items():
                shape, response = (each.sum() for each in cutter.rows(shares, axis))
                sums[f"{cut} response{way}"] += response
                sums[f"{cut} excess{way}"] += sign * shape / REFERENCE_SHEAR - response
        if not number:
            sums |= step_sums(catalog, edges)
    return sums


def step_sums(catalog: Table, edges: Edges) -> Sums:
    """An estimate of g is the sum of e over that of R, so noise in R adds g^2 R^2 to e^2."""
    sums: Sums = defaultdict(float)
    for step in STEPS:
        cutter = Cutter(catalog, step)
        for cut in STEPPED_CUTS:
            sharp, spread = (cutter.shares(cut, edges, each) for each in (False, True))
            for axis in (0, 1):
                shape, response = cutter.rows(sharp, axis)
                fixed = cutter.rows(np.broadcast_to(sharp[0], sharp.shape), axis)[1]
                added = REFERENCE_SHEAR**2 * (response @ response - fixed @ fixed)
                sums[f"{cut} added {step}"] += added
                sums[f"{cut} variance {step}"] += shape @ shape
                sums[f"{cut} response {step}"] += cutter.rows(spread, axis)[1].sum()
    return sums


def study_cuts(study: SceneStudy, kind: str, name: str) -> None:
    estimator = study.shipped() if name == "lsst-i" else shearscore.load(name)
    observe = partial({"stamps": stamps, "groups": groups}[kind], study, estimator)
    key = f"{kind} {estimator.origin['sha256']} {STEP} {SPREAD} {SCENES} {GALAXIES}"
    edges = study.scenes(f"edges {key}", 1, lambda seed: {} if seed else edges_of(observe))[0]
    draws = [
        study.scenes(f"{key} {draw}", SCENES, partial(sums_of, observe, edges, draw))
        for draw in range(1 if study.small else DRAWS[kind][name])
    ]
    scenes = [
        {total: sum(each[total] for each in of_scene) for total in of_scene[0]}
        for of_scene in zip(*draws, strict=True)
    ]

    def over(top: str, bottom: str) -> tuple[float, float]:
        return ratio([each | {"response": each[bottom]} for each in scenes], top)

    for cut in CUTS:
        ways = ("", "_spread", "_uncorrected")
        figures = {f"m{way}": over(f"{cut} excess{way}", f"{cut} response{way}") for way in ways}
        kept = over(f"{cut} response", "no cut response")
        study.record(f"{kind}, {cut}", name, **figures, kept=kept)
    for cut in STEPPED_CUTS:
        figures = {}
        for step in STEPS[1:]:
            value, error = over(f"{cut} response {STEPS[0]}", f"{cut} response {step}")
            figures[f"m_at_{step}"] = (value - 1, error)
            figures[f"variance_at_{step}"] = over(f"{cut} added {step}", f"{cut} variance {step}")
        study.record(f"steps on {kind}, {cut}", name, **figures)


def main(arguments: Sequence[str] | None = None) -> None:
    study = SceneStudy("cuts", __doc__, arguments)
    runs = [(kind, name) for kind, names in DRAWS.items() for name in names]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        for kind, name in runs:
            study_cuts(study, kind, name)

    figure, axes = new_axes(6.4, 4)
    cuts = [cut for cut in CUTS if cut != "shape"]
    for number, (kind, name) in enumerate(runs):
        rows = [study.results[f"{kind}, {cut}"][name] for cut in cuts]
        places = np.arange(len(cuts)) + 0.18 * (number - (len(runs) - 1) / 2)
        values, errors = ([row[key] for row in rows] for key in ("m_spread", "m_spread_err"))
        axes.errorbar(values, places, xerr=errors, fmt="o", markersize=4, label=f"{name}, {kind}")
    axes.set_yticks(range(len(cuts)), cuts)
    axes.invert_yaxis()
    axes.axvspan(-REQUIREMENT, REQUIREMENT, color=GREEN, alpha=0.15, linewidth=0)
    axes.set_xlabel("m, as the mean over sharp cuts with nearby edges")
    legend(axes)
    study.save(figure)


if __name__ == "__main__":
    main()
