"""Through `export` and TreeCorr: the tangential shear on a survey whose halves differ twofold in
noise, and the mass of an NFW cluster with the cubic correction."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import galsim
import numpy as np
from astropy.table import Table
from lensed_tiles import Annuli, Profile, annuli, lensed_groups, saved, turned_by_45
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scene_study import SceneStudy, exposure_of
from scipy.optimize import brentq
from shearscore.evaluate.fields import Sums, ratio
from study import legend

import shearscore
from shearscore.conventions import REFERENCE_SHEAR
from shearscore.evaluate.jackknife import with_error
from shearscore.measure.estimator import Estimator
from shearscore.report.figures import GREY, new_axes
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.halo import Halo
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import Scene

ESTIMATORS = ("fpfs-field",)
SCENES = {"halves": 10, "cubic": 6, "groups": 8, "fields": 20}
HALVES = {"deep half": 1, "shallow half": 2}
HALO, PIXEL = Halo(2e14), 0.2
INNER, BINS = 25.0, 10
"""The cluster's profile is fitted from this many arcsec outwards."""
CUBIC_SHEAR, FIRST_CUBIC_SCENE = 0.12, 1000


def nfw(radius: NDArray, mass: float = HALO.mass) -> tuple[NDArray, NDArray]:
    """Held level in the core, which is not fitted."""
    halo = galsim.NFWHalo(mass, HALO.concentration, HALO.redshift)
    place = (np.maximum(radius, INNER / 2), 0 * radius)
    tangential = -halo.getShear(place, HALO.source_redshift, reduced=True)[0]
    return tangential, halo.getConvergence(place, HALO.source_redshift)


def level(radius: NDArray) -> tuple[NDArray, NDArray]:
    return np.full(len(radius), REFERENCE_SHEAR), np.zeros(len(radius))


class Lenses:
    """The study's scenes, as one estimator sees them."""

    def __init__(self, study: SceneStudy, name: str) -> None:
        self.study, self.name, self.estimator = study, name, shearscore.load(name)
        self.hash = self.estimator.origin["sha256"]
        self.outer = study.side / 2 - 12
        self.inner = min(INNER / PIXEL, self.outer / 1.5)

    def seeds(self, name: str) -> range:
        return range(2 if self.study.small else SCENES[name])

    def of_groups(
        self, name: str, profile: Profile, seed: int, depth: int, sign: int
    ) -> Iterator[Table]:
        """Eight catalogues of a scene, in whose sum most of the noise cancels."""
        scene = self.study.groups(seed)

        def measure(scene: Scene, label: str, noise: int) -> Iterator[Table]:
            rendering = self.study.drawn(f"{label} {sign}", lensed_groups(scene, profile, sign))
            exposure = exposure_of(rendering, noise_sigma=depth * Band.noise_sigma)
            return exposure.in_cancelling_noise(self.estimator, noise)

        for each, label, noise in (
            (scene, name, seed),
            (turned_by_45(scene), f"turned {name}", seed + SCENES[name]),
        ):
            key = f"{label} {self.hash} {seed} {depth} {sign}"
            yield from saved(self.study, key, partial(measure, each, label, noise))

    def paired(
        self, name: str, profile: Profile, depths: Sequence[int], outer: float, count: int
    ) -> Annuli:
        """The mean of the two signs of the shear, for every scene at each depth in turn."""
        found = []
        for sign in (1, -1):
            scenes = [
                list(self.of_groups(name, profile, seed, depth, sign))
                for depth in depths
                for seed in self.seeds(name)
            ]
            sums = annuli(self.study, scenes, self.inner, outer, count)
            found.append(sums._replace(wg=sign * sums.wg))
        return Annuli(*np.mean(found, 0))

    def in_fields(self, count: int) -> Annuli:
        """Around the halo in reference fields, in one draw of the noise."""
        study = self.study

        def measure(seed: int) -> list[Table]:
            exposure = exposure_of(study.drawn("field", Rendering(study.field(seed), halo=HALO)))
            return [exposure.detect(self.estimator, 2 * seed + 1, exposure.white(2 * seed))]

        fields = [
            saved(study, f"field {self.hash} {seed}", partial(measure, seed))
            for seed in self.seeds("fields")
        ]
        return annuli(study, fields, self.inner, self.outer, count)


def halves(lenses: Lenses) -> None:
    sums = lenses.paired("halves", level, [*HALVES.values()], lenses.study.side, 1)
    for number, name in enumerate(HALVES):
        n, w, wg, wk = (
            each.reshape(len(HALVES), -1)[number] for each in (sums.n, sums.w, sums.wg, sums.wk)
        )
        figures = {}
        for key, bottoms in {"m": wk, "m_without_k": w, "m_one_response": n}.items():
            pairs = zip(wg / REFERENCE_SHEAR - bottoms, bottoms, strict=True)
            figures[key] = ratio([{"top": a, "response": b} for a, b in pairs], "top")
        lenses.study.record(name, lenses.name, **figures)


def cubic_sums(study: SceneStudy, estimator: Estimator, seed: int) -> Sums:
    """Under a constant shear, on other galaxies than the cluster's."""
    scene, axis = study.groups(FIRST_CUBIC_SCENE + seed), seed % 2
    sums = {"excess": 0.0, "response": 0.0}
    for sign in (1, -1):
        rendering = Rendering(scene, *(sign * CUBIC_SHEAR * np.eye(2)[axis]))
        exposure = exposure_of(study.drawn("cubic", rendering))
        for catalog in exposure.in_cancelling_noise(estimator, scene.seed):
            response = catalog[f"de{axis + 1}_dg{axis + 1}"].sum()
            sums["excess"] += sign * catalog[f"e{axis + 1}"].sum() / CUBIC_SHEAR - response
            sums["response"] += response
    return sums


def expected(g: NDArray, cubic: float | None) -> NDArray:
    """NG over NK for a tangential shear g, if ``shear --cubic`` takes ``cubic``."""
    return g if cubic is None else g * (1 + (cubic - 1) / 2 * g**2)


def fitted_mass(sums: Annuli, cubic: float | None) -> tuple[float, float]:
    """Over the true one, by least squares, with a jackknife over the scenes."""

    def fit(total: Annuli) -> float:
        radius = PIXEL * total.wr / total.w

        def residual(mass: float) -> float:
            g = nfw(radius, mass * HALO.mass)[0]
            return nfw(radius)[0] @ (total.wg - total.wk * expected(g, cubic))

        return brentq(residual, 0.01, 8) if residual(0.01) > 0 > residual(8) else math.nan

    by_scene = np.array(sums)
    whole = by_scene.sum(1, keepdims=True)
    samples = np.concatenate([whole, whole - by_scene], 1).swapaxes(0, 1)
    return with_error([fit(Annuli(*each)) for each in samples])


def cluster(lenses: Lenses, axes: Axes) -> None:
    study = lenses.study
    work = partial(cubic_sums, study, lenses.estimator)
    scenes = study.scenes(f"cubic {lenses.hash} {CUBIC_SHEAR}", SCENES["cubic"], work)
    cubic, error = np.array(ratio(scenes, "excess")) / CUBIC_SHEAR**2
    study.record("the cubic term", lenses.name, A=(cubic, error))

    count = 2 if study.small else BINS
    paired = lenses.paired("groups", nfw, [1], lenses.outer, count)
    for name, sums in {"whole fields": lenses.in_fields(count), "paired groups": paired}.items():
        mass, scatter = fitted_mass(sums, cubic)
        of_cubic = fitted_mass(sums, cubic + error)[0] - mass
        corrected = (mass, float(np.hypot(scatter, of_cubic)))
        study.record(
            name, lenses.name, ratio=corrected, ratio_without_cubic=fitted_mass(sums, None)
        )
    plot_profile(axes, paired, cubic, lenses.name)


def plot_profile(axes: Axes, sums: Annuli, cubic: float, name: str) -> None:
    radius = PIXEL * sums.wr.sum(0) / sums.w.sum(0)
    true, found = nfw(radius)[0], sums.wg.sum(0) / sums.wk.sum(0)
    errors = np.std(sums.wg - found * sums.wk, 0, ddof=1) * len(sums.w) ** 0.5 / sums.wk.sum(0)
    dots, *_ = axes.errorbar(radius, found / true, abs(errors / true), fmt="o", label=name)
    axes.plot(radius, expected(true, cubic) / true, color=dots.get_color())


def main(arguments: Sequence[str] | None = None) -> None:
    study, (figure, axes) = SceneStudy("two_point", __doc__, arguments), new_axes()
    for name in ESTIMATORS:
        lenses = Lenses(study, name)
        halves(lenses)
        cluster(lenses, axes)
    axes.axhline(1, color=GREY, linewidth=1)
    axes.set(xlabel="radius (arcsec)", ylabel="NG / NK over the true shear")
    legend(axes)
    study.save(figure)


if __name__ == "__main__":
    main()
