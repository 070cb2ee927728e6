import galsim
import numpy as np
import pytest
import torch
from support import GALAXY, PREPARATION, draw, tensor

from shearscore.calibrate.deconvolve import Deconvolver
from shearscore.calibrate.recentre import Recentre

RECENTRE = Recentre(PREPARATION)


def pixels(galaxy, offset):
    deconvolver = Deconvolver(PREPARATION, tensor(draw()), 0.2, (64, 64))
    return deconvolver.pixels(tensor(draw(galaxy, offset=offset)))


@pytest.mark.parametrize("offset", [(0, 0), (0.5, -0.3), (-1.0, 0.7)])
def test_the_view_is_the_centred_galaxy(offset):
    profile = galsim.Convolve(GALAXY, galsim.Gaussian(sigma=PREPARATION.smoothing))
    expected = profile.drawImage(nx=16, ny=16, scale=0.3, method="sb").array
    view = RECENTRE(pixels(GALAXY, offset))[0]
    np.testing.assert_allclose(view, expected, atol=5e-3 * expected.max())


@pytest.mark.parametrize("flux", [1e-3, 1, 1e7])
def test_the_centroid_is_found_at_any_brightness(flux):
    centroid = RECENTRE.centroid(pixels(GALAXY.withFlux(flux), (1.0, -0.5)))[0]
    # The bias goes as the square of the offset that is left, so 2% of it is harmless.
    np.testing.assert_allclose(centroid, [-0.1, 0.2], rtol=0.02)


def test_gradients_are_finite_without_a_galaxy():
    size = PREPARATION.grid_size
    empty = torch.cat([torch.randn(200, size, size), torch.zeros(1, size, size)]).requires_grad_()
    RECENTRE(empty).square().sum().backward()
    assert empty.grad.isfinite().all()
