"""Several bands on one grid."""

import galsim
import pytest
from astropy.wcs import WCS
from field_images import (
    PRESET,
    SIGMA,
    field_image,
    nearest,
    noisy,
    observed,
    psf_image,
    scene_image,
)
from support import GALAXY, MOFFAT

PSFS = {"r": MOFFAT.dilate(1.15), "i": MOFFAT.shear(g1=0.04)}
NEIGHBOUR = galsim.Gaussian(sigma=0.3, flux=300).shift(0.7, 0.3)
COLOURED = {"r": 0.5 * GALAXY + 2 * NEIGHBOUR, "i": GALAXY + NEIGHBOUR}


def bands(**shear):
    return [
        observed(scene_image(COLOURED[name].shear(**shear), psf), psf_image(psf), band=name)
        for name, psf in PSFS.items()
    ]


def test_each_bands_flux_at_the_common_peak_has_its_response():
    (row,) = PRESET.detect(bands(g1=0))
    assert row["flux"] == pytest.approx((row["flux_r"] + row["flux_i"]) / 2)
    for g in ("g1", "g2"):
        (plus,), (minus,) = (PRESET.detect(bands(**{g: step})) for step in (2e-3, -2e-3))
        for name in ("flux_r", "flux_i", "e1", "e2"):
            expected = (plus[name] - minus[name]) / 4e-3
            assert row[f"d{name}_d{g}"] == pytest.approx(expected, rel=3e-3, abs=1e-4)


def test_bands_add_by_their_inverse_variance():
    places = [(20 + 30 * i, 20 + 30 * j) for i in range(10) for j in range(10)]
    image = field_image((310, 310), places, [galsim.DeltaFunction(flux=2000)] * 100)
    both = [
        observed(noisy(image, k, k * SIGMA), noise_sigma=k * SIGMA, band=f"b{k}") for k in (1, 2)
    ]
    one, two = (nearest(PRESET.detect(each), places) for each in (both[0], both))
    assert two.meta["weight_1"] == 0.8
    assert two["snr"].mean() / one["snr"].mean() == pytest.approx(1.25**0.5, rel=5e-3)
    assert two["snr"].std() == pytest.approx(1, abs=0.25)
    assert two["flux_b2"].std() / two["flux_b1"].std() == pytest.approx(2, rel=0.3)


def tangent():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-0.2 / 3600, 0.2 / 3600]
    wcs.wcs.crpix = [40, 40]
    return wcs


@pytest.mark.parametrize(
    ("rows", "changes", "message"),
    [
        (80, {}, r"shapes are \(88, 96\) and \(80, 96\)"),
        (88, {"pixel_scale": 0.21}, 'pixels are 0.2" and 0.21"'),
        (88, {"parent_origin": (3, 0)}, r"start at \(0, 0\) and \(3, 0\)"),
        (88, {"band": "R"}, "both have the band 'R'"),
    ],
)
def test_bands_that_do_not_fit_are_refused_by_name(rows, changes, message):
    image = scene_image(GALAXY)
    first = observed(image, band="r", name="a.fits", wcs=tangent())
    second = observed(image[:rows], **{"band": "i", "name": "b.fits"} | changes)
    with pytest.raises(ValueError, match=rf"a.fits \(band r\) and b.fits .*{message}"):
        PRESET.detect([first, second])
