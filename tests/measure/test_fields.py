"""``detect`` on whole images: its catalogue, cells, seeds and limits. GalSim draws every image."""

import galsim
import numpy as np
import pytest
from field_images import (
    PRESET,
    SIGMA,
    distances,
    field_image,
    good,
    nearest,
    noisy,
    observed,
    psf_image,
)
from support import GALAXY, MOFFAT, within_reach, without_draw

import shearscore
from shearscore.conventions import Flag
from shearscore.detect import peaks
from shearscore.measure.fields import tiling

SHAPE, SHEAR = (130, 250), (0.02, -0.01)
PLACES = [(40.3 + 85 * i, 35.6 + 60 * j) for j in range(2) for i in range(3)]
RING = [GALAXY.rotate(30 * i * galsim.degrees).shear(g1=SHEAR[0], g2=SHEAR[1]) for i in range(6)]
IMAGE = field_image(SHAPE, PLACES, RING)


@pytest.mark.parametrize("name", ["fpfs", "fpfs-field", "lsst-i", "lsst-field"])
def test_a_ring_gives_its_places_and_its_shear(name):
    catalog = shearscore.load(name).detect(observed(IMAGE))
    assert len(catalog) == 6 and distances(catalog, PLACES).min(0).max() < 2e-3
    np.testing.assert_allclose(shearscore.mean_shear(catalog).g, SHEAR, atol=1e-4)


@pytest.mark.parametrize("name", ["lsst-i", "lsst-field"])
def test_so_it_does_where_the_network_gives_the_shapes(name):
    catalog = without_draw(name).detect(observed(IMAGE, noise_sigma=1.5))
    assert len(catalog) == 6 and within_reach(catalog)
    np.testing.assert_allclose(shearscore.mean_shear(catalog, exact=True).g, SHEAR, atol=4e-5)


def test_it_has_the_columns_of_measure_and_knows_its_area():
    catalog = PRESET.detect(observed(noisy(IMAGE), noise_sigma=SIGMA, band="HSC-I"))
    of_stamps = PRESET.measure(IMAGE[:64, :64], psf_image(), pixel_scale=0.2, noise_sigma=0)
    more = {"x", "y", "mask_fraction", "blend", "thinning_g1_plus", "dflux_HSC_I_dg2"}
    assert {*of_stamps.colnames, *more} <= set(catalog.colnames)
    np.testing.assert_array_equal(catalog["flux_HSC_I"], catalog["flux"])
    assert catalog.meta["area"] == pytest.approx((130 - 20) * (250 - 20) * (0.2 / 60) ** 2)
    assert catalog.meta["n_sources"] == len(catalog)
    rows = nearest(catalog, PLACES)
    np.testing.assert_allclose(rows["e1"], (rows["e1_plus"] + rows["e1_minus"]) / 2)


def test_units_do_not_matter():
    plain = PRESET.detect(observed(noisy(IMAGE), noise_sigma=SIGMA), seed=1)
    other = observed(3.631 * noisy(IMAGE), noise_sigma=3.631 * SIGMA, zero_point=31.4)
    np.testing.assert_allclose(PRESET.detect(other, seed=1)["de1_dg1"], plain["de1_dg1"], atol=1e-4)


@pytest.mark.parametrize("flip", [1, -1])
def test_shapes_and_places_are_on_the_sky(flip):
    turn = 0.2 * np.array([[np.cos(0.5), -np.sin(0.5)], [flip * np.sin(0.5), flip * np.cos(0.5)]])
    centre = galsim.CelestialCoord(30 * galsim.degrees, -62 * galsim.degrees)
    wcs = galsim.TanWCS(galsim.AffineTransform(*turn.ravel()), centre)
    image = field_image(SHAPE, PLACES, RING, wcs=galsim.JacobianWCS(*turn.ravel()))
    catalog = PRESET.detect(observed(image, wcs=wcs))
    np.testing.assert_allclose(shearscore.mean_shear(catalog).g, SHEAR, atol=1e-4)
    ra, dec = wcs.xyToradec(*np.transpose(PLACES) + 1, units="deg")
    np.testing.assert_allclose(
        nearest(catalog, PLACES)["ra", "dec"].as_array().tolist(), np.c_[ra, dec], atol=1e-6
    )
    assert catalog.meta["frame"] == "sky"
    assert PRESET.detect(observed(image, wcs=wcs), frame="pixels").meta["frame"] == "pixels"


def test_the_cells_do_not_show(monkeypatch):
    observation = observed(noisy(IMAGE), noise_sigma=SIGMA)
    whole = good(PRESET.detect(observation, seed=3))
    monkeypatch.setattr(tiling, "WIDEST", 8.4)  # a seam then runs through a galaxy
    split = good(PRESET.detect(observation, seed=3))
    assert len(split) == len(whole)
    split = nearest(split, np.c_[whole["x"], whole["y"]])
    for name in ("e1", "e2", "de1_dg1", "de2_dg1_minus"):
        np.testing.assert_allclose(split[name], whole[name], atol=2e-4)


PSFS = [[MOFFAT, MOFFAT.shear(g1=0.05).dilate(1.2)], [MOFFAT.shear(g2=-0.05), MOFFAT.dilate(0.8)]]
CELLS = np.array([[psf_image(each) for each in row] for row in PSFS])


def psf_of_cell(x, y):
    return PSFS[y > 64.5][x > 124.5]


def test_each_cell_has_its_psf_and_a_missing_one_costs_only_that_cell():
    places = [(x + 10 * (x < 130), y) for x, y in PLACES]
    image = field_image(SHAPE, places, RING, psf_of_cell)
    whole = PRESET.detect(observed(image, CELLS))
    np.testing.assert_allclose(shearscore.mean_shear(whole).g, SHEAR, atol=1e-4)
    holed = CELLS.copy()
    holed[1, 0] = np.nan
    with pytest.warns(UserWarning, match="1 of the 4 cells are left out.*PSF is missing"):
        catalog = PRESET.detect(observed(image, holed))
    np.testing.assert_array_equal(
        catalog["e1"], whole["e1"][(whole["y"] < 65) | (whole["x"] > 125)]
    )
    assert catalog.meta["area"] == pytest.approx(0.75 * whole.meta["area"])
    with pytest.raises(ValueError, match="missing in every cell"):
        PRESET.detect(observed(image, np.nan * CELLS))


def test_a_psf_may_be_a_function():
    image = field_image(SHAPE, PLACES[::2], RING[::2], lambda x, y: psf_of_cell(x, 0))
    catalog = PRESET.detect(observed(image, lambda x, y: psf_image(psf_of_cell(x, 0))))
    found = nearest(catalog, [PLACES[0], PLACES[2]])["e1"]
    np.testing.assert_allclose(
        found, nearest(PRESET.detect(observed(IMAGE)), [PLACES[0], PLACES[2]])["e1"], atol=1e-4
    )


def test_no_source_is_lost_or_doubled_at_a_seam():
    """In noise, cells with different PSFs put a peak on different sides of their seam."""
    places = [(99.5, 20 + 30 * i) for i in range(40)]
    image = noisy(field_image((1210, 200), places, [GALAXY.withFlux(300)] * 40))
    catalog = PRESET.detect(observed(image, CELLS[:1], noise_sigma=SIGMA))
    assert (distances(catalog, places) < 2.5).sum(0).tolist() == [1] * 40


@pytest.mark.parametrize("shape", [(30, 41), (24, 900), (1, 1)])
def test_images_may_have_any_shape(shape):
    place = (shape[1] / 2 - 0.5, shape[0] / 2 - 0.5)
    catalog = good(PRESET.detect(observed(field_image(shape, [place]))))
    assert len(catalog) == (shape != (1, 1))
    np.testing.assert_allclose(catalog["x"], place[0], atol=0.01)


def test_a_source_at_the_edge_is_flagged():
    catalog = PRESET.detect(observed(field_image(SHAPE, [(6, 60), (100, 60), (200, 124)])))
    catalog.sort("x")
    assert catalog["flags"].tolist() == [Flag.EDGE, 0, Flag.EDGE]
    assert np.isnan(catalog["e1"]).tolist() == [True, False, True]


def test_an_empty_sky_gives_an_empty_catalogue_and_says_so():
    with pytest.warns(UserWarning, match="no source stands out"):
        catalog = shearscore.load("lsst-field").detect(observed(np.zeros(SHAPE)))
    assert len(catalog) == 0 and "de1_dg1_plus" in catalog.colnames


def drawn(image, seed=None, **options):
    """How the correction's draw moves the first galaxy's flux."""
    catalog = PRESET.detect(observed(image, noise_sigma=SIGMA, **options), seed=seed)
    x, y = np.subtract(PLACES[4], options.get("parent_origin", 0))
    (row,) = nearest(catalog, [(x, y)])
    return row["flux_plus"] - row["flux_minus"]


def test_the_draw_follows_the_image_or_else_the_seed_and_the_place():
    other = IMAGE.copy()
    other[0, 0] += 1
    assert drawn(IMAGE) == drawn(IMAGE.copy()) != pytest.approx(drawn(other), abs=0.01)
    assert drawn(IMAGE, 5) == pytest.approx(drawn(other, 5), abs=1e-3)
    assert drawn(IMAGE, 5) != pytest.approx(drawn(IMAGE, 6), abs=0.01)
    assert drawn(IMAGE[20:, 37:], 5, parent_origin=(37, 20)) == pytest.approx(
        drawn(IMAGE, 5), abs=2e-3
    )


def test_a_trained_range_is_refused_if_shared_and_flagged_by_cell():
    lsst, wide = shearscore.load("lsst-field"), psf_image(MOFFAT.shear(g1=0.15))
    with pytest.raises(ValueError, match=r"noise is 80 per pixel, outside.*fpfs-field"):
        lsst.detect(observed(IMAGE, noise_sigma=80))
    observation = observed(IMAGE, np.array([[psf_image(), wide]]))
    with pytest.warns(UserWarning, match="1 of the 2 cells get flag 16.*ellipticity"):
        catalog = lsst.detect(observation)
    assert ((catalog["flags"] == Flag.OUT_OF_RANGE) == (catalog["x"] > 124.5)).all()
    with pytest.warns(UserWarning, match="bias is unchecked"):
        assert not nearest(lsst.detect(observation, extrapolate=True), PLACES)["flags"].any()


def test_a_cell_whose_seeing_is_too_wide_for_the_smoothing_is_flagged():
    observation = observed(IMAGE, np.array([[psf_image(), psf_image(MOFFAT.dilate(1.5))]]))
    with pytest.warns(UserWarning, match="1 of the 2 cells get flag 16.*FWHM"):
        catalog = shearscore.load("lsst-field").detect(observation, smoothing=0.37)
    assert ((catalog["flags"] == Flag.OUT_OF_RANGE) == (catalog["x"] > 124.5)).all()


@pytest.mark.parametrize(
    ("observation", "options", "message"),
    [
        (lambda: IMAGE, {}, "is a ndarray; give a shearscore.Observation"),
        (list, {}, "0 images"),
        (lambda: observed(IMAGE), {"seed": -1}, "seed is -1"),
        (lambda: observed(IMAGE), {"frame": "sky"}, "no WCS"),
        (
            lambda: observed(IMAGE, psf_image(galsim.Kolmogorov(fwhm=2.2))),
            {"smoothing": 0.6},
            "too wide.*wider smoothing",
        ),
        (
            lambda: observed(IMAGE, pixel_scale=0.5),
            {"smoothing": 0.5},
            "cannot hold; give at least",
        ),
        (lambda: observed(IMAGE, np.pad([[1.0]], 10) + 1e-5), {}, "too coarsely sampled"),
        (lambda: observed(np.broadcast_to(np.float32(0), (10**5 + 1,) * 2)), {}, "limit is 100000"),
    ],
)
def test_bad_input_is_named(observation, options, message):
    with pytest.raises(ValueError, match=message):
        PRESET.detect(observation(), **options)


def test_too_many_peaks_in_a_cell_are_refused():
    waves = np.cos((np.arange(450) - 0.5) * 2 * np.pi / 4.3)
    with pytest.raises(
        ValueError, match=f"candidate peaks, and the limit is {peaks.MAX_CANDIDATES}"
    ):
        PRESET.detect(observed(1e3 * (0.01 + waves + waves[:, None])))
