"""What is left of each defect after the search, and what the search does to clean fields.

Two processes that are given one folder share the scenes between them.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from astropy.table import Table
from differences import at_both_shears, compare, detect, means, part
from scene_study import SceneStudy

from shearscore.errors import unremarked
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.observe import Effects, Field, observe
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.survey import PSF

SCENES, CLEAN_SCENES, STARS = 8, 4, 2.0
PIXELS = 900**2
"""Of the reference field, on which the defects are counted."""
HOT, RAYS, COLUMN = 20 / PIXELS, 200 / PIXELS, 1 / 900
DEFECTS = {
    "20 hot pixels of 340 sigma": Effects(hot_pixels=HOT, defect_height=340),
    "20 cold pixels of 340 sigma": Effects(hot_pixels=HOT, defect_height=-340),
    "200 hot pixels of 10 sigma": Effects(hot_pixels=10 * HOT, defect_height=10),
    "30 cosmic rays of 17 to 500 sigma": Effects(cosmic_rays=RAYS),
    "30 cosmic rays of 6 sigma": Effects(cosmic_rays=RAYS, defect_height=6),
    "a column 30 sigma high": Effects(bad_columns=COLUMN, defect_height=30),
    "a column 1 sigma low": Effects(bad_columns=COLUMN, defect_height=-1),
    "a trail of 3 sigma": Effects(trails=1),
    "a trail of 0.5 sigma": Effects(trails=1, defect_height=0.5),
    "a dark trail of 30 sigma": Effects(trails=1, defect_height=-30),
    "a variance of 1e15 on 9 pixels": Effects(wild_variance=1),
    "the sky 0.9 sigma high": Effects(sky=0.9),
    "the sky 0.3 sigma low": Effects(sky=-0.3),
    "diffuse light of 1 sigma": Effects(diffuse_light=1),
    "saturated stars with bleeds": Effects(bleeds=True, saturation=2000),
}
CLEAN = {
    "the reference field": Band(),
    **{
        f'{fwhm}" seeing, noise {noise:g}': Band(
            psf=PSF(fwhm=fwhm, g1=0.05, g2=0.05), noise_sigma=0.2 * noise
        )
        for fwhm in (0.45, 1.4)
        for noise in (0.7, 25)
    },
}
"""With the corners of the trained range. The noise is that of a square arcsec."""


def measured(field: Field, seed: int, **options: Any) -> Table:
    with unremarked():
        return detect(field.observation(**options), seed)


def rendered(
    study: SceneStudy, seed: int, g: tuple[float, float], stars: float, band: Band
) -> Rendering:
    return study.drawn(f"{stars} stars", Rendering(study.field(seed, stars=stars), *g, band))


def with_defect(study: SceneStudy, effects: Effects, seed: int) -> dict[str, Any]:
    """Against the same field with its true mask, or without the defect if that has no mask."""
    known = replace(effects, sky=0, diffuse_light=0, wild_variance=0)

    def measure(g: tuple[float, float]) -> dict[str, Table]:
        rendering = rendered(study, seed, g, STARS * effects.bleeds, Band())
        dirty = observe(rendering, 0, replace(effects, masked=False))
        found = {
            "true": measured(observe(rendering, 0, known), seed, find_defects=False, stars=False),
            "searched": measured(dirty, seed),
        }
        if seed < 2:
            found["unsearched"] = measured(dirty, seed, find_defects=False, saturation=None)
        return found

    found = at_both_shears(seed, measure)
    true = found.pop("true")
    return {name: compare(seed, each, true) for name, each in found.items()}


def clean(study: SceneStudy, band: Band, seed: int) -> dict[str, Any]:
    def measure(g: tuple[float, float]) -> dict[str, Table]:
        field = observe(rendered(study, seed, g, STARS, band), 0, Effects(photon_noise=True))
        return {"on": measured(field, seed), "off": measured(field, seed, find_defects=False)}

    found = at_both_shears(seed, measure)
    touched = sum(each.meta["n_defects"] > 0 for each in found["on"]) / 2
    return compare(seed, found["on"], found["off"]) | {"touched": touched}


def main(arguments: Sequence[str] | None = None) -> None:
    study = SceneStudy("defects", __doc__, arguments)
    for name, effects in DEFECTS.items():
        scenes = study.scenes(name, SCENES, partial(with_defect, study, effects))
        for way in ("searched", "unsearched"):
            study.record(
                name, way, **means(part(scenes, way), "m", "c1", "c2", "n_eff_loss", "doubted")
            )
    for name, band in CLEAN.items():
        scenes = study.scenes(name, CLEAN_SCENES, partial(clean, study, band))
        study.record(name, "clean", **means(scenes, "m", "c1", "c2", "touched", "doubted"))
    study.save(None)


if __name__ == "__main__":
    main()
