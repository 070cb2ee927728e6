"""Derivatives at a stamp's centre, against closed forms and GalSim's own shear."""

import math

import galsim
import numpy as np
import pytest
import torch
from support import GALAXY, draw, tensor

from shearscore.calibrate.deconvolve import Deconvolver
from shearscore.calibrate.preparation import Preparation
from shearscore.calibrate.tangents import SHEAR
from shearscore.detect.centring import Centring
from shearscore.estimators.shapelets import modes_of_derivatives
from shearscore.noise.correction import NOISE_ORDERS, PreparedNoise

TAPERED = Preparation(0.3677, 16, 0.3, 0.6, 3, tapered=True)
SIGMA = math.sqrt(2) * TAPERED.smoothing
MODES = ("m00", "m20", "m22c", "m22s", "m31c", "m62s", "m100", "m140", "m142c", "m142s", "m144c")


def centred(images, scale=0.2, preparation=TAPERED, order=14):
    deconvolver = Deconvolver(preparation, tensor(draw(scale=scale)), scale, (64, 64))
    modes = deconvolver.modes(tensor(*images))
    return Centring(deconvolver)(modes, [modes], (SHEAR,), torch.zeros(len(images)), order)


@pytest.mark.parametrize("offset", [(0.4, -0.3), (-3, 2)])
def test_it_finds_a_gaussian_and_its_curvature(offset):
    d, centre = centred([draw(galsim.Gaussian(sigma=0.4, flux=100), offset=offset)], order=2)
    variance = 0.4**2 + SIGMA**2
    height = 100 / (2 * math.pi * variance)
    np.testing.assert_allclose(centre[0], 0.2 * np.array(offset), atol=1e-3)
    found = d.pixels[0, [0, 2, 0], [0, 0, 2]]
    np.testing.assert_allclose(
        found, height * np.array([1, *[-(SIGMA**2) / variance] * 2]), rtol=2e-3
    )


@pytest.mark.parametrize("scale", [0.168, 0.2])
def test_a_star_has_no_response_in_any_mode(scale):
    d, _ = centred([draw(galsim.DeltaFunction(), scale=scale, offset=(0.3, 0.4))], scale)
    modes = modes_of_derivatives(d.stack[0], MODES)
    assert modes[1:].abs().max() < 0.02 * modes[0, 0]


@pytest.mark.parametrize("steps", [0, 1, 3])
def test_the_tangents_of_a_blend_follow_its_centre_as_it_slides(steps):
    blend = GALAXY + galsim.Sersic(2, half_light_radius=0.2, flux=500).shift(0.8, -0.6)
    shears = [(0, 0), (0.003, 0), (-0.003, 0), (0, 0.003), (0, -0.003)]
    images = [draw(blend.shear(g1=g1, g2=g2)) for g1, g2 in shears]
    d, _ = centred(images, preparation=Preparation(0.3677, 16, 0.3, 0.6, steps, tapered=True))
    modes = modes_of_derivatives(d.stack, MODES)
    true = (modes[1::2, 0] - modes[2::2, 0]) / 0.006
    np.testing.assert_allclose(modes[0, 1:], true, atol=3e-3 * true.abs().max())


def test_the_stated_noise_of_each_order_is_that_of_its_round_mode():
    deconvolver = Deconvolver(TAPERED, tensor(draw()), 0.2, (64, 64))
    modes = deconvolver.modes(torch.randn(1500, 64, 64, generator=torch.manual_seed(0)))
    # A noise that dwarfs the pixels keeps the centre where it is.
    d, _ = Centring(deconvolver)(modes, [modes], (SHEAR,), torch.full((1500,), 1e9), 16)
    names = tuple(f"m{order}0" for order in (0, *NOISE_ORDERS))
    of_m00, _, *of_orders = PreparedNoise(deconvolver).level(torch.ones(1))[0]
    found = modes_of_derivatives(d.pixels, names).std(0)
    np.testing.assert_allclose(found, [of_m00, *of_orders], rtol=0.06)
