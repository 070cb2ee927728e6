"""``validate`` passes a sound measurement, fails a faulty one, and says when it cannot tell."""

import json
from dataclasses import replace

import galsim
import numpy as np
import pytest
from astropy.io import fits
from field_images import PRESET, SIGMA, noisy, observed, psf_image
from support import MOFFAT

import shearscore
from shearscore.cli import main
from shearscore.evaluate import validation
from shearscore.evaluate.ring import Ring
from shearscore.evaluate.sums import BiasSums, NoiseSums
from shearscore.evaluate.validation_result import Validation

SKY = noisy(np.zeros((200, 200), np.float32))
FAINT = galsim.Exponential(half_light_radius=0.4, flux=120).shear(g1=0.3)
QUICK = {"estimator": PRESET, "seconds": 1e-3}


PLAIN = Ring(0.02, exact=False)


def scene(m, scatter, rng, c=0.0):
    shapes = (1 + m + scatter * rng.standard_normal(2)) * PLAIN.shear / np.sqrt(2)
    additive = c + scatter * rng.standard_normal(2)
    return BiasSums(*shapes, 1, 0, 0, 1), NoiseSums(*additive, 1.0, 0.26**2 / 30, 1.0)


def made_up(m, scatter, count, rng, c=0.0):
    return Validation.of(PLAIN, [scene(m, scatter, rng, c) for _ in range(count)], 1.0)


@pytest.mark.parametrize(
    ("m", "c", "scatter", "verdict"),
    [
        (1e-3, 0, 1e-3, "met"),
        (1e-3, 0, 3e-2, "unsettled"),
        (-5e-3, 0, 1e-3, "failed"),
        (0, 3e-3, 1e-3, "failed"),
    ],
)
def test_verdicts(m, c, scatter, verdict):
    result = made_up(m, scatter, 25, np.random.default_rng(0), c)
    assert result.verdict == verdict and result.n_eff == pytest.approx(30)
    assert result.m1_err == pytest.approx(scatter / 5, rel=0.35)


def test_a_doubtful_c_leaves_a_good_m_unsettled():
    good = made_up(0, 1e-3, 25, np.random.default_rng(0))
    assert replace(good, c2=7e-4, c2_err=2e-4).verdict == "unsettled"


def test_four_noisy_scenes_seldom_give_a_wrong_verdict():
    rng = np.random.default_rng(1)
    assert sum(made_up(2e-3, 0.05, 4, rng).verdict == "failed" for _ in range(200)) <= 6
    assert sum(made_up(2.01e-3, 1e-3, 4, rng).verdict == "met" for _ in range(200)) <= 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seconds": 0}, "the time"),
        ({"scenes": 2}, "at least 4"),
        ({"seed": -1}, "seed is -1"),
        ({"density": 0}, "density"),
        ({"galaxies": []}, "is empty"),
        ({"galaxies": [FAINT, SKY]}, "galaxy 1 is a ndarray"),
        ({"galaxies": -1 * FAINT}, "flux of -120"),
        ({"galaxies": "absent.fits"}, "does not exist"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        shearscore.validate(observed(SKY, noise_sigma=SIGMA), **QUICK | options)


def test_an_image_that_is_all_masked(monkeypatch):
    monkeypatch.setattr(validation, "MAX_MISSES", 3)
    image = observed(SKY, noise_sigma=SIGMA, mask=np.ones(SKY.shape, bool))
    with pytest.raises(ValueError, match="it is masked"):
        shearscore.validate(image, **QUICK, galaxies=FAINT)


@pytest.fixture
def small_scenes(monkeypatch):
    monkeypatch.setattr(validation, "ACROSS", 4)
    return {"estimator": PRESET, "scenes": 8}


@pytest.mark.slow
def test_bright_galaxies_through_a_varying_psf_meet_the_requirement(small_scenes, monkeypatch):
    """Without noise, few scenes settle it. Nor do blends add to their scatter here."""
    monkeypatch.setattr(validation, "OWN_MEMBERS", (1, 1))

    def psf(x, y):
        return psf_image(MOFFAT.shear(g1=0.05, g2=1e-3 * (x // 50)))

    bright = galsim.Gaussian(sigma=0.5, flux=1e4).shear(g1=0.2)
    result = shearscore.validate(observed(0 * SKY, psf), **small_scenes, galaxies=bright)
    assert result.verdict == "met", result


@pytest.mark.slow
def test_a_noise_that_is_stated_too_low_fails(small_scenes):
    result = shearscore.validate(
        observed(SKY, noise_sigma=SIGMA / 2), **small_scenes, galaxies=FAINT
    )
    assert result.verdict == "failed" and result.m2 > 0.05, result


@pytest.mark.slow
def test_the_command_on_two_bands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fits.writeto("psf.fits", psf_image())
    for seed, band in enumerate("ri"):
        header = fits.Header({"PIXSCALE": 0.2, "MAGZERO": 27, "FILTER": band})
        fits.writeto(f"{band}.fits", noisy(0 * SKY, seed, 2**0.5 * SIGMA) / 10**1.2, header)
    flags = f"--estimator fpfs-field --noise-sigma {2**0.5 * SIGMA / 10**1.2} --seconds 1 --json"
    main(f"validate i.fits r.fits --psf psf.fits {flags}".split())
    result = json.loads(capsys.readouterr().out)
    assert result["verdict"] == "unsettled" and result["n_scenes"] == 4
    assert 15 < result["n_eff"] < 50
    assert all(abs(result[key]) < 6 * result[f"{key}_err"] for key in ("m1", "m2", "c1", "c2"))


def test_a_run_that_is_stopped_prints_what_it_has(tmp_path, monkeypatch, capsys):
    rng, left = np.random.default_rng(0), iter(range(5))

    def measure(*_):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return scene(0, 0.01, rng)

    monkeypatch.setattr(validation._Scenes, "measure", measure)
    monkeypatch.setattr(Ring, "serving", lambda model: PLAIN)
    monkeypatch.chdir(tmp_path)
    fits.writeto("psf.fits", psf_image())
    fits.writeto("sky.fits", SKY, fits.Header({"PIXSCALE": 0.2, "NOISE": SIGMA}))
    with pytest.raises(SystemExit, match="130"):
        main(["validate", "sky.fits", "--psf", "psf.fits", "--seconds", "1e6"])
    printed = capsys.readouterr().out
    assert "n_eff = 30.00" in printed and "from 5 scenes" in printed
    assert printed.startswith("unsettled: no bias was found, and the shear is right to within")
