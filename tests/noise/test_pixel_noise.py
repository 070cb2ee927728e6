import warnings

import galsim
import numpy as np
import pytest
import torch
from scipy import ndimage
from support import GALAXY, draw

import shearscore
from shearscore.errors import InputWarning
from shearscore.noise import pixel_noise
from shearscore.noise.correction import NoiseCorrection

KERNEL = np.array([[0, 0.1, 0.05], [0.3, 1, 0.3], [0.05, 0.1, 0]])
KERNEL /= np.linalg.norm(KERNEL)
POWER = np.abs(np.fft.fft2(KERNEL, (64, 64))) ** 2


def noise(count, seed=0, kernel=KERNEL):
    white = np.random.default_rng(seed).standard_normal((count, 64, 64), np.float32)
    return ndimage.convolve(white, kernel[None], mode="wrap")


def measure(images, **options):
    estimator = shearscore.load("fpfs")
    estimator.correction = NoiseCorrection(0.2, True)
    return estimator.measure(images, draw(), pixel_scale=0.2, **options)


def test_edges_give_the_noise_despite_wings_and_a_neighbour():
    wings = draw(galsim.DeVaucouleurs(half_light_radius=1, flux=5000))
    images = 0.6 * noise(200, kernel=np.ones((1, 1))) + wings + draw(GALAXY, offset=(30, 9))
    assert pixel_noise.edge_sigma(torch.from_numpy(images)).mean() == pytest.approx(0.6, rel=0.03)


def test_an_image_and_a_spectrum_give_the_kernels_correlation():
    expected = ndimage.correlate(np.pad(KERNEL, 1), KERNEL, mode="constant")
    for sigma, found in (pixel_noise.from_image(2 * noise(200)), pixel_noise.from_power(4 * POWER)):
        centre = len(found) // 2
        assert sigma == pytest.approx(2, rel=0.01)
        np.testing.assert_allclose(
            found[centre - 2 : centre + 3, centre - 2 : centre + 3], expected, atol=0.01
        )


def test_the_snr_of_correlated_noise_is_right_only_when_it_is_given():
    images = draw(GALAXY) + 0.6 * noise(1000)
    for options in ({"noise_power": 0.36 * POWER}, {"noise_image": 0.6 * noise(200, 1)}):
        assert measure(images, **options)["snr"].std() == pytest.approx(1, abs=0.1)
    with pytest.warns(InputWarning, match="correlation of about 0.3"):
        assert measure(images, noise_sigma=0.6)["snr"].std() > 1.4


def test_noise_that_is_missing_or_wrong_is_told():
    images = draw(GALAXY) + 0.6 * noise(50, kernel=np.ones((1, 1)))
    with pytest.warns(InputWarning, match=r"estimated from each stamp's edge: about 0\.(6|59)"):
        estimated = measure(images)
    with pytest.warns(InputWarning, match="stated noise is 0.6"):
        measure(images, noise_sigma=0.36)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        stated = measure(images, noise_sigma=0.6)
    np.testing.assert_allclose(estimated["snr"], stated["snr"], rtol=0.1)


def test_neighbours_on_the_edges_are_not_taken_for_noise():
    points = np.random.default_rng(2).random((30, 64, 64)) < 0.01
    images = torch.from_numpy(
        ndimage.gaussian_filter(150.0 * points, (0, 2, 2)) + noise(30, kernel=np.ones((1, 1)))
    )
    assert pixel_noise.edge_sigma(images).median() > 1.3
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pixel_noise.check_against_edges(images, torch.ones(30), None)
        correlation = pixel_noise.from_power(POWER)[1]
        pixel_noise.check_against_edges(torch.from_numpy(noise(300)), torch.ones(300), correlation)
    with pytest.warns(InputWarning, match=r"stated noise is 0\.5"):
        pixel_noise.check_against_edges(images, torch.full((30,), 0.52), None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_power": np.fft.fftshift(POWER)}, "ifftshift"),
        ({"noise_power": -POWER}, "none negative"),
        ({"noise_image": np.zeros((64, 64))}, "blank"),
        ({"noise_image": draw(GALAXY) + noise(4)}, "more than noise"),
        ({"noise_image": noise(1), "noise_power": POWER}, "give one"),
    ],
)
def test_what_is_not_noise_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        measure(draw(GALAXY), **options)
