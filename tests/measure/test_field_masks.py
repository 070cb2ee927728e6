"""Defects, holes and saturated stars in a whole image."""

import galsim
import numpy as np
import pytest
from field_images import PRESET, SIGMA, distances, field_image, good, nearest, noisy, observed
from support import GALAXY

from shearscore.clean.interpolation import interpolate, thick_part
from shearscore.conventions import Flag

SHAPE, PLACES = (100, 200), [(50.2, 50.3), (150.4, 49.8)]
IMAGE = field_image(SHAPE, PLACES)
CLEAN = PRESET.detect(observed(IMAGE))


def masked(where, value=1e4):
    mask = np.zeros(SHAPE, bool)
    mask[where] = True
    return nearest(PRESET.detect(observed(np.where(mask, value, IMAGE), mask=mask)), PLACES)


def test_a_thin_defect_is_filled_exactly_for_a_polynomial_and_a_thick_one_for_a_plane():
    y, x = np.indices((40, 40)) / 10
    images, missing = np.array([x**3 * y - x * y**2, 2 * x - y]), np.zeros((40, 40), bool)
    missing[8:30, 9:11] = missing[20:26, 22:27] = True
    thick, filled = thick_part(missing), np.where(missing, np.nan, images)
    interpolate(filled, missing, thick)
    assert thick.sum() == 30
    np.testing.assert_allclose(filled[0][~thick], images[0][~thick], atol=1e-9)
    np.testing.assert_allclose(filled[1], images[1], atol=1e-9)


@pytest.mark.parametrize("column", [50, 52])
def test_a_bad_column_through_a_galaxy_is_interpolated(column):
    rows = masked(np.s_[:, column])
    share = np.exp(-0.5 * ((column - 50) / 2.6) ** 2) / (2.6 * np.sqrt(2 * np.pi))
    np.testing.assert_allclose(rows["mask_fraction"], [share, 0], atol=1e-3)
    assert not rows["flags"].any()
    for name in ("e1", "de1_dg1", "flux"):
        np.testing.assert_allclose(rows[name], CLEAN[name], rtol=0.01)


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e30])
def test_a_value_that_is_no_number_does_not_spread(value):
    image = noisy(IMAGE)
    image[47, 53] = image[10:40, 90:120] = value
    catalog = PRESET.detect(observed(image, noise_sigma=SIGMA), seed=0)
    assert np.isfinite(good(catalog).as_array().tolist()).all()
    plain = nearest(PRESET.detect(observed(noisy(IMAGE), noise_sigma=SIGMA), seed=0), PLACES)
    np.testing.assert_allclose(nearest(catalog, PLACES)["flux"], plain["flux"], rtol=5e-3)


@pytest.mark.parametrize("where", [np.s_[48:53, 52:57], np.s_[:, 49:51], np.s_[30:70, 58:80]])
def test_a_source_under_or_beside_too_much_is_flagged_alone(where):
    rows = masked(where)
    assert rows["flags"].tolist() == [Flag.MASKED, 0] and np.isnan(rows["e1"][0])
    assert rows["e1"][1] == pytest.approx(CLEAN["e1"][1], abs=1e-5)


def test_a_hole_in_a_bright_galaxy_leaves_no_false_source_and_takes_its_area():
    mask = np.zeros(SHAPE, bool)
    mask[35:65, 35:65] = True
    image = field_image(SHAPE, PLACES, [GALAXY.dilate(3).withFlux(1e5), GALAXY])
    catalog = PRESET.detect(observed(image, mask=mask))
    assert len(catalog) > 1 and distances(good(catalog), PLACES[1:]).max() < 0.1
    assert 0.7 < catalog.meta["area"] / CLEAN.meta["area"] < 0.85


def test_a_saturated_star_is_blanked_with_its_wings():
    image = field_image(SHAPE, PLACES, [galsim.DeltaFunction(flux=1e6), GALAXY])
    saturated = image > 5000
    options = {"noise_sigma": SIGMA, "mask": 2 * saturated.astype(int)}
    spoilt = noisy(np.minimum(image, 5000))
    catalog = good(PRESET.detect(observed(spoilt, mask_planes={"SAT": 1}, **options)))
    assert distances(catalog, PLACES[:1]).min() > 30 and distances(catalog, PLACES[1:]).min() < 0.5


def test_an_image_that_is_all_masked_says_so():
    with pytest.warns(UserWarning, match="every pixel of the image is masked"):
        assert len(PRESET.detect(observed(IMAGE, mask=np.ones(SHAPE, bool)))) == 0
