"""The bias of `detect` on GalSim's small scenes and on the reference field, and its n_eff.

Two processes that are given one folder share the scenes between them.
"""

import json
import math
from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from field_noise import information_sums, n_eff
from filelock import FileLock, Timeout
from matplotlib.figure import Figure
from shearscore.evaluate.fields import Sums, additive_sums, bias_sums, ratio
from study import Results, Study, legend

import shearscore
from shearscore import files
from shearscore.conventions import REFERENCE_SHEAR, REQUIREMENT
from shearscore.report.figures import GREEN, new_axes
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.observe import Effects
from shearscore.simulate.fields.scene import Scene, field_scene, mosaic_scene
from shearscore.simulate.population import Population
from shearscore.simulate.survey import PSF
from shearscore.training.run.inputs import read_population

PRESET, LEARNED, IN_RIZ = "fpfs-field", "lsst-field", "lsst-field in r, i and z"
SCENES = {
    PRESET: {"isolated": 30, "groups": 110, "field": 30, "additive": 16},
    LEARNED: {"isolated": 6, "groups": 150, "field": 24, "additive": 8},
}
INFORMATION_SCENES = (30, 6)
SIDE, SMALL_SIDE = 1344, 192
"""Pixels along a scene: three cells, and 20 square arcmin."""
SHEARS = (0.06, 0.03)
"""At which a field's non-linear m is measured."""
FAINTEST = 25.2
CHANGES: dict[str, dict[str, Any]] = {
    "a PSF that varies by cell": {"bands": [Band(psf_variation=0.1, psf_cells=(5, 5))]},
    "a depth that varies twofold": {"effects": Effects(depth_ratio=2)},
    "2% of pixels masked": {"effects": Effects(bad_columns=0.01, cosmic_rays=0.01)},
    "correlated noise": {"effects": Effects(correlation=0.2)},
    "photon noise": {"effects": Effects(photon_noise=True)},
    "three bands": {"bands": [Band.lsst(name) for name in "irz"]},
}


class FieldStudy(Study):
    def __init__(self, name: str, doc: str | None, arguments: Sequence[str] | None) -> None:
        super().__init__(name, doc, arguments)
        self.side = SMALL_SIDE if self.small else SIDE
        self.population = self._unseen_galaxies()

    def _unseen_galaxies(self) -> Population:
        """Those in the test set of the deep sample and, if they are bright enough to be in it, in
        that of the sample which lsst-i was trained on."""
        config = self.config.population
        deep = read_population(config.model_copy(update={"magnitude_limit": FAINTEST})).test
        if config.path is None:
            return deep

        def identity(galaxies: Population) -> Any:
            return galaxies.magnitude + 1j * galaxies.half_light_radius

        unseen = np.isin(identity(deep), identity(self.split.test))
        return deep.take(np.flatnonzero(unseen | (deep.magnitude >= config.magnitude_limit)))

    def isolated(self, seed: int) -> Scene:
        return mosaic_scene(self.population, (self.side // 40,) * 2, seed, spacing=40)

    def groups(self, seed: int) -> Scene:
        grid = (self.side // 48,) * 2
        return mosaic_scene(self.population, grid, seed, spacing=48, members=(2, 5))

    def field(self, seed: int, stars: float = 0.0) -> Scene:
        shape = (self.side, self.side)
        return field_scene(self.population, shape, seed, stars=stars, max_shear=SHEARS[0])

    def scenes(self, name: str, count: int, work: Callable[[int], Sums]) -> list[Sums]:
        """Each scene's sums, which are kept on disk. Those that another process holds come last."""
        count = 2 if self.small else count
        paths = [self.folder / "sums" / f"{self.key(name)}-{seed}.json" for seed in range(count)]
        for wait in (False, True):
            for seed, path in enumerate(paths):
                try:
                    with FileLock(path.with_suffix(".lock"), blocking=wait):
                        if not path.exists():
                            files.write_text(path, json.dumps(work(seed)))
                except Timeout:
                    continue
        return [json.loads(path.read_text()) for path in paths]

    def bias(
        self,
        name: str,
        estimator: str,
        scene: Callable[[int], Scene],
        count: int,
        shear: float = REFERENCE_SHEAR,
        **options: Any,
    ) -> list[Sums]:
        """Even scenes are sheared along g1, and odd ones along g2."""
        loaded = shearscore.load(estimator)
        return self.scenes(
            f"{name} {loaded.origin['sha256']} {shear} {options}",
            count,
            lambda seed: bias_sums(loaded, scene(seed), shear, seed % 2, **options),
        )

    def record(self, condition: str, estimator: str, **figures: tuple[float, float]) -> None:
        result: dict[str, float] = {}
        for key, (value, error) in figures.items():
            result |= {key: float(f"{value:.5g}"), f"{key}_err": float(f"{error:.5g}")}
        self.results.setdefault(condition, {})[estimator] = result
        unit = {key: 1e3 if key[0] in "mc" else 1 for key in figures}
        cells = (f"{k} {unit[k] * v:.3f} ± {unit[k] * e:.3f}" for k, (v, e) in figures.items())
        print(f"| {condition} | {estimator} | {' | '.join(cells)} |", flush=True)


def small_scenes(study: FieldStudy, estimator: str) -> None:
    for name, scene in (("isolated", study.isolated), ("groups", study.groups)):
        if count := SCENES[estimator].get(name):
            sums = study.bias(name, estimator, scene, count)
            without = [each | {"thinning": -each["thinning"]} for each in sums]
            study.record(
                name,
                estimator,
                m=ratio(sums, "nonlinear", "noise"),
                m_nonlinear=ratio(sums, "nonlinear"),
                m_noise=ratio(sums, "noise"),
                m_without_thinning=ratio(without, "nonlinear", "noise", "thinning"),
            )


def reference_field(study: FieldStudy, estimator: str) -> None:
    """The non-linear m goes as g^2, and is fitted as that."""
    count = SCENES[estimator]["field"]
    large, small = (
        study.bias("field", estimator, study.field, count, shear, noise_part=shear == SHEARS[1])
        for shear in SHEARS
    )
    squares = (np.array(SHEARS) / REFERENCE_SHEAR) ** 2
    weights = squares / np.array([ratio(each, "nonlinear")[1] for each in (large, small)]) ** 2
    weights /= weights @ squares
    sums = [
        at_small
        | {
            "nonlinear": at_small["response"]
            * (weights @ [each["nonlinear"] / each["response"] for each in (at_large, at_small)])
        }
        for at_large, at_small in zip(large, small, strict=True)
    ]
    study.record(
        "the reference field",
        estimator,
        m=ratio(sums, "nonlinear", "noise"),
        m_nonlinear=ratio(sums, "nonlinear"),
        m_noise=ratio(sums, "noise"),
        m_nonlinear_at_006=ratio(large, "nonlinear"),
        m_nonlinear_at_003=ratio(small, "nonlinear"),
    )


def change_in_m(changed: list[Sums], plain: list[Sums]) -> tuple[float, float]:
    """The difference on the same scenes and the same white noise."""
    m = [
        np.array([each["nonlinear"] + each["noise"] for each in sums])
        / np.mean([each["response"] for each in sums])
        for sums in (changed, plain)
    ]
    return (m[0] - m[1]).mean(), (m[0] - m[1]).std(ddof=1) / math.sqrt(len(plain))


def changes(study: FieldStudy) -> None:
    for name, options in CHANGES.items():
        count = 48 if "masked" in name else 20
        changed = study.bias("groups", PRESET, study.groups, count, **options)
        plain = study.bias("groups", PRESET, study.groups, count)
        study.record(name, PRESET, m_change=change_in_m(changed, plain))
    # Galaxies that cross the edges of the stars' masks scatter the change, which more stars beat.
    with_stars, without = (
        study.bias(f"field, {stars} stars", PRESET, partial(study.field, stars=stars), 12)
        for stars in (20, 0)
    )
    change, error = change_in_m(with_stars, without)
    study.record("2 stars a square arcmin", PRESET, m_change=(change / 10, error / 10))


def additive(study: FieldStudy, estimator: str) -> None:
    loaded = shearscore.load(estimator)
    conditions = {
        "PSF g1 = 0.05": (replace(Band(), psf=PSF(g1=0.05)), Effects()),
        "PSF g2 = 0.05": (replace(Band(), psf=PSF(g2=0.05)), Effects()),
    }
    if estimator == PRESET:
        conditions["1% of columns bad"] = (Band(), Effects(bad_columns=0.01))
    for name, (band, effects) in conditions.items():
        sums = study.scenes(
            f"{name} {loaded.origin['sha256']}",
            SCENES[estimator]["additive"],
            lambda seed: additive_sums(loaded, study.field(seed), band, effects),  # noqa: B023
        )
        study.record(name, estimator, c1=ratio(sums, "c1"), c2=ratio(sums, "c2"))


def information_of(
    study: FieldStudy, names: Sequence[str], count: int, **options: Any
) -> list[Sums]:
    ours = {name: shearscore.load(name) for name in names}
    return study.scenes(
        f"n_eff {[each.origin['sha256'] for each in ours.values()]} {options}",
        count,
        lambda seed: information_sums(study.field(seed), ours, **options),
    )


def information(study: FieldStudy) -> None:
    """The others are measured on the first few of the fields, and compared with lsst-field."""
    many, few = INFORMATION_SCENES
    main = information_of(study, [PRESET, LEARNED], many, peer="best")
    for name, figures in n_eff(main, "anacal, best").items():
        study.record("n_eff, over anacal's", name, **figures)
    in_riz = information_of(study, [LEARNED], few, **CHANGES["three bands"])
    parts = (
        [{key.replace(LEARNED, IN_RIZ): each[key] for key in each} for each in in_riz],
        information_of(study, ["lsst-i", "fpfs"], few, peer="xlens"),
        [{key: each[key] for key in each if key.startswith(LEARNED)} for each in main[:few]],
    )
    sums = [dict(ChainMap(*scene)) for scene in zip(*parts, strict=True)]
    for name, figures in n_eff(sums, LEARNED).items():
        study.record("n_eff, over lsst-field's", name, **figures)


def bias_figure(results: Results) -> Figure:
    figure, axes = new_axes(6.4, 3.6)
    shown = [name for name, row in results.items() if {"m", "m_change"} & {*row.get(PRESET, ())}]
    for shift, estimator in ((-0.12, PRESET), (0.12, LEARNED)):
        rows = [results[name].get(estimator, {}) for name in shown]
        values, errors = (
            np.array([row.get(f"m{end}", row.get(f"m_change{end}")) for row in rows], float)
            for end in ("", "_err")
        )
        places = np.arange(len(rows)) + shift
        axes.errorbar(values, places, xerr=errors, fmt="o", markersize=4, label=estimator)
    axes.set_yticks(range(len(shown)), shown)
    legend(axes)
    axes.invert_yaxis()
    axes.axvspan(-REQUIREMENT, REQUIREMENT, color=GREEN, alpha=0.15, linewidth=0)
    axes.set_xlabel("m, and below the first three its change")
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    study = FieldStudy("fields", __doc__, arguments)
    for estimator in SCENES:
        small_scenes(study, estimator)
    for estimator in (PRESET, LEARNED):
        reference_field(study, estimator)
        additive(study, estimator)
    changes(study)
    information(study)
    study.save(bias_figure(study.results), n_galaxies=len(study.population))


if __name__ == "__main__":
    main()
