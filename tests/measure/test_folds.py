"""An estimator with folds gives each galaxy one network, in whichever image it is seen.

The networks here are FPFS with different offsets, so a row's shape tells which one measured it.
"""

import numpy as np
import pytest
from field_images import PRESET, SIGMA, good, nearest, noisy, observed, psf_image
from survey_sky import PLACES, header, scene

import shearscore
from shearscore.errors import InputWarning
from shearscore.estimators import storage
from shearscore.estimators.folds import ON_SKY, Folds, Pattern
from shearscore.estimators.fpfs import FPFS
from shearscore.measure.estimator import Estimator
from shearscore.measure.fields.folds import fingerprint

NETWORKS = [FPFS(PRESET.preparation, offset) for offset in (10.0, 200.0, 500.0, 1500.0)]
START = len(NETWORKS)
PLACES = np.array(PLACES)


def with_folds(**images):
    return Estimator.of(PRESET, folds=Folds(Pattern(4, images, 11.0, 60), NETWORKS))


def folds_of(estimator, image, places=PLACES):
    """Or ``START``, where the estimator's own network has measured."""

    def rows(estimator):
        catalog = nearest(good(estimator.detect(image, seed=0, frame="pixels")), places)
        return np.column_stack([catalog[name] for name in ("e1", "e2", "de1_dg1", "de2_dq2")])

    alone = [rows(Estimator.of(PRESET, network=each)) for each in (*NETWORKS, PRESET.network)]
    misfit = np.abs(rows(estimator) - alone).max(2)
    assert misfit.min(0).max() < 1e-6
    return misfit.argmin(0)


def by_pixels(first_fold=0):
    x, y = ((PLACES + 0.5) // 60).T
    return (x + 2 * y + first_fold) % 4


def test_a_galaxy_keeps_its_fold_in_another_image_of_its_place(tmp_path):
    storage.save(with_folds(), tmp_path / "estimator.pt")
    estimator = shearscore.load(tmp_path / "estimator.pt")
    whole = folds_of(estimator, observed(scene(), wcs=header(centre=(45.0, 35.0))))
    assert set(whole) == {0, 1, 2, 3}
    # A cut-out, whose axes are swapped.
    cards = header((35, 0), (45.0, 35.0), CD1_1=0, CD2_2=0, CD1_2=-0.2 / 3600, CD2_1=0.2 / 3600)
    cards["CRPIX1"], cards["CRPIX2"] = cards["CRPIX2"], cards["CRPIX1"]
    inside = PLACES[:, 0] > 60
    places = (PLACES[inside] - (35, 0))[:, ::-1]
    found = folds_of(estimator, observed(scene()[:, 35:].T, wcs=cards), places)
    np.testing.assert_array_equal(found, whole[inside])


def test_without_a_wcs_the_folds_are_squares_of_the_pixels():
    np.testing.assert_array_equal(folds_of(with_folds(), observed(scene())), by_pixels())
    inside = PLACES[:, 0] > 60
    cut_out = observed(scene()[:, 35:], parent_origin=(35, 0))
    found = folds_of(with_folds(), cut_out, PLACES[inside] - (35, 0))
    np.testing.assert_array_equal(found, by_pixels()[inside])


def test_an_image_that_was_learned_from_is_known_in_other_units_and_with_a_wcs():
    estimator = with_folds(**{fingerprint(observed(scene())): 3})
    again = observed(4 * scene(), zero_point=30 + 2.5 * np.log10(4), wcs=header())
    np.testing.assert_array_equal(folds_of(estimator, again), by_pixels(3))
    assert fingerprint(observed(scene()[::-1])) != fingerprint(again)


def test_where_the_fold_cannot_be_told_the_starting_network_measures():
    estimator = with_folds(**{fingerprint(observed(scene())): ON_SKY})
    with pytest.warns(InputWarning, match="with a WCS that is now missing"):
        assert set(folds_of(estimator, observed(scene()))) == {START}
    stamp = (scene()[42:106, 42:106], psf_image())
    with pytest.warns(InputWarning, match="serves only detect"):
        found = estimator.measure(*stamp, pixel_scale=0.2, noise_sigma=0)
    assert found["e1"] == PRESET.measure(*stamp, pixel_scale=0.2, noise_sigma=0)["e1"]


def test_an_empty_image_has_no_rows():
    assert not len(with_folds().detect(observed(np.zeros((90, 90)), wcs=header())))


def test_fluxes_in_an_aperture_do_not_depend_on_the_folds():
    image, both = observed(noisy(scene()), noise_sigma=SIGMA, band="r"), (PRESET, with_folds())
    plain, folded = (good(each.detect(image, seed=0, aperture=0.8)) for each in both)
    for name in ("x", "flux", "flux_r", "dflux_r_dg1"):
        np.testing.assert_allclose(folded[name], plain[name], rtol=1e-6)
    assert not np.allclose(folded["e1"], plain["e1"])
