"""Simulated squares have the PSF, the noise and the bad pixels of the image that they come from."""

import galsim
import numpy as np
import pytest
from field_images import field_image, observed, psf_image
from scipy import ndimage
from support import GALAXY, MOFFAT

from shearscore.errors import InputWarning
from shearscore.simulate.fields.conditions import ObservingConditions
from shearscore.simulate.fields.scene import mosaic_scene
from shearscore.simulate.profiles import from_profiles

CORNER, STEP = np.array([0, 0]), 64
WHITE = np.random.default_rng(0).standard_normal((4, 256, 256)).astype(np.float32)


def test_own_galaxies_are_drawn_through_the_psf_of_their_place_as_galsim_draws_them():
    def blur(x, y):
        return MOFFAT.shear(g1=0.1 if x < STEP else -0.05, g2=0.08 * (y > STEP))

    def picture(x, y):  # of even sides, off centre, and with any flux
        return 7 * blur(x, y).drawImage(nx=82, ny=76, scale=0.2, offset=(1.3, -0.6)).array

    image = observed(np.zeros((128, 128)), picture, zero_point=27)
    scene = mosaic_scene(from_profiles(GALAXY, image.zero_point), (2, 2), 1, spacing=STEP)
    square = ObservingConditions(image, False).square(CORNER, 2, STEP)
    drawn = square.expose(scene, 0.02, -0.01, False)(np.zeros(scene.shape))
    drawn = drawn.read(slice(0, 2 * STEP), slice(0, 2 * STEP)).pixels
    galaxies = [
        image.to_counts * GALAXY.rotate(angle * galsim.radians).shear(g1=0.02, g2=-0.01)
        for angle in scene.sources.angle
    ]
    expected = field_image(scene.shape, scene.positions, galaxies, blur)
    np.testing.assert_allclose(drawn, expected, atol=2e-3 * expected.max())


def simulated_noise(image):
    square = ObservingConditions(image, False).square(CORNER, 4, STEP)
    simulated = square.observation(np.zeros((256, 256)), WHITE[0])
    return simulated, simulated.read(slice(None), slice(None))


def test_the_depth_and_the_mask_are_the_images_own_and_are_mirrored_past_its_edge():
    variance = np.where(np.arange(128) < 64, 1.0, 9.0) * np.ones((256, 1))
    mask = np.zeros((256, 128), bool)
    mask[:, 10] = True
    pixels = np.sqrt(variance) * WHITE[1, :, :128]
    _, patch = simulated_noise(observed(pixels, noise_sigma=None, variance=variance, mask=mask))
    assert np.flatnonzero(patch.bad.any(0)).tolist() == [10, 245]
    levels = np.nanstd(np.where(patch.bad, np.nan, patch.pixels).reshape(256, 4, 64), (0, 2))
    np.testing.assert_allclose(levels, [1, 3, 3, 1], rtol=0.03)
    np.testing.assert_allclose(patch.variance[0, 32::64], [1, 9, 9, 1], rtol=1e-5)


@pytest.mark.parametrize("stated", [True, False])
def test_a_correlation_is_simulated_whether_it_is_stated_or_not(stated):
    """The mean of two neighbours along x has a correlation of 1/2 along x, and none along y."""
    pixels, other = ndimage.uniform_filter1d(WHITE[1:3], 2, axis=2) * np.sqrt(2)
    image = observed(pixels, psf_image(), noise_sigma=1, noise_image=other if stated else None)
    if stated:
        simulated, patch = simulated_noise(image)
    else:
        with pytest.warns(InputWarning, match="get the noise that is on the sky"):
            simulated, patch = simulated_noise(image)
    found = [
        np.mean(patch.pixels * np.roll(patch.pixels, by, (0, 1))) for by in (0, (0, 1), (1, 0))
    ]
    np.testing.assert_allclose(found, [1, 0.5, 0], atol=0.06)
    assert (simulated.correlation is not None) == stated
