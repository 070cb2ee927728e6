"""Images that lie off each other, differ in their flux scale, or share their noise."""

import warnings

import galsim
import numpy as np
import pytest
from dithered import Pointing, galaxies, moffat, rows_at

import shearscore
from shearscore.errors import DoubtWarning

PRESET, SKY = shearscore.load("fpfs-field"), galaxies(6, 8.0, 6000)
FIRST = Pointing(moffat(0.7), noise=0.3)
SECOND = FIRST.but(psf=moffat(1.0))
PIXELS = FIRST.pixels(SKY, 1)


def detected(second, first=None):
    """The catalogue, its notes and its doubts."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        catalog = PRESET.detect([first or FIRST.observation(PIXELS), second], seed=0)
    doubts = [str(each.message) for each in caught if each.category is DoubtWarning]
    return catalog, " ".join(str(each.message) for each in caught), doubts


def false_shear(catalog, sound):
    rows = [np.hypot(catalog["x"] - x, catalog["y"] - y).argmin() for x, y in sound["x", "y"]]
    change = [np.sum(catalog[name][rows] - sound[name]) for name in ("e1", "e2")]
    return np.hypot(*change) / sound["de1_dg1"].sum()


def sound_rows(pointing):
    catalog, notes, doubts = detected(pointing.observe(SKY, 2))
    assert "moved" not in notes and "scaled" not in notes and not doubts
    return rows_at(catalog, SKY)


@pytest.mark.parametrize(("band", "offset"), [("r", 0.2), ("r", 0.7), ("i", 0.2)])
def test_an_image_that_lies_off_the_other_is_moved_onto_it(band, offset):
    stated = SECOND.but(band=band)
    pixels = stated.but(centre=(offset, 0)).pixels(SKY, 2)
    catalog, notes, doubts = detected(stated.observation(pixels))
    assert f"lies {offset / 0.2:.2f} pixels off" in notes and not doubts
    sound = sound_rows(stated)
    assert false_shear(catalog, sound) < 1e-3
    assert false_shear(detected(stated.observation(pixels, stars=False))[0], sound) > 6e-3


def test_so_is_one_with_no_wcs():
    plain = {"wcs": None, "pixel_scale": 0.2}
    second = SECOND.but(centre=(0, -0.2), band="r").observe(SKY, 2, **plain)
    catalog, notes, _ = detected(second, FIRST.observation(PIXELS, **plain))
    assert "lies 1.00 pixels off" in notes
    assert false_shear(catalog, sound_rows(SECOND.but(band="r"))) < 2e-3


def test_and_one_that_is_turned_a_little():
    catalog, notes, _ = detected(SECOND.observation(SECOND.but(degrees=0.5).pixels(SKY, 2)))
    sound = sound_rows(SECOND)
    assert "up to 1." in notes
    np.testing.assert_allclose(rows_at(catalog, SKY)["e1"], sound["e1"], atol=3e-3)


def test_a_large_offset_and_another_sky_are_refused():
    with pytest.raises(ValueError, match=r'lie up to 6" from those of the other images'):
        detected(SECOND.observation(SECOND.but(centre=(3.6, 4.8)).pixels(SKY, 2)))
    rng = np.random.default_rng(0)
    elsewhere = [(each, rng.uniform(-25, 25, 2)) for each, _ in SKY]
    with pytest.raises(ValueError, match=r"none of \d+ bright sources there is in both"):
        detected(SECOND.observe(elsewhere, 2))


@pytest.mark.parametrize(("factor", "doubted"), [(0.95, False), (2.0, True)])
def test_a_wrong_flux_scale_is_corrected(factor, doubted):
    pixels = factor * SECOND.pixels(SKY, 2)
    catalog, notes, doubts = detected(SECOND.observation(pixels, noise_sigma=0.3 * factor))
    assert "times as bright" in notes and bool(doubts) == doubted
    found, sound = rows_at(catalog, SKY), sound_rows(SECOND)
    np.testing.assert_allclose(found["flux"], sound["flux"], rtol=1e-3)
    assert found["size"].mean() == pytest.approx(sound["size"].mean(), rel=2e-3)


def test_stars_that_scatter_about_their_places_raise_a_doubt():
    rng = np.random.default_rng(0)
    stars = [(galsim.DeltaFunction(flux=2e3 * 10 ** rng.random()), p) for _, p in galaxies(8, 6.0)]
    first = FIRST.observe(stars, 1)
    assert "scatter" not in detected(SECOND.observe(stars, 2), first)[1]
    jittered = [(each, place + rng.normal(0, 0.05, 2)) for each, place in stars]
    doubts = detected(SECOND.observe(jittered, 2, find_defects=False), first)[2]
    assert float(doubts[0].split("scatter by ")[1].split('"')[0]) == pytest.approx(0.05, rel=0.25)


@pytest.mark.parametrize(("shared", "turn"), [(1.0, 0), (0.3, 0), (0.5, 90)])
def test_images_that_share_their_noise_raise_a_doubt(shared, turn):
    second = SECOND.but(band="r", degrees=turn)
    own, common = np.random.default_rng(5).normal(0, 0.3, (2, *FIRST.shape))
    first = FIRST.observation(FIRST.but(noise=0).pixels(SKY) + common)
    noise = shared * np.rot90(common, turn // 90) + np.sqrt(1 - shared**2) * own
    (doubt,) = detected(second.observation(second.but(noise=0).pixels(SKY) + noise), first)[2]
    found = float(doubt.split("a correlation of ")[1][:4])
    assert found == pytest.approx(shared, abs=0.04)


def test_sources_on_an_exact_grid_match_at_the_least_offset():
    grid = [(each, 8.0 * (np.array(divmod(i, 6)) - 2.5)) for i, (each, _) in enumerate(SKY)]
    first = FIRST.observe(grid, 1)
    _, notes, doubts = detected(SECOND.observe(grid, 2), first)
    assert "moved" not in notes and "too few bright" not in notes and not doubts
    shifted = SECOND.but(centre=(0.4, 0)).pixels(grid, 2)
    assert "lies 2.00 pixels off" in detected(SECOND.observation(shifted), first)[1]
