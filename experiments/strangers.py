"""The bias of the shipped estimators on objects unlike any that they were trained on.

Training has Sersic profiles, alone, in pairs and with knots. The other families here are held out.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import galsim
import numpy as np
from scene_study import LEARNED, SceneStudy, with_errors_of

import shearscore
from shearscore.evaluate.exposure import REFERENCE, ExposedScene, detect, white_fields
from shearscore.evaluate.ring import Ring
from shearscore.simulate.pictured import clumpy, pictured, read_hst
from shearscore.simulate.placement import Blending
from shearscore.simulate.population import Population

COUNT, PAIRS, SCENES = 300, 600, 4
KNOTS, HST = "30% of the flux in 8 knots", "real HST galaxies"
Uniform = Callable[[float, float], float]


def spergel(uniform: Uniform) -> galsim.GSObject:
    profile = galsim.Spergel(uniform(-0.6, 1.5), half_light_radius=uniform(0.2, 0.8))
    return profile.shear(q=uniform(0.3, 1), beta=0 * galsim.radians)


def inclined_disc(uniform: Uniform) -> galsim.GSObject:
    inclination = np.arccos(uniform(0, 1)) * galsim.radians
    return galsim.InclinedExponential(inclination, half_light_radius=uniform(0.3, 1.0))


def ring(uniform: Uniform) -> galsim.GSObject:
    width = uniform(0.25, 0.5)
    hole = galsim.Gaussian(sigma=0.7 * width, flux=-0.49)  # which leaves no light at the centre
    return (galsim.Gaussian(sigma=width) + hole).shear(q=uniform(0.4, 1), beta=0 * galsim.radians)


def bar(uniform: Uniform) -> galsim.GSObject:
    return galsim.Box(uniform(0.6, 1.6), uniform(0.3, 0.8))


HELD_OUT = {
    "Spergel profiles": spergel,
    "inclined discs": inclined_disc,
    "rings": ring,
    "bars": bar,
}


def families(study: SceneStudy) -> dict[str, Population]:
    rng, test = np.random.default_rng(0), study.split.test
    some = test.take(np.flatnonzero((test.magnitude > 23) & (test.magnitude < 24))[:COUNT])
    ones, count = np.ones((len(some), 2)), len(some)
    discs = replace(
        some,
        magnitude=np.full(count, 17.5),
        share=ones * [1, 0],
        radius=ones * rng.uniform(0.35, 0.7, (count, 1)),
        sersic_index=ones,
        axis_ratio=ones * rng.uniform(0.4, 1, (count, 1)),
    )
    found = {
        "i = 23 to 24, made 100 times brighter": replace(some, magnitude=some.magnitude - 5),
        "exponentials at 17.5": discs,
        "round exponentials at 17.5": replace(discs, axis_ratio=ones),
        KNOTS: clumpy(replace(some, magnitude=some.magnitude - 1), 0.3, 8),
    }
    any_brightness = replace(some, magnitude=rng.uniform(19, 24, count))
    for name, make in HELD_OUT.items():
        pictures = [partial(_seeded, make, seed) for seed in range(count)]
        found[f"{name}, i = 19 to 24"] = pictured(any_brightness, pictures)
    if study.given.hst:
        found[HST] = read_hst(study.given.hst, 24.5)
    return found


def _seeded(make: Callable[[Uniform], galsim.GSObject], seed: int) -> galsim.GSObject:
    return make(np.random.default_rng(seed).uniform)


def on_fields(study: SceneStudy, name: str, population: Population) -> None:
    ring, estimator = Ring(), study.estimators[LEARNED]
    scenes = study.scenes(
        name, SCENES, lambda seed: ring.sums(estimator, study.stamps(seed, population))
    )
    figures = with_errors_of(ring.figures(scenes))
    study.record(name, LEARNED, m_exact=figures["m_exact"], m_nonlinear=figures["m_nonlinear"])


def star_responses(study: SceneStudy) -> dict[str, tuple[float, float]]:
    """The mean response that stars of magnitude 19 to 21 claim, and its error. The truth is 0."""
    some, survey = study.split.test.take(np.arange(COUNT)), study.simulator.survey
    stars = replace(some, magnitude=np.linspace(19, 21, COUNT), share=0 * some.share)
    stamps = replace(study.simulator, population=stars).observed(range(2 * COUNT), (0, 0))
    options: dict[str, Any] = {
        "pixel_scale": survey.pixel_scale,
        "noise_sigma": survey.noise_counts,
    }
    scene = study.stamps(0, stars)
    observations = ExposedScene.of(scene, REFERENCE).observations(*white_fields(0, 1, scene.shape))
    detected = detect(study.estimators[LEARNED], observations, 0)
    catalogs = {
        "fpfs": shearscore.load("fpfs").measure(stamps, survey.psf_image, **options),
        "lsst-i": study.shipped().measure(stamps, survey.psf_image, **options),
        "lsst-field": detected[detected["snr"] > 100],
    }
    responses = {name: (each["de1_dg1"] + each["de2_dg2"]) / 2 for name, each in catalogs.items()}
    return {name: (r.mean(), r.std() / len(r) ** 0.5) for name, r in responses.items()}


def main(arguments: Sequence[str] | None = None) -> None:
    study = SceneStudy("strangers", __doc__, arguments, hst="a galsim.RealGalaxyCatalog")
    estimators = {"fpfs": shearscore.load("fpfs"), "lsst-i": study.shipped()}
    for name, population in families(study).items():
        study.assess(name, estimators, replace(study.simulator, population=population), PAIRS)
        on_fields(study, name, population)
    for flux in (0.3, 1.0):
        blended = replace(study.simulator, blending=Blending(1, (1, 1), (flux, flux)))
        study.assess(f'a neighbour at 1", {flux:g} x the flux', estimators, blended, 1_500)
    stars = star_responses(study)
    print(f"the response of stars: {stars}")
    study.save(study.bias_figure("m_nonlinear"), star_response=stars)


if __name__ == "__main__":
    main()
