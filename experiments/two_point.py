"""Through `export --exact` and TreeCorr: the tangential shear on a survey whose halves differ
twofold in noise, and the mass of an NFW cluster from rings in to g = 0.3."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import galsim
import numpy as np
from lensed_tiles import KEPT, Annuli, Lens, annuli, as_lensed
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scene_study import ON_FIELDS, STAMP, SceneStudy, Sums
from scipy.optimize import brentq
from study import legend

from shearscore.evaluate.exposure import ExposedScene, SimulatedBand, detect, white_fields
from shearscore.evaluate.jackknife import totals, with_error
from shearscore.evaluate.ring import Ring
from shearscore.infer.exact import reduced_shear
from shearscore.report.figures import GREY, new_axes
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.halo import Halo
from shearscore.simulate.fields.rendering import Rendering

SCENES = {"halves": 6, "cluster": 32, "fields": 20}
HALVES, LEVEL = {"deep half": 1, "shallow half": 2}, 0.1
"""The noise of each, over that of the reference field; and their tangential shear."""
HALO, PIXEL = Halo(1e15), 0.2
INNER, BINS = 25.0, 20
"""The cluster's profile is fitted from this many arcsec outwards, where g is 0.32."""
GROUP_RADIUS = 1.5
"""In arcsec. Magnified groups then stay apart."""


def nfw(radius: NDArray, mass: float = HALO.mass) -> tuple[NDArray, NDArray]:
    """Held level in the core, which is not fitted."""
    halo = galsim.NFWHalo(mass, HALO.concentration, HALO.redshift)
    place = (np.maximum(radius, 0.8 * INNER), 0 * radius)
    tangential = -halo.getShear(place, HALO.source_redshift, reduced=True)[0]
    kappa = halo.getConvergence(place, HALO.source_redshift)
    return np.atleast_1d(tangential), np.atleast_1d(kappa)


def level(radius: NDArray) -> tuple[NDArray, NDArray]:
    return np.full(len(radius), LEVEL), np.zeros(len(radius))


def paired(study: SceneStudy, lens: Lens, names: Sequence[str], seed: int) -> Sums:
    """For each estimator, the catalogues of a ring test around the lens."""
    on_fields = names[0] in ON_FIELDS
    scene = study.groups(seed, STAMP, radius=GROUP_RADIUS) if on_fields else study.stamps(seed)
    found: Sums = {name: [] for name in names}
    for view in Ring().views(scene, [lens]):
        for name in names:
            found[name].append(as_lensed(study.catalog(name, view), np.sign(view.g.real)))
    return found


def in_field(study: SceneStudy, seed: int) -> Sums:
    """Around the halo in a reference field, in one draw of the noise."""
    rendering = Rendering(study.field(seed), halo=HALO)
    exposure = ExposedScene([SimulatedBand().shot(rendering, rendering.image)])
    observations = exposure.observations(*white_fields(seed, 1, rendering.scene.shape))
    found = {name: detect(study.estimators[name], observations, seed) for name in ON_FIELDS}
    return {name: [{key: each[key].data for key in KEPT}] for name, each in found.items()}


def halves(study: SceneStudy) -> None:
    scenes = []
    for half, noise in HALVES.items():
        lens = Lens(level, Band(noise_sigma=noise * Band.noise_sigma))
        scenes += study.scenes(half, SCENES["halves"], partial(paired, study, lens, ON_FIELDS))
    for name in ON_FIELDS:
        sums = annuli(study, [each[name] for each in scenes], STAMP / 2, study.side, 1)
        for half, own in zip(HALVES, np.split(np.array(sums)[..., 0].T, 2), strict=True):
            n, w, wg, wk, wq, _ = totals(own).T
            across = 1 - wq / wk
            figures = {
                key: with_error(reduced_shear(wg / (bottom * across))[0] / LEVEL - 1)
                for key, bottom in {"m": wk, "m_without_k": w, "m_one_response": n}.items()
            }
            study.record(half, name, **figures)


def fitted_mass(sums: Annuli, exact: bool) -> tuple[float, float]:
    """Over the true one, by least squares, with a jackknife over the scenes. The exact fit takes
    NG / (NK - NQ) for g / (1 + g^2), and the other takes NG / NK for g."""

    def fit(total: Annuli) -> float:
        radius = PIXEL * total.wr / total.w

        def residual(mass: float) -> float:
            g = nfw(radius, mass * HALO.mass)[0]
            expected = (total.wk - total.wq) * g / (1 + g**2) if exact else total.wk * g
            return nfw(radius)[0] @ (total.wg - expected)

        return brentq(residual, 0.01, 2.5) if residual(0.01) > 0 > residual(2.5) else math.nan

    filled = np.array(sums)[..., sums.w.sum(0) > 0]
    return with_error([fit(Annuli(*each)) for each in totals(filled.swapaxes(0, 1))])


def plot_profile(axes: Axes, sums: Annuli, name: str) -> None:
    _, w, wg, wk, wq, wr = (totals(each[:, sums.w.sum(0) > 0]) for each in sums)
    true = nfw(PIXEL * wr[0] / w[0])[0]
    found, errors = np.transpose([*map(with_error, (reduced_shear(wg / (wk - wq))[0] / true).T)])
    dots, *_ = axes.errorbar(true, found, errors, fmt="o", markersize=4, label=name)
    axes.plot(true, wg[0] / wk[0] / true, color=dots.get_color(), linewidth=1)


def cluster(study: SceneStudy, axes: Axes) -> None:
    outer = study.side / 2 - 12
    rings = (min(INNER / PIXEL, outer / 1.5), outer, 2 if study.small else BINS)
    runs: list[tuple[str, str, Any]] = [
        ("whole fields", "fields", partial(in_field, study)),
        ("paired groups", "cluster", partial(paired, study, Lens(nfw), ON_FIELDS)),
        ("paired stamps", "cluster", partial(paired, study, Lens(nfw), ["lsst-i"])),
    ]
    for condition, count, work in runs:
        scenes = study.scenes(condition, SCENES[count], work)
        for name in scenes[0]:
            sums = annuli(study, [each[name] for each in scenes], *rings)
            exact, linear = fitted_mass(sums, True), fitted_mass(sums, False)
            study.record(condition, name, ratio=exact, ratio_without_q=linear)
            if count == "cluster":
                plot_profile(axes, sums, name)


def main(arguments: Sequence[str] | None = None) -> None:
    study, (figure, axes) = SceneStudy("two_point", __doc__, arguments), new_axes()
    halves(study)
    cluster(study, axes)
    axes.axhline(1, color=GREY, linewidth=1)
    axes.set(xlabel="the true shear", ylabel="over it: exact (dots), NG / NK (lines)")
    legend(axes)
    study.save(figure)


if __name__ == "__main__":
    main()
