"""Fluxes in a stated aperture, their errors, and the rows' identifiers."""

import galsim
import numpy as np
import pytest
from field_images import PRESET, SIGMA, field_image, nearest, observed, psf_image, scene_image
from support import GALAXY, MOFFAT

import shearscore
from shearscore.catalog.identifiers import identifiers

NEIGHBOUR = galsim.Gaussian(sigma=0.3, flux=300).shift(0.7, 0.3)
COLOURED = {"r": 0.5 * GALAXY + 2 * NEIGHBOUR, "i": GALAXY + NEIGHBOUR}
PLACES = [(20 + 30 * i, 20 + 30 * j) for i in range(6) for j in range(6)]


@pytest.mark.parametrize("aperture", [0.65, 1.5])
@pytest.mark.parametrize(("fwhm", "smoothing"), [(0.6, 0.37), (1.1, 0.52)])
def test_a_gaussian_has_one_flux_under_any_psf_and_smoothing(aperture, fwhm, smoothing):
    psf = MOFFAT.dilate(fwhm / 0.8)
    image = observed(
        scene_image(galsim.Gaussian(sigma=0.4, flux=900), psf), psf_image(psf), band="i"
    )
    (row,) = catalog = PRESET.detect(image, smoothing=smoothing, aperture=aperture)
    assert catalog.meta["aperture"] == aperture and row["flux"] == row["flux_i"]
    assert row["flux"] == pytest.approx(900 * aperture**2 / (aperture**2 + 0.4**2), rel=4e-3)


def in_bands(aperture=0.7, **shear):
    images = [observed(scene_image(each.shear(**shear)), band=b) for b, each in COLOURED.items()]
    return PRESET.detect(images, aperture=aperture)[0]


@pytest.mark.parametrize("compiled", [True, False])
def test_a_flux_in_an_aperture_has_its_response_and_leaves_the_shape(compiled, uncompiled):
    if not compiled:
        uncompiled()
    row, plain = in_bands(g1=0), in_bands(None, g1=0)
    assert all(row[name] == plain[name] for name in ("id", "e1", "de2_dg2", "size", "snr"))
    for g in ("g1", "g2"):
        plus, minus = (in_bands(**{g: step}) for step in (2e-3, -2e-3))
        for name in ("flux", "flux_r", "flux_i"):
            expected = (plus[name] - minus[name]) / 4e-3
            assert row[f"d{name}_d{g}"] == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("aperture", [0.3, 5, -1, float("nan")])
def test_an_aperture_that_the_smoothing_cannot_give_is_refused(aperture):
    with pytest.raises(ValueError, match="aperture"):
        PRESET.detect(observed(scene_image(GALAXY)), aperture=aperture)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "aperture", "own_noise", "exposures"),
    [
        ("fpfs-field", None, 0, 1),
        ("fpfs-field", 0.9, 0.05, 1),
        ("fpfs-field", None, 0, 2),
        ("fpfs", None, 0, 1),
    ],
)
def test_errors_are_the_scatter_under_fresh_noise(name, aperture, own_noise, exposures):
    psf, rng = MOFFAT.shear(g1=0.06), np.random.default_rng(0)
    stars = [galsim.DeltaFunction(flux=3000)] * len(PLACES)
    image = field_image((190, 190), PLACES, stars, lambda x, y: psf)
    variance = SIGMA**2 + own_noise * image.clip(0)
    options = {"noise_sigma": None, "variance": variance, "find_defects": False, "stars": False}

    def draw():
        pixels = image + np.sqrt(variance) * rng.standard_normal(image.shape)
        return observed(pixels, psf_image(psf), band="i", **options)

    estimator = shearscore.load(name)
    rows = [
        nearest(estimator.detect([draw() for _ in range(exposures)], aperture=aperture), PLACES)
        for _ in range(20)
    ]
    flux, error = (np.array([each[key] for each in rows]) for key in ("flux_i", "flux_i_err"))
    # 700 draws know the scatter to 2.7%.
    assert np.sqrt(flux.var(0, ddof=1).mean()) == pytest.approx(error.mean(), rel=0.08)


def test_the_error_of_the_sum_is_the_noise_of_its_snr():
    image = scene_image(GALAXY)
    bands = [observed(image, noise_sigma=k * SIGMA, band=f"b{k}", stars=False) for k in (1, 2)]
    row = nearest(PRESET.detect(bands), [(48, 44)])[0]
    assert row["flux_b2_err"] == pytest.approx(2 * row["flux_b1_err"], rel=1e-5)
    assert row["flux_err"] == pytest.approx(row["flux"] / row["snr"], rel=2e-3)


def test_identifiers_follow_the_place_and_never_repeat():
    ra, dec = np.array([[150, 150, 359.99999, 0, 150.0001], [2, 2, 90, -90, 2]])
    found = identifiers({"ra": ra, "dec": dec})
    assert len({*found}) == 5 and found.min() >= 0 and found.max() < 2**53
    np.testing.assert_array_equal(identifiers({"ra": ra[2:], "dec": dec[2:]}, "a"), found[2:])
    pixels = {"x": ra, "y": dec + 90}
    assert len({*identifiers(pixels, "a"), *identifiers(pixels, "b")}) == 10
