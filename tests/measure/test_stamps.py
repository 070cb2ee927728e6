import galsim
import numpy as np
import pytest
from support import COLUMNS, GALAXY, MOFFAT, draw, values

import shearscore
from shearscore.conventions import Flag
from shearscore.measure import devices
from shearscore.noise.correction import NoiseCorrection

IMAGES = np.stack([draw(GALAXY.rotate(20 * i * galsim.degrees)) for i in range(6)])
IMAGES += np.random.default_rng(0).normal(0, 0.6, IMAGES.shape).astype(np.float32)


def measure(images=IMAGES, psf=None, correction=None, **changes):
    estimator = shearscore.load("fpfs")
    estimator.correction = correction or estimator.correction
    arguments = {"pixel_scale": 0.2, "noise_sigma": 0.6} | changes
    return estimator.measure(images, draw() if psf is None else psf, **arguments)


def test_signs_follow_galsim():
    circle = galsim.Gaussian(sigma=0.4, flux=1000)
    catalog = measure([draw(circle.shear(g1=0.1)), draw(circle.shear(g2=0.1))], noise_sigma=0)
    assert catalog["e1"][0] > 0.02 and catalog["e2"][1] > 0.02
    np.testing.assert_allclose([catalog["e2"][0], catalog["e1"][1]], 0, atol=1e-6)


def test_the_seed_alone_decides_the_noise_draw(monkeypatch):
    whole = values(measure())
    assert np.abs(values(measure(seed=1)) - whole).min() > 0
    monkeypatch.setattr(devices, "CPU_BATCH_PIXELS", 4 * 64**2)
    np.testing.assert_allclose(values(measure()), whole, atol=1e-5)


def test_units_do_not_matter():
    in_nanojansky = measure(IMAGES * 3.631, noise_sigma=0.6 * 3.631, zero_point=31.4)
    np.testing.assert_allclose(values(in_nanojansky), values(measure()), atol=2e-5)


def test_each_stamp_may_have_its_own_psf_and_noise():
    psfs = [galsim.Moffat(2.5, fwhm=0.6), MOFFAT.shear(g1=0.05), galsim.Kolmogorov(fwhm=0.9)]
    images, psf_images = [draw(GALAXY, psf) for psf in psfs], [draw(psf=psf) for psf in psfs]
    found = values(measure(images, psf_images, noise_sigma=[0, 0, 5]))
    np.testing.assert_allclose(found[1], found[0], atol=2e-4)
    assert np.abs(found[2] - found[0]).max() > 0.01


@pytest.mark.parametrize(
    ("stamp", "flag"),
    [
        (np.where(np.eye(64), np.nan, IMAGES[2]), Flag.BAD_PIXEL),
        (np.where(np.eye(64), np.inf, IMAGES[2]), Flag.BAD_PIXEL),
        (IMAGES[2] * 1e30, Flag.BAD_PIXEL),
        (np.zeros((64, 64)), Flag.BLANK),
        (draw(GALAXY, offset=(7, -4)), Flag.OFF_CENTRE),
    ],
)
def test_a_bad_stamp_is_flagged_and_spares_the_others(stamp, flag):
    images = IMAGES.copy()
    images[2] = stamp
    catalog, expected = measure(images), values(measure())
    expected[2] = np.nan
    assert list(catalog["flags"]) == [0, 0, flag, 0, 0, 0]
    np.testing.assert_allclose(values(catalog), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (np.zeros((64, 64)), "positive sum"),
        (-draw(), "positive sum"),
        (np.where(np.eye(64), np.nan, draw()), "finite"),
        (draw(psf=galsim.Gaussian(fwhm=2)), "too wide"),
    ],
)
@pytest.mark.parametrize("count", [1, 6])
def test_a_bad_psf_is_refused_if_shared_and_flagged_if_not(psf, message, count):
    with pytest.raises(ValueError, match=message):
        measure(IMAGES[:count], psf)
    assert list(measure(IMAGES[:2], [draw(), psf])["flags"]) == [0, Flag.BAD_PSF]


def test_a_two_sided_catalogue_keeps_both_sides():
    both = measure(correction=NoiseCorrection(0.2, True))
    plus = measure(correction=NoiseCorrection(0.2, False))
    for name in COLUMNS:
        np.testing.assert_allclose(both[f"{name}_plus"], plus[name])
        np.testing.assert_allclose(both[f"{name}_plus"] + both[f"{name}_minus"], 2 * both[name])


def test_no_stamps_give_an_empty_catalogue():
    assert len(measure(IMAGES[:0])) == 0


@pytest.mark.parametrize("seed", [-1, 0.5, None])
def test_a_bad_seed_is_named(seed):
    with pytest.raises(ValueError, match=f"seed is {seed}"):
        measure(seed=seed)


def test_flux_size_and_snr_are_the_closed_forms_and_respond_as_they_should():
    def spin0(galaxy, noise_sigma=1e-3):
        catalog = measure([draw(galaxy)], noise_sigma=noise_sigma)[0]
        names = ("flux", "size", "snr")
        return np.array([[catalog[k] for k in (n, f"d{n}_dg1", f"d{n}_dg2")] for n in names])

    share = 0.52**2 / (0.52**2 + 0.3**2)
    flux, size, _ = spin0(galsim.Gaussian(sigma=0.3, flux=1000))[:, 0]
    assert (flux, size) == pytest.approx((1000 * share, 2 * 0.3**2 * share), rel=5e-3)
    for direction, name in enumerate(("g1", "g2"), 1):
        plus, minus = (spin0(GALAXY.shear(**{name: g}))[:, 0] for g in (0.01, -0.01))
        np.testing.assert_allclose(spin0(GALAXY)[:, direction], (plus - minus) / 0.02, rtol=1e-2)

    noisy = draw(GALAXY) + np.random.default_rng(1).normal(0, 0.6, (1000, 64, 64))
    catalog = measure(noisy, correction=NoiseCorrection(0.2, True))
    assert catalog["snr"].std() == pytest.approx(1, rel=0.08)
