"""The smoothing follows the seeing. GalSim draws a ring of galaxies through each PSF."""

import galsim
import numpy as np
import pytest
from support import GALAXY, MOFFAT, draw, values

import shearscore

SHEAR = (0.02, -0.01)
RING = [GALAXY.rotate(22.5 * n * galsim.degrees).shear(g1=0.02, g2=-0.01) for n in range(8)]
OFFSETS = np.random.default_rng(0).uniform(-0.5, 0.5, (len(RING), 2))
ABERRATED = galsim.OpticalPSF(lam=750, diam=4, obscuration=0.4, coma1=0.4, astig2=0.4, defocus=0.2)


def ring(psf, scale=0.2, size=64):
    pairs = zip(RING, OFFSETS, strict=True)
    return np.stack([draw(galaxy, psf, size, scale, tuple(offset)) for galaxy, offset in pairs])


def measure(name, psf, scale=0.2, size=64, noise_sigma=0):
    images, psf = ring(psf, scale, size), draw(psf=psf, scale=scale, size=96)
    return shearscore.load(name).measure(images, psf, pixel_scale=scale, noise_sigma=noise_sigma)


@pytest.mark.parametrize(
    ("psf", "scale", "of_lsst_i", "of_fpfs"),
    [
        (galsim.Moffat(2.5, fwhm=0.45), 0.16, 0.309, 0.368),
        (galsim.Kolmogorov(fwhm=0.45), 0.2, 0.437, 0.368),
        (galsim.Moffat(3.5, fwhm=0.55), 0.27, 0.618, 0.618),
        (MOFFAT, 0.2, 0.368, 0.368),
        (galsim.Convolve(galsim.Kolmogorov(fwhm=0.7), ABERRATED), 0.2, 0.368, 0.368),
        (galsim.Kolmogorov(fwhm=0.9), 0.263, 0.520, 0.368),
        (galsim.Kolmogorov(fwhm=1.15), 0.2, 0.520, 0.520),
        (galsim.Kolmogorov(fwhm=1.5).shear(g1=0.05), 0.16, 0.618, 0.618),
        (galsim.Moffat(2.5, fwhm=1.5), 0.27, 0.618, 0.618),
    ],
)
def test_any_ground_survey_gives_its_shear_and_records_its_scale(psf, scale, of_lsst_i, of_fpfs):
    for name, smoothing in (("lsst-i", of_lsst_i), ("fpfs", of_fpfs)):
        catalog = measure(name, psf, scale, size=round(13 / scale))
        assert catalog.meta["smoothing"] == pytest.approx(smoothing, abs=1e-3)
        np.testing.assert_allclose(shearscore.mean_shear(catalog).g, SHEAR, atol=1e-4)


@pytest.mark.parametrize("name", ["lsst-i", "fpfs"])
def test_with_a_psf_each_a_row_is_what_its_psf_alone_gives(name):
    psfs = [galsim.Kolmogorov(fwhm=each) for each in (0.7, 1.4, 1.0)]
    which = np.array([1, 0, 0, 2, 1, 0, 2, 1])
    images = np.stack([ring(each) for each in psfs])[which, np.arange(8)]
    pictures = np.stack([draw(psf=each, size=96) for each in psfs])[which]
    mixed = shearscore.load(name).measure(images, pictures, pixel_scale=0.2, noise_sigma=0.6)
    assert not mixed["flags"].any() and len(set(mixed["smoothing"])) > 1
    for number, psf in enumerate(psfs):
        alone, rows = measure(name, psf, noise_sigma=0.6), which == number
        np.testing.assert_allclose(values(mixed[rows]), values(alone[rows]), atol=2e-3)
        assert set(mixed["smoothing"][rows]) == {alone.meta["smoothing"]}


def test_a_small_stamp_keeps_the_scale_that_fits_in_it():
    catalog = measure("lsst-i", galsim.Moffat(2.5, fwhm=1.1), size=32)
    assert catalog.meta["smoothing"] == pytest.approx(0.368, abs=1e-3)
    np.testing.assert_allclose(shearscore.mean_shear(catalog).g, SHEAR, atol=3e-4)
    with pytest.raises(ValueError, match="too wide.*larger stamps, of up to 10.5"):
        measure("lsst-i", galsim.Moffat(2.5, fwhm=1.4), size=32)


@pytest.mark.parametrize("name", ["lsst-field", "fpfs-field"])
def test_a_field_in_poor_seeing_has_one_wider_scale_and_loses_a_broken_cell_alone(name):
    psf = galsim.Kolmogorov(fwhm=1.2)
    cells = np.tile(draw(psf=psf), (2, 6, 1, 1))
    cells[1, 5] = draw(psf=galsim.Gaussian(fwhm=3))
    image = np.pad(np.block([list(ring(psf)[:4]), list(ring(psf)[4:])]), [(0, 0), (0, 128)])
    observation = shearscore.Observation(image + 1e-6, cells, pixel_scale=0.2, noise_sigma=0)
    with pytest.warns(UserWarning, match="1 of the 12 cells are left out"):
        catalog = shearscore.load(name).detect(observation)
    assert catalog.meta["smoothing"] == pytest.approx(0.520, abs=1e-3)
    np.testing.assert_allclose(shearscore.mean_shear(catalog).g, SHEAR, atol=2e-4)


def test_a_field_takes_the_scale_that_its_sharper_psfs_need():
    cells = np.stack([[draw(psf=galsim.Moffat(2.5, fwhm=each)) for each in (0.35, 0.7, 0.7)]])
    observation = shearscore.Observation(
        np.zeros((100, 300)), cells, pixel_scale=0.2, noise_sigma=0
    )
    meta = shearscore.load("fpfs-field").detect(observation).meta
    assert meta["smoothing"] == pytest.approx(0.437, abs=1e-3)
    assert meta["area"] == pytest.approx(78 * 278 * (0.2 / 60) ** 2, rel=0.1)
