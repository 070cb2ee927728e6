import galsim
import numpy as np
import pytest
import torch
from support import GALAXY, PREPARATION, draw, tensor

from shearscore.calibrate.deconvolve import Deconvolver, Prepared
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
    centroid = RECENTRE.carry(Prepared(pixels(GALAXY.withFlux(flux), (1.0, -0.5))[:, None]))[1][0]
    # The bias goes as the square of the offset that is left, so 2% of it is harmless.
    np.testing.assert_allclose(centroid, [-0.1, 0.2], rtol=0.02)


def test_the_tangents_are_the_finite_difference():
    recentre = Recentre(PREPARATION).double()
    size = PREPARATION.grid_size
    at = pixels(GALAXY, (1.0, -0.5)).double() + 10 * torch.randn(5, size, size)
    tangents = torch.randn(5, 3, size, size).double()
    found = recentre.carry(Prepared.of(at, tangents))[0].tangents
    for direction, tangent in enumerate(tangents.unbind(1)):
        change = recentre(at + 1e-4 * tangent) - recentre(at - 1e-4 * tangent)
        torch.testing.assert_close(found[:, direction], change / 2e-4, atol=1e-5, rtol=0)


def test_the_tangents_are_finite_without_a_galaxy():
    size = PREPARATION.grid_size
    empty = torch.cat([torch.randn(200, 3, size, size), torch.zeros(1, 3, size, size)])
    assert RECENTRE.carry(Prepared(empty))[0].stack.isfinite().all()
