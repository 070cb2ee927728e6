"""A field's noise and defects."""

from dataclasses import replace

import numpy as np
import pytest

from shearscore.errors import InputError
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.lensing import unsheared
from shearscore.simulate.fields.noise import follow_shear
from shearscore.simulate.fields.observe import Effects, observe
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import field_scene, mosaic_scene
from shearscore.simulate.synthetic import synthetic

GALAXIES = replace(synthetic(3000, 25.2, np.random.default_rng(0)), sersic_index=np.ones((3000, 2)))
SCENE = field_scene(GALAXIES, (400, 500), 0)
PLAIN, STARRY = Rendering(SCENE, 0.05), Rendering(field_scene(GALAXIES, (400, 500), 0, stars=20))
EVERYTHING = Effects(
    depth_ratio=2, correlation=0.2, photon_noise=True, bad_columns=0.01, cosmic_rays=0.01
)


def noise(rendering=PLAIN, seed=0, follow=False, **effects):
    return observe(rendering, seed, Effects(**effects), follow=follow).image - rendering.image


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


def test_the_reference_field_has_white_noise_and_nothing_else():
    field, found = observe(PLAIN), noise()
    assert (field.variance, field.mask, field.noise_image) == (None, None, None)
    assert field.image.dtype == np.float32 and field.noise_sigma == 0.594
    assert found.std() == pytest.approx(0.594, rel=0.005)
    assert abs(correlation(found[1:], found[:-1])) < 0.01
    assert abs(correlation(found[64:], found[:-64])) < 0.01


def test_the_noise_depends_on_both_seeds_and_the_band_and_not_the_shear():
    assert np.allclose(noise(Rendering(SCENE, -0.05)), noise(), atol=1e-3)
    others = (Rendering(replace(SCENE, seed=1)), Rendering(SCENE, band=Band("r")))
    for other in (noise(seed=1), *map(noise, others)):
        assert abs(correlation(other, noise())) < 0.01


@pytest.mark.parametrize("g", [(0.06, 0.0), (-0.03, 0.05), (0.0, 0.0)])
def test_noise_follows_the_shear_and_uses_no_draw_twice(g):
    shape = (200, 301)
    labels = 100.0 + np.arange(np.prod(shape)).reshape(shape)
    moved = follow_shear(labels, *g, np.random.default_rng(0))
    kept = moved >= 100
    assert len(np.unique(moved[kept])) == kept.sum() > (1 - 2.5 * np.hypot(*g)) * labels.size - 1
    origin = np.unravel_index((moved[kept] - 100).astype(int), shape)
    expected = unsheared(np.argwhere(kept)[:, ::-1], shape, *g)
    assert np.abs(np.c_[origin[1], origin[0]] - expected).max() <= 0.5
    assert kept.all() or moved[~kept].std() == pytest.approx(1, abs=0.05)


def test_a_source_keeps_its_noise_between_two_shears():
    under_sources = []
    for g in (0.05, -0.05):
        rendering = Rendering(SCENE, g)
        found, truth = noise(rendering, follow=True), rendering.truth
        assert found.std() == pytest.approx(0.594, rel=0.005)
        central = (np.abs(SCENE.offset) < 180).all(1)
        places = np.rint([truth["x"], truth["y"]]).astype(int).T[central]
        under_sources.append([found[y - 3 : y + 4, x - 3 : x + 4].sum() for x, y in places])
    assert correlation(*np.array(under_sources)) > 0.7
    with pytest.raises(InputError, match="leave follow out"):
        observe(Rendering(mosaic_scene(GALAXIES, (1, 1), 0)), follow=True)


def test_the_depth_varies_as_the_variance_says_over_the_same_draws():
    field = observe(PLAIN, 0, Effects(depth_ratio=2))
    sigma = np.sqrt(field.variance)
    assert field.noise_sigma is None and sigma.max() / sigma.min() == pytest.approx(2, rel=1e-3)
    assert np.allclose((field.image - PLAIN.image) / sigma, noise() / 0.594, atol=1e-3)


def test_correlated_noise_comes_with_an_independent_noise_image():
    field = observe(PLAIN, 0, Effects(correlation=0.3))
    own = field.image - PLAIN.image
    for each in (own, field.noise_image):
        assert each.std() == pytest.approx(0.594, rel=0.01)
        assert correlation(each[1:], each[:-1]) == pytest.approx(0.3, abs=0.01)
        assert correlation(each[:, 1:], each[:, :-1]) == pytest.approx(0.3, abs=0.01)
    assert abs(correlation(own, field.noise_image)) < 0.01 and correlation(own, noise()) > 0.9


def test_photon_noise_adds_the_variance_of_the_sources_counts():
    field = observe(PLAIN, 0, Effects(photon_noise=True))
    gain = 0.04 * 10 ** (0.4 * (30 - 20.5)) / 0.594**2
    assert np.allclose(field.variance, 0.594**2 + PLAIN.image.clip(0) / gain, rtol=1e-5)
    lit = PLAIN.image > 1
    added = (field.image - observe(PLAIN).image)[lit]
    assert (added / np.sqrt(PLAIN.image[lit] / gain)).std() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("name, bit", [("bad_columns", 1), ("cosmic_rays", 8)])
def test_defects_take_their_share_and_change_no_other_pixel(name, bit):
    field, clean = observe(PLAIN, 0, Effects(**{name: 0.02})), observe(PLAIN).image
    assert set(np.unique(field.mask)) == {0, bit}
    assert (field.mask > 0).mean() == pytest.approx(0.02, rel=0.08)
    assert ((field.image != clean) == (field.mask > 0)).all()


def test_bright_stars_saturate():
    field = observe(STARRY)
    assert STARRY.image.max() > field.image.max() == 5000
    assert ((field.mask == 2) == (field.image == 5000)).all()


DIRTY = replace(
    EVERYTHING, bleeds=True, hot_pixels=1e-3, trails=2, wild_variance=30, sky=1, diffuse_light=2
)


def test_defects_without_a_mask_have_the_stated_height():
    effects = Effects(hot_pixels=1e-4, bad_columns=0.002, defect_height=-30)
    masked, bare = (observe(PLAIN, 0, replace(effects, masked=each)) for each in (True, False))
    assert bare.mask is None and (bare.image == masked.image).all()
    added = (bare.image - observe(PLAIN).image) / 0.594
    np.testing.assert_allclose(added, -30.0 * (masked.mask > 0), atol=0.01)


def test_a_bleed_runs_along_its_column_and_only_the_level_tells_of_it():
    plain, bled = (
        observe(STARRY, 0, Effects(bleeds=each, saturation=500, masked=False))
        for each in (False, True)
    )
    assert (bled.mask, bled.saturation) == (None, 500)
    before, after = plain.image == 500, bled.image == 500
    assert after.sum() > 1.5 * before.sum() and (after.any(0) == before.any(0)).all()


@pytest.mark.parametrize("effects", [EVERYTHING, DIRTY])
def test_rows_drawn_apart_are_those_of_the_whole(effects):
    whole = observe(STARRY, 3, effects)
    parts = [observe(STARRY, 3, effects, rows=range(*ends)) for ends in ((0, 150), (150, 400))]
    for name in ("image", "variance", "mask", "noise_image"):
        joined = np.concatenate([getattr(part, name) for part in parts])
        assert np.allclose(joined, getattr(whole, name), rtol=1e-5, atol=1e-3), name


def test_a_field_becomes_an_observation():
    band = Band("r", psf_variation=0.1, psf_cells=(2, 3))
    field = observe(replace(STARRY, band=band), 0, EVERYTHING)
    observation = field.observation()
    patch = observation.read(slice(None), slice(None))
    assert (patch.bad == (field.mask > 0)).all()
    assert (patch.saturated == (field.mask & 2 > 0)).all()
    assert observation.psf.cells == (2, 3) and observation.band == "r"
