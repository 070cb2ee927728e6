"""The stars' check of a PSF, and the responses that turn its errors into a bias."""

import galsim
import numpy as np
import pytest
import starry
from field_images import SIGMA, distances, field_image, good, nearest, noisy, observed
from starry import STARS, detected, doubts_of, picture, sky
from support import GALAXY, MOFFAT, draw, without_draw

import shearscore
from shearscore.errors import InputWarning

PLACES = [(40.3, 45.1), (95.6, 50.7)]
RING = field_image(
    (80, 380),
    [(40 + 60 * i, 40.3) for i in range(6)],
    [GALAXY.rotate(30 * i * galsim.degrees).shear(g1=0.02) for i in range(6)],
)


def blurred(q1=0.0, q2=0.0):
    """The PSF, under a Gaussian whose second moments are 0.01 + q1 and 0.01 - q1, and q2."""
    stretch = np.linalg.cholesky([[0.01 + q1, q2], [q2, 0.01 - q1]])
    return galsim.Convolve(MOFFAT, galsim.Gaussian(sigma=1).transform(*stretch.ravel()).withFlux(1))


@pytest.mark.parametrize(
    ("name", "sigma"), [("fpfs-field", 0), ("lsst-field", 0), ("lsst-field", 1.2)]
)
@pytest.mark.parametrize("along", ["q1", "q2"])
def test_the_response_to_the_psf_is_the_finite_difference(name, sigma, along):
    image, step = field_image((96, 136), PLACES, psf=lambda x, y: blurred()), 5e-4
    at, plus, minus = (
        nearest(
            without_draw(name).detect(
                observed(image, picture(blurred(**{along: q})), noise_sigma=sigma)
            ),
            PLACES,
        )
        for q in (0, step, -step)
    )
    for e in ("e1", "e2"):
        scale = max(abs(at[each]).max() for each in ("de1_dq1", "de2_dq2"))
        np.testing.assert_allclose(
            at[f"d{e}_d{along}"], (plus[e] - minus[e]) / (2 * step), atol=0.02 * scale
        )


def test_stamps_have_it_too():
    stamp, step = draw(GALAXY, blurred())[None], 5e-4
    at, plus, minus = (
        shearscore.load("lsst-i").measure(
            stamp, picture(blurred(q1=q)), pixel_scale=0.2, noise_sigma=0
        )[0]
        for q in (0, step, -step)
    )
    assert at["de1_dq1"] == pytest.approx((plus["e1"] - minus["e1"]) / (2 * step), rel=0.02)


def test_that_response_turns_with_the_sky():
    def measured(turn):
        wcs = galsim.TanWCS(
            galsim.AffineTransform(*(0.2 * np.array(turn)), origin=galsim.PositionD(48, 48)),
            galsim.CelestialCoord(10 * galsim.degrees, 5 * galsim.degrees),
        )
        local = wcs.local(galsim.PositionD(48, 48))
        image = field_image((96, 96), [(47, 47)], [GALAXY], wcs=local)
        return good(starry.PRESET.detect(observed(image, wcs=wcs)))[0]

    cos, sin = np.cos(0.5), np.sin(0.5)
    straight, turned = measured([1, 0, 0, 1]), measured([-cos, sin, sin, cos])
    for name in ("de1_dq1", "de1_dq2", "de2_dq1", "de2_dq2"):
        assert turned[name] == pytest.approx(straight[name], abs=2e-3 * abs(straight["de1_dq1"]))


def test_a_right_psf_raises_no_doubt_and_its_stars_are_marked():
    catalog, doubts = doubts_of(detected, sky(), picture())
    assert not doubts and catalog.meta["psf_from"] == "given"
    for name in ("m", "c1", "c2"):
        assert abs(catalog.meta[f"psf_{name}"]) < 3 * catalog.meta[f"psf_{name}_err"] < 4e-3
    assert distances(catalog[catalog["is_star"]], STARS).min(1).max() < 0.5
    assert catalog["is_psf_star"].sum() == catalog.meta["n_stars"] > 0.9 * len(STARS)


@pytest.mark.parametrize(
    ("wrong", "bias"),
    [
        (MOFFAT.dilate(1.005), "m"),
        (MOFFAT.dilate(0.995), "m"),
        (MOFFAT.shear(g1=0.003), "c1"),
        (MOFFAT.shear(g2=-0.003), "c2"),
    ],
)
def test_a_wrong_psf_is_doubted_with_the_bias_that_it_gives(wrong, bias):
    catalog, (doubt,) = doubts_of(detected, sky(), picture(wrong))
    assert f"gives {bias} = " in doubt and "--psf stars" in doubt
    assert shearscore.mean_shear(catalog).doubts == [doubt]

    def measured(psf):
        """Of a ring of galaxies with g1 = 0.02, with its own beta."""
        rows = good(starry.PRESET.detect(observed(RING, picture(psf))))
        return shearscore.mean_shear(rows).g, -rows["de1_dq1"].sum() / rows["de1_dg1"].sum()

    (true, beta), (g, _) = measured(MOFFAT), measured(wrong)
    found = {"m": g[0] / true[0] - 1, "c1": g[0] - true[0], "c2": g[1] - true[1]}[bias]
    implied = catalog.meta[f"psf_{bias}"] * beta / catalog.meta["psf_beta"]
    assert implied == pytest.approx(found, rel=0.25)


def test_one_psf_for_an_image_with_a_step_is_doubted():
    _, doubts = doubts_of(
        detected, sky(starry.stepped), picture(MOFFAT.dilate(1.05).shear(g2=0.025))
    )
    assert any("does not follow its stars over the image" in each for each in doubts)


def test_without_stars_a_note_says_that_the_psf_is_unchecked():
    with pytest.warns(InputWarning, match="is unchecked"):
        catalog = detected(noisy(starry.galaxies()), picture())
    assert catalog.meta["n_stars"] == 0 and "psf_m" not in catalog.meta


def test_the_check_has_a_switch():
    catalog, doubts = doubts_of(detected, sky(), picture(MOFFAT.dilate(1.01)), stars=False)
    assert not doubts and not catalog["is_star"].any()


@pytest.mark.parametrize(
    ("psf", "words"),
    [
        (picture(side=15), "is cut off at 15 pixels"),
        (picture(side=17), "is cut off at 17 pixels"),
        (noisy(picture(side=49), sigma=3e-3 * picture().max()), "is noisy"),
        (picture(side=49), None),
    ],
)
def test_a_picture_that_is_cut_off_or_noisy_is_doubted(psf, words):
    _, doubts = doubts_of(detected, noisy(starry.galaxies(), sigma=SIGMA), psf)
    assert any(words in each for each in doubts) if words else not doubts
