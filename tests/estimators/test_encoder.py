import galsim
import numpy as np
import pytest
import torch
from support import D4, GALAXY, PREPARATION, act_on_image, act_on_shape, draw

import shearscore
from shearscore.estimators.encoder import Encoder, EncoderArchitecture


@pytest.mark.parametrize("element", D4)
@pytest.mark.parametrize("noise", [torch.zeros(5, 2), torch.tensor([[3.0, 9.0]] * 5)])
def test_any_encoder_is_equivariant_under_d4(element, noise):
    encoder = Encoder(EncoderArchitecture(8, 6, 16, 2), PREPARATION)
    views = 100 * torch.randn(5, 16, 16)
    expected = act_on_shape(element, encoder(views, noise))
    assert expected.abs().min() > 1e-4
    found = encoder(act_on_image(element, views), noise)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4)


def test_the_trained_shape_turns_with_the_galaxy_through_any_angle():
    lopsided = GALAXY + galsim.Gaussian(sigma=0.2, flux=200).shift(0.5, 0.2)
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 6)
    images = [draw(lopsided.rotate(angle * galsim.radians)) for angle in angles]
    catalog = shearscore.load("lsst-i").measure(images, draw(), pixel_scale=0.2, noise_sigma=0)
    turned_back = np.asarray(catalog["e1"] + 1j * catalog["e2"]) * np.exp(-2j * angles)
    np.testing.assert_allclose(turned_back, turned_back.mean(), rtol=3e-3)
