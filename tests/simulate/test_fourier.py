"""The fast renderer draws what GalSim draws."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import shearscore
from shearscore.evaluate.bias import summarise
from shearscore.evaluate.pairs import measure_pairs
from shearscore.simulate.batches import Simulator, Stream
from shearscore.simulate.catalogs import read_catsim, read_cosmos
from shearscore.simulate.placement import Blending
from shearscore.simulate.survey import PSF, Survey


def both(population, survey, count, shear=0.02, blending=None):
    simulator = Simulator(population, survey, 0, Stream.TEST, blending=blending)
    return [
        replace(simulator, renderer=name).shear_pairs(range(count), shear)
        for name in ("fourier", "galsim")
    ]


def worst(fast, reference):
    error = (fast.images - reference.images).abs().amax((-2, -1))
    return (error / reference.images.amax((-2, -1))).max()


@pytest.mark.parametrize(
    "survey",
    [
        Survey(),
        Survey(PSF("moffat", 0.6, g1=0.03, g2=-0.04), pixel_scale=0.168, stamp_size=49),
        Survey(PSF("kolmogorov", 1.0), pixel_scale=0.263, stamp_size=32),
    ],
)
def test_pixels_agree_to_a_thousandth_of_the_peak(population, survey):
    assert worst(*both(population, survey, 40, 0.2, Blending(0.3, (1, 4), (0.1, 3)))) < 1e-3


@pytest.mark.parametrize(("name", "read"), [("cosmos", read_cosmos), ("catsim", read_catsim)])
def test_they_agree_on_real_catalogues(request, survey, name, read):
    population = read(request.getfixturevalue(f"{name}_path"), 24.5)
    assert worst(*both(population, survey, 60)) < 1e-3


@pytest.mark.slow
def test_shape_noise_and_bias_agree(population, survey):
    estimator = shearscore.load("lsst-i")
    fast, reference = (
        summarise({"": measure_pairs(estimator, pairs, survey, 0.02)})[""]
        for pairs in both(population, survey, 150)
    )
    assert fast["shape_noise"] == pytest.approx(reference["shape_noise"], rel=1e-3)
    for key in ("m1", "m2", "c1", "c2"):
        np.testing.assert_allclose(fast[key], reference[key], atol=2e-4 if "m" in key else 2e-5)


def test_a_galaxy_does_not_depend_on_its_batch(population, survey):
    simulator = Simulator(population, survey, 0, Stream.TEST, "fourier")
    many, few = (simulator.unsheared(each, 1).images for each in (range(50), [7, 31]))
    torch.testing.assert_close(few, many[[7, 31]], rtol=0, atol=1e-5 * few.max())
