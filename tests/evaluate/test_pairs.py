"""The evaluation finds no bias in a sound estimator, and finds each bias that is put in."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import shearscore
from shearscore.estimators.network import Network
from shearscore.evaluate.bias import GalaxyTerms, summarise
from shearscore.evaluate.pairs import measure_pairs
from shearscore.evaluate.verdict import verdict
from shearscore.measure.estimator import Estimator
from shearscore.noise.correction import NoiseCorrection
from shearscore.simulate.batches import Simulator, Stream
from shearscore.simulate.survey import PSF, Survey

FPFS = shearscore.load("fpfs")
SMALL_EPS = NoiseCorrection(0.2, True)


@pytest.fixture(scope="module")
def pairs(population, survey):
    simulator = Simulator(population, survey, 0, Stream.TEST)
    return [simulator.shear_pairs(range(start, start + 100), 0.02) for start in range(0, 1500, 100)]


def evaluate(pairs, survey, network=FPFS.network, correction=SMALL_EPS, **changes):
    estimator = Estimator(network, replace(FPFS.preparation, **changes), correction)
    terms = torch.cat([measure_pairs(estimator, batch, survey, 0.02) for batch in pairs])
    return summarise({"": terms})[""]


def sigmas(result, key):
    return result[key] / result[f"{key}_err"]


@pytest.mark.slow
@pytest.mark.parametrize("correction", [SMALL_EPS, FPFS.correction])
def test_fpfs_is_unbiased(pairs, survey, correction):
    result = evaluate(pairs, survey, correction=correction)
    for key in ("m1", "m2", "m12", "m21", "c1", "c2"):
        assert abs(sigmas(result, key)) < 3.5
        assert result[f"{key}_err"] < 3e-3
    assert abs(result["m1_nonlinear"]) < 6e-4 and abs(result["m2_nonlinear"]) < 6e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "survey",
    [
        Survey(PSF("kolmogorov", 0.9, g1=0.05), noise_sigma=0),
        Survey(PSF("gaussian", 0.8, g2=0.05), noise_sigma=0),
        Survey(PSF("moffat", 0.6), pixel_scale=0.168, stamp_size=49, noise_sigma=0),
        Survey(PSF("moffat", 1.1), pixel_scale=0.263, stamp_size=48, noise_sigma=0),
    ],
)
def test_fpfs_is_unbiased_in_other_surveys(population, survey):
    pairs = Simulator(population, survey, 0, Stream.TEST).shear_pairs(range(100), 0.02)
    result = evaluate([pairs], survey)
    assert max(abs(result["m1"]), abs(result["m2"])) < 6e-4
    assert max(abs(result["c1"]), abs(result["c2"])) < 2e-5


@pytest.mark.slow
def test_no_recentring_is_seen(pairs, survey):
    result = evaluate(pairs, survey, centroid_steps=0)
    assert verdict(result) == "failed"
    for key in ("m1", "m2"):
        assert -0.08 < result[key] < -0.03 and sigmas(result, key) < -5


class GradientMoments(Network):
    """Quadratic in the pixels, as a network is. FPFS is too nearly linear to show much bias."""

    settings = from_settings = None  # it is never saved

    def forward(self, view, noise_level):
        profile = torch.exp(-(FPFS.preparation.view().float() ** 2) / 2)
        dy, dx = (slope * profile * profile[:, None] for slope in torch.gradient(view, dim=(1, 2)))
        moments = torch.stack([dy**2 - dx**2, -2 * dx * dy], 1).sum((2, 3))
        return moments / (dx**2 + dy**2).sum((1, 2))[:, None]


@pytest.mark.slow
def test_no_noise_correction_is_seen(pairs, survey):
    corrected = evaluate(pairs, survey, GradientMoments())
    uncorrected = evaluate(pairs, survey, GradientMoments(), NoiseCorrection(0, False))
    assert verdict(uncorrected) == "failed" != verdict(corrected)
    for key in ("m1", "m2"):
        assert abs(sigmas(corrected, key)) < 3.5
        assert abs(sigmas(uncorrected, key)) > 5


@pytest.mark.slow
def test_a_wrong_psf_ellipticity_is_seen_in_c(pairs, survey):
    result = evaluate(pairs, replace(survey, psf=PSF(g2=0.005)))
    assert sigmas(result, "c2") < -5
    assert abs(sigmas(result, "c1")) < 3.5


@pytest.mark.slow
def test_it_agrees_with_what_a_user_measures(pairs, survey):
    result = evaluate(pairs, survey, correction=FPFS.correction)
    stamps = torch.cat([batch.images[:, :, 0] + batch.noise for batch in pairs])
    for axis in (0, 1):
        catalog = FPFS.measure(
            stamps[:, axis], survey.psf_image, pixel_scale=0.2, noise_sigma=0.594
        )
        shear = shearscore.mean_shear(catalog)
        assert shear.n == len(stamps)
        assert shear.shape_noise == pytest.approx(result["shape_noise"], rel=0.03)
        assert np.all(np.abs(shear.g - 0.02 * np.eye(2)[axis]) < 3.5 * np.sqrt(np.diag(shear.cov)))


def test_its_terms_are_those_of_a_users_catalogue(population):
    """Without noise there is no draw, so the two must agree to rounding."""
    survey, estimator = Survey(noise_sigma=0), shearscore.load("lsst-i")
    pairs = Simulator(population, survey, 0, Stream.TEST).shear_pairs(range(10), 0.02)
    terms = GalaxyTerms.unpack(measure_pairs(estimator, pairs, survey, 0.02))
    stamps = pairs.images.flatten(0, 2)
    catalog = estimator.measure(stamps, survey.psf_image, pixel_scale=0.2, noise_sigma=0)
    for name, term in (("e2", terms.shape[:, 1]), ("de1_dg2", terms.noisy_response[:, 0, 1])):
        np.testing.assert_allclose(np.reshape(catalog[name], (10, 4)).mean(1), term, atol=2e-5)
