"""The shipped estimators keep their gain over FPFS and their calibration, as a user finds them.

On stamps, GalSim draws each galaxy at +g1 and -g1, and a quarter turn on at +g2 and -g2. The true
response is the difference of the shapes at +g and -g in the same noise, and m compares it with the
catalogue's.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
import torch
from support import without_draw

import shearscore
from shearscore.evaluate.jackknife import with_errors
from shearscore.evaluate.ring import Ring, noise_sums
from shearscore.evaluate.sums import noise_figures
from shearscore.noise.correction import NoiseCorrection
from shearscore.simulate.batches import Simulator, Stream
from shearscore.simulate.fields.scene import field_scene
from shearscore.simulate.survey import PSF, Survey
from shearscore.simulate.synthetic import synthetic

SHEAR, Y10 = 0.02, 0.594
SURVEY = Survey(PSF(g1=0.03, g2=-0.03), stamp_size=48)
QUICK, MANY = 500, 2000

MIN_GAIN = 1.35
"""In effective density. lsst-i has 1.43 on COSMOS."""
MAX_M, MAX_C = 2e-3, 1e-4


class Figures(NamedTuple):
    shape_noise: float
    m: float
    m_err: float
    c: float  # the larger component


@cache
def stamps(count):
    """Without noise: (sign of the shear, galaxy and then axis of the shear, y, x)."""
    galaxies = synthetic(count, 24.5, np.random.default_rng(0))
    # GalSim is slow to tabulate each Sersic index, so only 0.5, 1, 2 and 4 are kept.
    index = 2 ** np.log2(galaxies.sersic_index.clip(0.5, 4)).round()
    simulator = Simulator(replace(galaxies, sersic_index=index), SURVEY, 0, Stream.TEST)
    return simulator.shear_pairs(range(count), SHEAR).images.flatten(0, 1).numpy().swapaxes(0, 1)


def noise_fields(shape, sigma, draws):
    """Each with a seed for the noise correction. A field and its negative cancel to first order."""
    if sigma == 0 or draws == 0:
        return [(0, 0)]
    fields = sigma * np.random.default_rng(1).standard_normal((draws, *shape), np.float32)
    return [(seed, sign * field) for seed, field in enumerate(fields) for sign in (1, -1)]


def figures(estimator, sigma, count=QUICK, draws=1):
    """With no draws, the noise is stated but not added."""
    options = {"psf": SURVEY.psf_image, "pixel_scale": 0.2, "noise_sigma": sigma}
    catalogs = [
        estimator.measure(images + noise, seed=seed, **options)
        for seed, noise in noise_fields(stamps(count).shape[1:], sigma, draws)
        for images in stamps(count)
    ]

    def columns(*names):
        """(noise, sign, galaxy, axis, component)."""
        values = [np.stack([each[name] for name in names], 1) for each in catalogs]
        return np.reshape(values, (-1, 2, count, 2, 2))

    shape, response = columns("e1", "e2"), columns("de1_dg1", "de2_dg2")
    flagged = np.isnan(shape).any((0, 1, 3, 4))
    assert flagged.mean() < 0.005
    shape, response = shape[:, :, ~flagged], response[:, :, ~flagged]

    def along_the_shear(values):
        """(galaxy, axis, component) -> each galaxy's mean where the component is the axis."""
        return np.diagonal(values, axis1=1, axis2=2).mean(1)

    plus, minus = shape.mean(0)
    true = along_the_shear(plus - minus) / (2 * SHEAR)
    estimated = along_the_shear(response.mean((0, 1)))
    ratio = true.mean() / estimated.mean()
    return Figures(
        shape_noise=np.sqrt(np.mean(shape**2)) / true.mean(),
        m=ratio - 1,
        m_err=np.std(true - ratio * estimated) / abs(estimated.mean()) / np.sqrt(len(true)),
        c=np.abs(shape.mean((0, 1, 2, 3)) / estimated.mean()).max(),
    )


@cache
def shipped(name, sigma):
    return figures(shearscore.load(name), sigma)


def has_its_gain(found):
    return (shipped("fpfs", Y10).shape_noise / found.shape_noise) ** 2 > MIN_GAIN


def is_calibrated_in_noise(found, max_error):
    return found.m_err < max_error and abs(found.m) < MAX_M + 2.5 * found.m_err


def test_it_keeps_its_gain_over_fpfs():
    assert has_its_gain(shipped("lsst-i", Y10))


def test_it_meets_the_requirement_without_noise():
    found = shipped("lsst-i", 0)
    assert abs(found.m) < MAX_M and found.m_err < 3e-4 and found.c < MAX_C


def test_so_it_does_where_the_network_gives_the_shapes():
    found = figures(without_draw("lsst-i"), Y10, draws=0)
    assert abs(found.m) < MAX_M and found.m_err < 5e-4 and found.c < MAX_C


def test_it_has_no_bias_of_a_few_percent_in_noise():
    assert is_calibrated_in_noise(figures(shearscore.load("lsst-i"), Y10, draws=4), max_error=0.01)


@pytest.mark.slow
def test_it_has_no_bias_of_one_percent_in_noise_as_it_would_without_the_correction():
    estimator = shearscore.load("lsst-i")
    assert is_calibrated_in_noise(figures(estimator, Y10, MANY, draws=14), max_error=2.5e-3)
    estimator.correction = NoiseCorrection(0, False)
    found = figures(estimator, Y10, MANY)
    assert found.m_err < 2.5e-3 and not is_calibrated_in_noise(found, max_error=2.5e-3)


@pytest.mark.parametrize("sigma", [0, Y10])
def test_a_response_that_is_half_a_percent_off_is_seen(uncompiled, sigma):
    uncompiled()
    estimator = without_draw("lsst-i")
    of_modes = estimator.network.of_modes

    def steeper(*inputs, **named):
        e = of_modes(*inputs, **named)
        return e + 0.005 * (e - e.detach())

    estimator.network.of_modes = steeper
    assert abs(figures(estimator, sigma, draws=0).m) > MAX_M


def test_a_perturbed_network_is_seen():
    estimator = shearscore.load("lsst-i")
    for parameter in estimator.network.parameters():
        parameter.data *= 1 + 0.7 * torch.randn_like(parameter)
    assert not has_its_gain(figures(estimator, Y10))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n_eff", "m"), [("fpfs-field", 30.07, 4.27e-3), ("lsst-field", 40.88, -1.22e-3)]
)
def test_a_seeded_reference_field_gives_what_it_gave(population, name, n_eff, m):
    """The seed fixes the luck of so small a sample, so a change far under its error shows."""
    estimator, ring = shearscore.load(name), Ring()
    fields = [field_scene(population, (640, 640), seed, max_shear=0) for seed in range(6)]
    found = with_errors(
        noise_figures([noise_sums(estimator, each, fast=True) for each in fields])
        | ring.figures([ring.sums(estimator, each) for each in fields])
    )
    assert abs(found["m_exact"]) < 3 * found["m_exact_err"] < 0.025
    assert found["n_eff"] == pytest.approx(n_eff, rel=0.01)
    assert found["m"] == pytest.approx(m, abs=5e-4)
