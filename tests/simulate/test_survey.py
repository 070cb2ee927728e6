import galsim
import numpy as np
import pytest
from astropy.io import fits
from support import GALAXY, MOFFAT, draw

import shearscore
from shearscore.simulate.survey import PSF, Survey


@pytest.mark.parametrize(
    ("psf", "expected"),
    [
        (PSF(), MOFFAT),
        (PSF("moffat", 0.7, 3.5, g2=0.04), galsim.Moffat(3.5, fwhm=0.7).shear(g2=0.04)),
        (PSF("kolmogorov", 0.9, g1=-0.03), galsim.Kolmogorov(fwhm=0.9).shear(g1=-0.03)),
        (PSF("gaussian", 0.6), galsim.Gaussian(fwhm=0.6)),
    ],
)
def test_analytic_psfs(psf, expected):
    found = Survey(psf, pixel_scale=0.168, stamp_size=49).psf_image
    np.testing.assert_allclose(found, draw(None, expected, 49, 0.168), atol=1e-4 * found.max())


@pytest.mark.parametrize("name", ["psf.fits", "psf.npy"])
@pytest.mark.parametrize("offset", [(0, 0), (0.5, -1)])
def test_an_image_psf_blurs_as_its_profile_does(tmp_path, name, offset):
    profile, path = MOFFAT.shear(g1=0.05, g2=0.02), tmp_path / name
    (fits.writeto if name.endswith("fits") else np.save)(
        path, 37 * draw(None, profile, offset=offset)
    )
    survey = Survey(PSF("image", path=path))
    found = survey.draw(galsim.Convolve(GALAXY, survey.blur))
    np.testing.assert_allclose(found, draw(GALAXY, profile), atol=3e-3 * found.max())


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "does not exist"),
        (lambda path: path.write_text("psf"), "no readable image"),
        (lambda path: fits.BinTableHDU.from_columns([]).writeto(path), "image"),
        (lambda path: fits.writeto(path, np.ones((2, 9, 9))), r"shape \(2, 9, 9\)"),
        (lambda path: fits.writeto(path, np.zeros((9, 9))), "sums to 0"),
    ],
)
def test_a_bad_psf_file_is_named(tmp_path, write, message):
    write(tmp_path / "psf.fits")
    with pytest.raises(ValueError, match=message):
        _ = Survey(PSF("image", path=tmp_path / "psf.fits")).psf_image


def test_noise_follows_the_zero_point():
    assert Survey(noise_sigma=5.0, zero_point=32.5).noise_counts == pytest.approx(0.5)


def test_a_psf_image_blurs_without_a_bias(tmp_path):
    np.save(tmp_path / "psf.npy", draw(psf=galsim.Kolmogorov(fwhm=0.7)))
    survey = Survey(PSF("image", path=tmp_path / "psf.npy"))
    galaxy = galsim.Exponential(half_light_radius=0.3, flux=300).shear(g1=0.2)
    ring = [galaxy.rotate(22.5 * turn * galsim.degrees).shear(g1=0.02) for turn in range(8)]
    images = [survey.draw(galsim.Convolve(each, survey.blur), (0.5, 0.5)) for each in ring]
    catalog = shearscore.load("fpfs").measure(
        images, survey.psf_image, pixel_scale=0.2, noise_sigma=0
    )
    assert shearscore.mean_shear(catalog).g[0] == pytest.approx(0.02, rel=5e-4)
