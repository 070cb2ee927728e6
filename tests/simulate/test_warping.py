import galsim
import numpy as np
import pytest

from shearscore.simulate.fields import warping

BLOB = galsim.Gaussian(sigma=3).shear(g1=0.2).shift(9, -4)


def image(profile, side=64):
    return profile.drawImage(nx=side, ny=side, scale=1, method="no_pixel").array.astype(float)


@pytest.mark.parametrize("side", [64, 63])
@pytest.mark.parametrize(("angle", "g"), [(0.4, 0j), (2.0, 0.1 + 0.1j), (np.pi / 2, -0.3 + 0j)])
def test_a_field_moves_as_galsim_moves_a_profile(side, angle, g):
    expected = image(BLOB.rotate(angle * galsim.radians).shear(g1=g.real, g2=g.imag), side)
    moved = warping.sheared(image(BLOB, side), g, angle)
    np.testing.assert_allclose(moved, expected, atol=1e-3 * expected.max())


@pytest.mark.parametrize("side", [8, 9])
def test_white_noise_stays_exactly_white(side):
    pixels = np.eye(side**2).reshape(-1, side, side)
    matrix = warping.sheared(pixels, 0.2 - 0.1j, 0.7).reshape(side**2, -1)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(side**2), atol=1e-5)


def test_each_field_shifts_by_its_own_amount():
    shifts = np.array([[0.3, -0.5], [-2.25, 1.0]])
    moved = warping.shifted(np.tile(image(BLOB), (2, 3, 1, 1)), shifts)
    for found, shift in zip(moved, shifts, strict=True):
        expected = np.tile(image(BLOB.shift(*shift)), (3, 1, 1))
        np.testing.assert_allclose(found, expected, atol=1e-3 * expected.max())
