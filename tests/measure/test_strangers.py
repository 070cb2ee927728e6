"""The shipped estimators on bright objects unlike their galaxies, drawn by GalSim.

Each is a ring at +g and -g. It has no noise, but is measured as if it had that of LSST Y10.
"""

from dataclasses import dataclass

import galsim
import numpy as np
import pytest
from released_inputs import FORMAT_1
from support import draw

import shearscore
from shearscore.noise.correction import NoiseCorrection

SHEAR, SIGMA = 0.02, 0.594
DISC = galsim.Exponential(half_light_radius=0.45)
STRANGERS = {
    "a round exponential": DISC,
    "a compact exponential": DISC.dilate(0.8).shear(g1=0.2),
    "a Spergel profile": galsim.Spergel(-0.5, half_light_radius=0.4).shear(g1=0.15),
    "an inclined disc": galsim.InclinedExponential(70 * galsim.degrees, half_light_radius=0.6),
    "a bar": galsim.Box(1.2, 0.5),
    "a ring": galsim.Gaussian(sigma=0.4) - galsim.Gaussian(sigma=0.28, flux=0.49),
}
OFFSETS = np.random.default_rng(0).uniform(-0.5, 0.5, (8, 2))


@dataclass(frozen=True)
class NoDraw(NoiseCorrection):
    def sides(self, data, draw):
        return [(data, data)]


def catalogue(name, profile, magnitude, g1=0.0):
    flux = 10 ** (0.4 * (30 - magnitude))
    turned = (profile.withFlux(flux).rotate(22.5 * n * galsim.degrees) for n in range(8))
    stamps = [draw(e.shear(g1=g1), offset=tuple(o)) for e, o in zip(turned, OFFSETS, strict=True)]
    estimator = shearscore.load(name)
    estimator.correction = NoDraw(0.2, both_sides=False)
    if name != "lsst-field":
        return estimator.measure(stamps, draw(), pixel_scale=0.2, noise_sigma=SIGMA)
    field = np.hstack(stamps) + 1e-6
    found = estimator.detect(
        shearscore.Observation(field, draw(), pixel_scale=0.2, noise_sigma=SIGMA)
    )
    return found[found["snr"] > 50]


@pytest.mark.parametrize("name", ["lsst-i", "lsst-field"])
@pytest.mark.parametrize("stranger", STRANGERS)
def test_a_bright_stranger_meets_the_requirement(name, stranger):
    plus, minus = (catalogue(name, STRANGERS[stranger], 18, g1) for g1 in (SHEAR, -SHEAR))
    true = (plus["e1"].sum() - minus["e1"].sum()) / (2 * SHEAR)
    stated = (plus["de1_dg1"].sum() + minus["de1_dg1"].sum()) / 2
    # A ring's peaks lie on a ridge, where the gate itself bends. The model card states that limit.
    assert abs(true / stated - 1) < (5e-3 if (name, stranger) == ("lsst-field", "a ring") else 2e-3)


def claimed_response(name, magnitude):
    stars = catalogue(name, galsim.DeltaFunction(), magnitude)
    assert len(stars) == 8
    return abs(np.mean(stars["de1_dg1"] + stars["de2_dg2"])) / 2


@pytest.mark.parametrize("name", ["lsst-i", "lsst-field"])
@pytest.mark.parametrize("magnitude", [19, 21])
def test_a_star_claims_no_response(name, magnitude):
    assert claimed_response(name, magnitude) < 3e-3


def test_it_does_under_a_sharp_cut():
    assert claimed_response(FORMAT_1 / "lsst-i.pt", 20) > 0.02
