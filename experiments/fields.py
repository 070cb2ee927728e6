"""n_eff of `detect` on the reference field, beside anacal's, and its additive bias."""

from collections import ChainMap
from collections.abc import Sequence
from functools import partial
from typing import Any

from field_noise import information_sums, n_eff
from scene_study import LEARNED, ON_FIELDS, PRESET, SceneStudy, Sums, with_errors_of

from shearscore.evaluate.exposure import SimulatedBand
from shearscore.evaluate.ring import noise_sums
from shearscore.evaluate.sums import NoiseSums, noise_figures
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.observe import Effects
from shearscore.simulate.survey import PSF

IN_RIZ = "lsst-field in r, i and z"
INFORMATION_SCENES, ADDITIVE_SCENES = (30, 6), 16
ADDITIVE = {
    "PSF g1 = 0.05": SimulatedBand(Band(psf=PSF(g1=0.05))),
    "PSF g2 = 0.05": SimulatedBand(Band(psf=PSF(g2=0.05))),
    "1% of columns bad": SimulatedBand(effects=Effects(bad_columns=0.01)),
}


def additive_sums(study: SceneStudy, name: str, band: SimulatedBand, seed: int) -> NoiseSums:
    return noise_sums(study.estimators[name], study.field(seed), [band], fast=True)


def additive(study: SceneStudy) -> None:
    for condition, band in ADDITIVE.items():
        for name in ON_FIELDS:
            work = partial(additive_sums, study, name, band)
            scenes = study.scenes(f"{condition} {name}", ADDITIVE_SCENES, work)
            figures = with_errors_of(noise_figures(scenes))
            study.record(condition, name, c1=figures["c1"], c2=figures["c2"])


def information_of(
    study: SceneStudy, names: Sequence[str], count: int, **options: Any
) -> list[Sums]:
    ours = {name: study.estimators[name] for name in names}
    return study.scenes(
        f"n_eff {names} {options}",
        count,
        lambda seed: information_sums(study.field(seed), ours, **options),
    )


def information(study: SceneStudy) -> None:
    """The others are measured on the first few of the fields, and compared with lsst-field."""
    many, few = INFORMATION_SCENES
    main = information_of(study, [PRESET, LEARNED], many, peer="best")
    for name, figures in n_eff(main, "anacal, best").items():
        study.record("n_eff, over anacal's", name, **figures)
    in_riz = information_of(study, [LEARNED], few, bands=[Band.lsst(name) for name in "irz"])
    parts = (
        [{key.replace(LEARNED, IN_RIZ): each[key] for key in each} for each in in_riz],
        information_of(study, ["lsst-i", "fpfs"], few, peer="xlens"),
        [{key: each[key] for key in each if key.startswith(LEARNED)} for each in main[:few]],
    )
    sums = [dict(ChainMap(*scene)) for scene in zip(*parts, strict=True)]
    for name, figures in n_eff(sums, LEARNED).items():
        study.record("n_eff, over lsst-field's", name, **figures)


def main(arguments: Sequence[str] | None = None) -> None:
    study = SceneStudy("fields", __doc__, arguments)
    additive(study)
    information(study)
    study.save(None, n_galaxies=len(study.population))


if __name__ == "__main__":
    main()
