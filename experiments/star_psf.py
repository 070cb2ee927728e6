"""The bias from a PSF that is fitted to the stars, against the true PSF on the same pixels.

It also finds which wrong PSFs raise a doubt, what Piff makes of the same stars, and how much is
left of the bias from a PSF that depends on colour. Two processes that are given one folder share
the scenes between them.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table
from differences import SHEAR, at_both_shears, compare, detect, mean, means, part, rms
from numpy.typing import NDArray
from piff_peer import piff_psf
from scene_study import SceneStudy
from scipy.spatial import KDTree

import shearscore
from shearscore.errors import unremarked
from shearscore.observations.inspection import inspect
from shearscore.psf.check import psf_doubts
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.observe import Effects, Field, observe
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import Scene, field_scene
from shearscore.simulate.survey import PSF

IMAGES, PIFF_IMAGES, COLOUR_IMAGES = 20, 10, 4
SIDE, SMALL_SIDE = 3000, 384
"""100 square arcmin."""
PROFILES = (PSF(), PSF(beta=3.5), PSF(profile="kolmogorov"))
"""They are taken in turn."""
VARIATION = 0.075
"""From corner to corner, the FWHM changes by 15% and each component of the ellipticity by 0.05."""
KINDS = {"single stars": (0.0, 0.0), "bright stars 1% fatter, a fifth binaries": (0.01, 0.2)}
WRONG = {
    "right": (0.0, 0.0),
    "0.5% too large": (0.005, 0.0),
    "0.5% too small": (-0.005, 0.0),
    "0.25% too large": (0.0025, 0.0),
    "off by 0.003 in g": (0.0, 0.003),
    "off by 0.0015 in g": (0.0, 0.0015),
}
COLOUR_SLOPE, COLOUR_SIDE, COLOUR_STARS = 0.02, 1792, 4.0
"""The galaxies' r - i spans about half a magnitude, so their PSFs differ by 1%."""


def field_of(
    study: SceneStudy,
    seed: int,
    g: tuple[float, float],
    band: Band,
    side: int,
    stars: float,
    binaries: float = 0.0,
) -> Field:
    """The galaxies are drawn once, and kept for each kind of star.

    Each source is sheared about its own centre. Random places are as random after a shear, and a
    star that kept neither its noise nor its neighbours would add its c / g to the scatter of m.
    """
    shape, more = (SMALL_SIDE if study.small else side,) * 2, 30 if study.small else 1

    def scene(**options: Any) -> Scene:
        whole = field_scene(study.population, shape, seed, max_shear=SHEAR, **options)
        return replace(whole, pivot=whole.pivot + whole.offset, offset=0 * whole.offset)

    of_galaxies = Rendering(scene(), *g, replace(band, brighter_fatter=0.0))
    rendering = Rendering(scene(stars=more * stars, binaries=binaries, density=0), *g, band)
    vars(rendering)["image"] = rendering.image + study.drawn(f"galaxies {side}", of_galaxies).image
    return observe(rendering, 0, Effects(photon_noise=True))


def band_of(seed: int, fatter: float = 0.0) -> Band:
    psf = replace(PROFILES[seed % len(PROFILES)], g1=0.02, g2=-0.01)
    return Band(psf=psf, psf_variation=VARIATION, brighter_fatter=fatter)


def with_psf(field: Field, psf: Any, seed: int, **options: Any) -> Table:
    return detect(field.observation(psf=psf, **options), seed)


def fitted(study: SceneStudy, kind: str, seed: int) -> dict[str, Any]:
    fatter, binaries = KINDS[kind]

    def measure(g: tuple[float, float]) -> dict[str, Table]:
        field = field_of(study, seed, g, band_of(seed, fatter), SIDE, 1.0, binaries)
        true = with_psf(field, field.psf, seed, find_defects=False, stars=False)
        return {"true": true, "ours": with_psf(field, None, seed)}

    found = at_both_shears(seed, measure)
    meta = found["ours"][0].meta
    stated = {
        "m_stated": meta["psf_m_err"],
        "c_stated": meta["psf_c1_err"],
        "stars": meta["n_stars"],
    }
    return compare(seed, found["ours"], found["true"]) | stated


def by_piff(study: SceneStudy, seed: int) -> dict[str, Any]:
    """On the stars that ``fit_psf`` chose."""

    def measure(g: tuple[float, float]) -> dict[str, Table]:
        field = field_of(study, seed, g, band_of(seed), SIDE, 1.0)
        ours = shearscore.fit_psf(field.observation())
        stars = ours.stars[ours.stars["weight"] > 0.5]
        psfs = {"true": field.psf, "ours": ours, "Piff": piff_psf(field, stars)}
        plain = {"find_defects": False, "stars": False}
        return {name: with_psf(field, psf, seed, **plain) for name, psf in psfs.items()}

    found = at_both_shears(seed, measure)
    true = found.pop("true")
    return {name: compare(seed, each, true) for name, each in found.items()}


def doubted(study: SceneStudy, seed: int) -> dict[str, float]:
    """Whether the stars raise a doubt of each wrong model."""
    band, found = band_of(seed), {}
    field = field_of(study, seed, (0.0, SHEAR) if seed % 2 else (SHEAR, 0.0), band, SIDE, 1.0)
    for name, (size, g) in WRONG.items():
        psf = replace(band.psf, fwhm=band.psf.fwhm * (1 + size), g1=band.psf.g1 + g)
        scene = field_scene(study.population, (len(field.image),) * 2, seed, density=0)
        model = Rendering(scene, band=replace(band, psf=psf)).psf.given
        check = inspect(field.observation(psf=model, find_defects=False)).check
        found[name] = float(bool(check and [*psf_doubts([(1.0, check)], check.usual_beta, np.inf)]))
    return found


def by_colour(study: SceneStudy, seed: int) -> dict[str, Any]:
    """For the red galaxies less the blue ones, against fields whose PSF has no slope."""

    def measure(g: tuple[float, float]) -> dict[str, Table]:
        plain, sloped = (
            [
                field_of(
                    study,
                    seed,
                    g,
                    replace(Band.lsst(name), psf_colour_slope=slope),
                    COLOUR_SIDE,
                    COLOUR_STARS,
                ).observation(find_defects=False)
                for name in "ri"
            ]
            for slope in (0.0, COLOUR_SLOPE)
        )
        given = {"psf_colour": "r-i", "psf_colour_slope": COLOUR_SLOPE, "psf_colour_reference": 0.5}
        return {
            "true": detect(plain, seed, psf_colour="none"),
            "uncorrected": detect(sloped, seed, psf_colour="none"),
            "a given slope": detect(sloped, seed, **given),
            "a fitted slope": detect(sloped, seed, psf_colour="r-i"),
        }

    def half(catalogs: list[Table], red: bool) -> list[Table]:
        """By the colour in the image without a slope, so that each way has the same galaxies."""
        return [
            each[_is_red(each, true) == red]
            for each, true in zip(catalogs, found["true"], strict=True)
        ]

    found = at_both_shears(seed, measure)
    results = {}
    for name in found.keys() - {"true"}:
        red, blue = (
            compare(seed, half(found[name], each), half(found["true"], each))
            for each in (True, False)
        )
        results[name] = {"m_red": red["m"], "m_blue": blue["m"], "m": red["m"] - blue["m"]}
    return results


def _is_red(catalog: Table, true: Table) -> NDArray:
    true = true[true["flags"] == 0]
    row = KDTree(np.column_stack([true["x"], true["y"]])).query(
        np.column_stack([catalog["x"], catalog["y"]])
    )[1]
    return np.asarray(true["flux_i"] > 10 ** (0.4 * 0.5) * true["flux_r"])[row]


def record_fit(
    study: SceneStudy, condition: str, name: str, scenes: Sequence[Any], *more: str
) -> None:
    figures = {"m_rms": rms(scenes, "m"), "c_rms": rms(scenes, "c1", "c2")}
    study.record(condition, name, **figures, **means(scenes, "m", *more))


def main(arguments: Sequence[str] | None = None) -> None:
    study = SceneStudy("star_psf", __doc__, arguments)
    with unremarked():
        for kind in KINDS:
            scenes = study.scenes(kind, IMAGES, partial(fitted, study, kind))
            record_fit(study, "fitted", kind, scenes, "m_stated", "c_stated", "stars", "doubted")
        scenes = study.scenes("doubts", IMAGES, partial(doubted, study))
        for name in WRONG:
            study.record("wrong models", name, doubted=mean(scenes, name))
        scenes = study.scenes("colour", COLOUR_IMAGES, partial(by_colour, study))
        for name in ("uncorrected", "a given slope", "a fitted slope"):
            study.record("colour", name, **means(part(scenes, name), "m", "m_red", "m_blue"))
        scenes = study.scenes("piff", PIFF_IMAGES, partial(by_piff, study))
        for name in ("ours", "Piff"):
            record_fit(study, "the same stars", name, part(scenes, name))
    study.save(None)


if __name__ == "__main__":
    main()
