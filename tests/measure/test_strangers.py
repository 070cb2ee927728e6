"""The shipped estimators on objects unlike their galaxies, drawn by GalSim.

Each is a ring at +g and -g. It has no noise, but is measured as if it had that of LSST Y10.
"""

import galsim
import numpy as np
import pytest
from released_inputs import FORMAT_1
from support import draw, within_reach, without_draw

import shearscore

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


def catalogue(name, profile, magnitude, g1=0.0):
    flux = 10 ** (0.4 * (30 - magnitude))
    turned = (profile.withFlux(flux).rotate(22.5 * n * galsim.degrees) for n in range(8))
    stamps = [draw(e.shear(g1=g1), offset=tuple(o)) for e, o in zip(turned, OFFSETS, strict=True)]
    estimator = without_draw(name)
    if name != "lsst-field":
        return estimator.measure(stamps, draw(), pixel_scale=0.2, noise_sigma=SIGMA)
    field = np.hstack(stamps) + 1e-6
    found = estimator.detect(
        shearscore.Observation(field, draw(), pixel_scale=0.2, noise_sigma=SIGMA)
    )
    return found[found["snr"] > 20]


@pytest.mark.parametrize("name", ["lsst-i", "lsst-field"])
@pytest.mark.parametrize("stranger", STRANGERS)
@pytest.mark.parametrize("magnitude", [18, 23])
def test_the_exact_shear_of_a_stranger_meets_the_requirement(name, stranger, magnitude):
    both = [catalogue(name, STRANGERS[stranger], magnitude, g1) for g1 in (SHEAR, -SHEAR)]
    assert within_reach(both[0]) == (magnitude == 23)
    plus, minus = (shearscore.mean_shear(each, exact=True).g[0] for each in both)
    assert abs((plus - minus) / (2 * SHEAR) - 1) < 3e-4


def plain_bias(name, stranger, magnitude):
    both = (catalogue(name, STRANGERS[stranger], magnitude, g1) for g1 in (SHEAR, -SHEAR))
    plus, minus = (shearscore.mean_shear(each).g[0] for each in both)
    return (plus - minus) / (2 * SHEAR) - 1


@pytest.mark.parametrize("name", ["lsst-i", "lsst-field"])
@pytest.mark.parametrize("stranger", [each for each in STRANGERS if each != "a ring"])
def test_so_does_the_plain_ratio_on_a_bright_one(name, stranger):
    assert abs(plain_bias(name, stranger, 18)) < 2e-3


def test_the_plain_ratio_fails_on_rings_as_the_model_card_says():
    assert abs(plain_bias("lsst-i", "a ring", 18)) < 2e-3
    cases = (("lsst-field", 18), ("lsst-field", 23), ("lsst-i", 23))
    found = [plain_bias(name, "a ring", magnitude) for name, magnitude in cases]
    assert found == pytest.approx([0.004, 0.09, -0.015], rel=0.1)


def claimed_response(name, magnitude):
    stars = catalogue(name, galsim.DeltaFunction(), magnitude)
    assert len(stars) == 8
    return abs(np.mean(stars["de1_dg1"] + stars["de2_dg2"])) / 2


@pytest.mark.parametrize("name", ["lsst-i", "lsst-field"])
@pytest.mark.parametrize("magnitude", [19, 21, 23])
def test_a_star_claims_no_response(name, magnitude):
    assert claimed_response(name, magnitude) < 3e-3


def test_it_does_under_a_sharp_cut():
    assert claimed_response(FORMAT_1 / "lsst-i.pt", 20) > 0.02
