"""The search for defects that no mask lists."""

import galsim
import numpy as np
import pytest
import starry
from astropy.table import Table
from field_images import SIGMA, field_image, noisy
from starry import SIDE, STARS, detected, doubts_of, observed, picture, sky
from support import MOFFAT

import shearscore
from shearscore.clean.defects import Defect
from shearscore.clean.trails import radon
from shearscore.errors import InputWarning
from shearscore.observations.inspection import inspect

Y, X = np.indices((SIDE, SIDE))
BETWEEN = np.mgrid[75:550:100, 75:550:100].reshape(2, -1)
"""Rows and columns that lie between the sources."""


def found(image, psf=None, **options):
    defects = inspect(observed(image, picture() if psf is None else psf, **options)).defects
    return defects.within((slice(0, SIDE), slice(0, SIDE)))


def points():
    return np.isin(Y * SIDE + X, BETWEEN[0] * SIDE + BETWEEN[1])


def rays():
    image = np.zeros((SIDE, SIDE), bool)
    for i, (y, x) in enumerate(BETWEEN.T):
        along = np.arange(3 + i % 13)
        image[
            (y + along * np.sin(i)).round().astype(int), (x + along * np.cos(i)).round().astype(int)
        ] = 1
    return image


def trail(angle=0.4):
    return np.exp(-0.5 * (((Y - 320) * np.cos(angle) - (X - 300) * np.sin(angle)) / 2) ** 2)


@pytest.mark.parametrize(
    ("shape", "height", "kind"),
    [
        (points(), 340, Defect.CR),
        (points(), -340, Defect.CR),
        (points(), 10, Defect.CR),
        (points(), 1e12, Defect.CR),
        (rays(), 6, Defect.CR),
        (rays(), 20, Defect.CR),
        (rays(), 500, Defect.CR),
        (X == 125, 30, Defect.COLUMN),
        (X == 125, -1, Defect.COLUMN),
        ((Y == 125) | (Y == 126), 3, Defect.COLUMN),
        (trail(), 3, Defect.STREAK),
        (trail(), 1, Defect.STREAK),
        (trail(2.0), -3, Defect.STREAK),
    ],
)
def test_a_defect_is_masked_and_little_else(shape, height, kind):
    mask = found(sky() + np.float32(height * SIGMA) * shape)
    assert np.mean(mask[shape > 0.5] & kind != 0) > 0.95
    assert np.count_nonzero(mask) < 2.5 * np.count_nonzero(shape > 0.01)


def test_the_shear_is_then_that_with_the_true_mask():
    bad = points() | rays() | (X == 148)
    dirty = sky() + 200 * bad
    true = shearscore.mean_shear(detected(dirty, picture(), mask=bad, find_defects=False))
    with pytest.warns(
        InputWarning, match="masked as well: .* in cosmic rays.*, 600 in bad columns"
    ):
        catalog = detected(dirty, picture())
    searched = shearscore.mean_shear(catalog)
    np.testing.assert_allclose(searched.g, true.g, atol=3e-4)
    assert not searched.doubts and catalog.meta["n_defects"] >= bad.sum()


def test_without_the_search_hot_pixels_are_doubted():
    catalog = detected(sky() + 200 * points(), picture(), find_defects=False)
    assert catalog.meta["n_defects"] == 0 and shearscore.mean_shear(catalog).doubts


def sharp(x, y):
    return galsim.Moffat(beta=2.5, fwhm=0.36)


@pytest.mark.parametrize("psf", [starry.constant, sharp])
def test_stars_and_nuclei_are_no_defects(psf):
    nuclei = (
        starry.stars(psf, profile=lambda i: galsim.DeVaucouleurs(half_light_radius=0.2, trunc=2))
        if psf is sharp
        else 0
    )
    assert not found(sky(psf) + nuclei, picture(psf(0, 0))).any()


def test_a_model_that_is_too_wide_does_not_make_defects_of_the_stars():
    assert not found(sky(), picture(MOFFAT.dilate(1.5))).any()


def test_sound_input_gives_what_it_gives_without_the_search():
    searched, plain = detected(sky(), picture()), detected(sky(), picture(), find_defects=False)
    for name in plain.colnames:
        np.testing.assert_array_equal(searched[name], plain[name])


def test_an_image_without_noise_is_never_searched():
    assert not found(starry.galaxies() + 200 * points(), noise_sigma=0).any()


def test_a_wild_variance_is_masked():
    variance = np.full((SIDE, SIDE), SIGMA**2, np.float32)
    variance[74:77, 74:77], variance[175, 175] = 1e15, 1e-15
    mask = found(sky(), noise_sigma=None, variance=variance)
    np.testing.assert_array_equal(mask == Defect.NO_DATA, variance != variance[0, 0])


@pytest.mark.parametrize("light", [0.9 + 0 * X, -0.3 + 0 * X, 100 + X / 50, 1 + np.sin(X / 120)])
def test_diffuse_light_is_removed(light):
    clean = shearscore.mean_shear(detected(sky(), picture()))
    with pytest.warns(InputWarning, match="a sky or other diffuse light"):
        shear = shearscore.mean_shear(detected(sky() + SIGMA * light, picture()))
    np.testing.assert_allclose(shear.g, clean.g, atol=1e-3)
    assert shear.n_eff == pytest.approx(clean.n_eff, rel=0.03) and not shear.doubts


def test_the_skys_box_can_be_given():
    image = sky() + 100 + 5 * np.sin(X / 60)
    levels = [
        observed(image, sky_box=side).read(slice(0, SIDE), slice(0, SIDE)).pixels
        for side in (6, 60)
    ]
    fine, coarse = (np.median(abs(each - sky())) for each in levels)
    assert fine < 0.3 < 1 < coarse


@pytest.mark.parametrize("level", [None, 5000])
def test_a_saturated_star_and_its_bleed_are_masked(level):
    x, y = STARS[30].round().astype(int)
    image = sky() + starry.stars(fluxes=np.where(np.arange(len(STARS)) == 30, 2e6, 1e-9))
    image[y - 20 : y + 20, x] = 5000
    mask = found(image.clip(max=5000), saturation=level)
    assert (mask[image >= 5000] & Defect.SAT).all() and not mask[np.hypot(X - x, Y - y) > 25].any()


def test_a_table_of_bright_stars_is_masked():
    table = Table({"x": [100.0, -5.0], "y": [200.0, 300.0], "radius": [4.0, 3.0]})
    expected = (np.hypot(X - 100, Y - 200) <= 20) | (np.hypot(X + 5, Y - 300) <= 15)
    np.testing.assert_array_equal(found(sky(), bright_stars=table) != 0, expected)
    by_magnitude = Table({"x": [100.0], "y": [200.0], "mag": [17.0]})
    assert np.count_nonzero(found(sky(), bright_stars=by_magnitude)) == expected[:250].sum()
    with pytest.raises(ValueError, match="add a column radius"):
        observed(sky(), bright_stars=table["x", "y"])
    table["x"][1] = np.nan
    with pytest.warns(InputWarning, match="1 of the 2 bright stars have no position"):
        observed(sky(), bright_stars=table)
    table["radius"][1] = np.nan
    with pytest.raises(ValueError, match="row 1 of the bright stars has radius nan"):
        observed(sky(), bright_stars=table)


def test_a_sky_that_is_left_in_is_doubted_when_the_search_is_off():
    _, doubts = doubts_of(detected, noisy(starry.galaxies()) + 5, picture(), find_defects=False)
    assert any("seems to have a sky of about 5" in each for each in doubts)


def test_the_radon_transform_sums_along_lines():
    image = np.random.default_rng(0).normal(size=(12, 8)).astype(np.float32)
    sums = radon(image)
    np.testing.assert_allclose(sums[0, 8:], image.sum(1), atol=1e-5)
    assert sums[7, 8 + 2] == pytest.approx(np.trace(image[2:]), abs=1e-5)


def test_a_bright_star_on_the_edge_is_no_defect():
    wide = MOFFAT.dilate(1.75)
    places = [(100, -4), (300, -1), (-6, 300), (602, 200)]
    image = field_image(
        (SIDE, SIDE), places, [galsim.DeltaFunction(flux=1e5)] * 4, lambda x, y: wide
    )
    assert not found(noisy(image), picture(wide)).any()
