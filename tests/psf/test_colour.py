"""The correction for a PSF that depends on colour."""

import galsim
import numpy as np
import pytest
import starry
from field_images import PRESET, field_image, good, noisy, observed
from support import GALAXY, MOFFAT

import shearscore

RING = [(40 + 60 * i, 40.3) for i in range(6)]
COLOUR, SHEAR = 0.5, 0.02


def ring_shear(psf, **options):
    """Of galaxies with an r - i of ``COLOUR``, under ``psf``, measured with the usual one."""
    ring = [GALAXY.rotate(30 * i * galsim.degrees).shear(g1=SHEAR) for i in range(6)]
    image = field_image((80, 380), RING, ring, lambda x, y: psf)
    bands = [observed(image * 10 ** (-0.4 * COLOUR), band="r"), observed(image, band="i")]
    return shearscore.mean_shear(good(PRESET.detect(bands, **options))).g


@pytest.mark.parametrize(
    ("psf", "slope", "component"),
    [(MOFFAT.dilate(1.01), 0.02, 0), (MOFFAT.shear(g2=0.005), [0, 0, 0.01], 1)],
)
def test_a_given_slope_removes_the_bias(psf, slope, component):
    true, wrong = ring_shear(MOFFAT)[component], ring_shear(psf)[component]
    given = {"psf_colour": "r-i", "psf_colour_slope": slope, "psf_colour_reference": 0}
    assert abs(wrong - true) > 0.01 * SHEAR
    assert abs(ring_shear(psf, **given)[component] - true) < 0.2 * abs(wrong - true)


def test_the_response_holds_that_of_the_colour():
    """A galaxy with a red core changes its measured colour under shear."""
    core = galsim.Gaussian(sigma=0.2, flux=600).shear(g1=-0.4)
    disc = galsim.Exponential(half_light_radius=0.9, flux=1500).shear(g1=0.5)

    def row(g, slope):
        blue, red = (field_image((80, 80), RING[:1], [each.shear(g1=g)]) for each in (disc, core))
        options = {
            "psf_colour": "r-i",
            "psf_colour_slope": [0, slope, 0],
            "psf_colour_reference": -0.1,
        }
        return good(PRESET.detect([observed(blue, band="r"), observed(red, band="i")], **options))[
            0
        ]

    def correction(g):
        with_it, without = row(g, 0.05), row(g, 0)
        return np.array([with_it[name] - without[name] for name in ("e1", "de1_dg1")])

    at = row(0, 0)
    colour = 2.5 * np.log10(at["flux_i"] / at["flux_r"]) + 0.1
    # The correction is the colour times a factor, whose own response is of second order.
    factor = correction(0)[0] / colour
    plus, minus = (
        2.5 * np.log10(each["flux_i"] / each["flux_r"]) for each in (row(0.01, 0), row(-0.01, 0))
    )
    assert abs(plus - minus) / 0.02 > 0.1
    assert correction(0)[1] == pytest.approx(factor * (plus - minus) / 0.02, rel=0.05)


def test_the_slope_is_fitted_to_the_stars_by_default():
    colours = np.random.default_rng(0).uniform(0, 1, len(starry.STARS))
    at = {tuple(place): each for place, each in zip(starry.STARS, colours, strict=True)}

    def psf(x, y):
        return MOFFAT.dilate(1 + 0.02 * (at[x, y] - 0.5))

    bands = [
        starry.observed(
            noisy(starry.galaxies() + starry.stars(psf, fluxes=fluxes), seed),
            starry.picture(),
            band=name,
        )
        for seed, (name, fluxes) in enumerate(
            [("r", starry.STAR_FLUXES * 10 ** (-0.4 * colours)), ("i", starry.STAR_FLUXES)]
        )
    ]
    catalog, doubts = starry.doubts_of(PRESET.detect, bands)
    assert catalog.meta["psf_colour"] == "r-i" and not doubts
    assert catalog.meta["psf_colour_slope"] == pytest.approx(0.02, abs=2e-3)
    assert catalog.meta["psf_colour_reference"] == pytest.approx(0.5, abs=0.06)
    assert "psf_colour" not in PRESET.detect(bands, psf_colour="none").meta


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"psf_colour": "g-r"}, "the bands are 'r', 'i'"),
        ({"psf_colour_slope": 0.02}, "add --psf-colour"),
        ({"psf_colour": "r-i", "psf_colour_slope": 2}, "psf_colour_slope is 2"),
        ({"psf_colour": "r-i", "psf_colour_slope": 0.02}, "give --psf-colour-reference"),
        ({"psf_colour": "r-i"}, "fewer than 12 stars"),
    ],
)
def test_a_request_that_cannot_be_met_says_why(options, message):
    with pytest.raises(ValueError, match=message):
        ring_shear(MOFFAT, **options)
