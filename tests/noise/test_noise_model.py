"""The noise of a whole image: what is estimated, what is noted, and what is drawn."""

import warnings

import galsim
import numpy as np
import pytest
from field_images import PRESET, SIGMA, observed
from scipy import ndimage

from shearscore import Observation
from shearscore.errors import DoubtWarning, InputWarning
from shearscore.noise.model import NoiseModel
from shearscore.noise.pixel_noise import at_lag
from shearscore.noise.sky_noise import measure_sky_noise
from shearscore.noise.white_noise import white_noise
from shearscore.simulate.fields.observe import Effects, observe
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import field_scene

SHAPE = (520, 520)
WHOLE = (slice(0, 520), slice(0, 520))
WHITE = np.random.default_rng(0).standard_normal(SHAPE)
KERNEL = np.outer([0.1, 1, 0.1], [0.2, 1, 0.2]) / np.sqrt(1.02 * 1.08)
SMOOTHED = ndimage.convolve(WHITE, KERNEL, mode="wrap")
POWER = np.abs(np.fft.fft2(KERNEL, (16, 16))) ** 2


@pytest.fixture(scope="module")
def crowded(population):
    return Rendering(field_scene(population, SHAPE, 0, stars=2), fast=True)


def test_white_noise_is_white_and_the_same_in_any_box():
    field = white_noise(3, 0, slice(-70, 300), slice(-10, 390))
    np.testing.assert_array_equal(
        white_noise(3, 0, slice(5, 9), slice(60, 200)), field[75:79, 70:210]
    )
    other = white_noise(3, 1, slice(-70, 300), slice(-10, 390))
    shifted = [np.roll(field, lag, axis) for lag in (1, 64) for axis in (0, 1)]
    assert field.std() == pytest.approx(1, abs=0.01)
    assert max(abs((field * each).mean()) for each in (other, *shifted)) < 0.012


@pytest.mark.parametrize(("noise", "power"), [(WHITE, 1), (SMOOTHED, KERNEL.sum() ** 2)])
def test_faint_galaxies_do_not_count_as_noise(crowded, noise, power):
    with pytest.warns(UserWarning, match="estimated from its empty sky: 0.59"):
        model = NoiseModel(observed(crowded.image + SIGMA * noise, noise_sigma=None), False)
    assert model.sigma == pytest.approx(SIGMA, rel=0.008)
    assert model.power == pytest.approx(power, rel=0.04)


def test_the_long_tail_of_resampled_noise_is_summed(crowded):
    """Interpolating to the middle between pixels keeps the power of the longest waves."""
    taps = [galsim.Lanczos(3).xval(x) for x in np.arange(-2.5, 3)]
    noise = ndimage.convolve(WHITE, np.outer(taps, taps), mode="wrap")
    model = NoiseModel(observed(crowded.image + noise, noise_sigma=None), False)
    assert model.sigma**2 * model.power == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize(
    "effects",
    [
        Effects(),
        Effects(depth_ratio=2, photon_noise=True),
        Effects(correlation=0.2, bad_columns=0.02),
    ],
)
def test_ordinary_fields_raise_no_warning(crowded, effects):
    field = observe(crowded, 0, effects)
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        warnings.filterwarnings("ignore", ".*unchecked, since too few stars")
        catalog = PRESET.detect(field.observation())
        bright = catalog[catalog["snr"] > 20]["x", "y"]
        observation = observe(crowded, 0, effects).observation()
        if effects == Effects():
            PRESET.measure(observation, positions=bright)


@pytest.mark.parametrize(
    ("noise", "options", "message"),
    [
        (WHITE, {"noise_sigma": 1.1}, "is 1.10 times that on its sky"),
        (WHITE, {"noise_sigma": 0}, "is 0.00 times that on its sky"),
        (WHITE, {"noise_sigma": None, "variance": np.full(SHAPE, 0.64)}, "is 0.80 times"),
        (SMOOTHED, {"noise_sigma": 1}, r"correlation of about 0.2\d, and 0.00 is assumed"),
        (0 * WHITE, {"noise_sigma": 1}, "its sky has none"),
        (WHITE, {"noise_sigma": 1, "noise_image": 3 * WHITE.T}, r"has \d.* times the stated"),
    ],
)
def test_noise_that_is_not_as_stated_is_noted(noise, options, message):
    with pytest.warns(UserWarning, match=message):
        NoiseModel(observed(noise, **options), False)


def test_the_sky_can_correct_a_variance_map():
    variance = np.ones(SHAPE) + 3 * (np.arange(520) > 100)
    image = 1.3 * np.sqrt(variance) * SMOOTHED
    model = NoiseModel(observed(image, noise_sigma=None, variance=variance), True)
    assert model.sigma == pytest.approx(2.6, rel=0.01)
    assert at_lag(model.correlation, 1) == pytest.approx((0.2 / 1.02 + 0.4 / 1.08) / 2, abs=0.01)


def test_a_draw_has_the_variance_map_and_the_spectrum():
    variance = np.ones(SHAPE) + 3 * (np.arange(520) >= 260)
    observation = observed(
        np.sqrt(variance) * SMOOTHED, noise_sigma=None, variance=variance, noise_power=POWER
    )
    model, patch = NoiseModel(observation, False), observation.read(*WHOLE)
    draw = model.copy(patch, WHOLE, model.pixel_sigma(patch), 0, 0) / np.sqrt(variance)
    found = [(draw * np.roll(draw, lag, (0, 1))).mean() for lag in ((0, 0), (1, 0), (0, 1))]
    np.testing.assert_allclose(found, [1, 0.2 / 1.02, 0.4 / 1.08], atol=0.01)
    assert draw[:, :260].std() == pytest.approx(draw[:, 260:].std(), rel=0.015)


def test_a_surveys_noise_image_is_the_draw():
    observation = observed(WHITE, noise_sigma=None, noise_image=WHITE.T)
    model, patch = NoiseModel(observation, False), observation.read(*WHOLE)
    np.testing.assert_allclose(model.copy(patch, WHOLE, model.sigma, 0, 0), WHITE.T, rtol=1e-6)


def test_too_little_sky_is_refused():
    with pytest.raises(ValueError, match="too little empty sky"):
        NoiseModel(observed(WHITE[:12, :12], noise_sigma=None), False)


def test_a_sky_that_is_still_in_does_not_change_the_noise():
    rng = np.random.default_rng(0)
    variance = rng.uniform(0.9, 1.1, (200, 200))
    image = 900 + rng.normal(0, np.sqrt(variance))
    with pytest.warns(InputWarning, match="sky of about 900"):
        seen = Observation(image, np.ones((9, 9)), pixel_scale=0.2, variance=variance)
    assert measure_sky_noise(seen, 1).sigma == pytest.approx(1, abs=0.03)


def test_noise_that_was_resampled_onto_finer_pixels_is_not_taken_for_none():
    pixels = ndimage.zoom(np.random.default_rng(0).normal(size=(60, 60)), 4)
    options = {"psf": np.ones((9, 9)), "pixel_scale": 0.1}
    with pytest.raises(ValueError, match="smooth over several pixels.*give a noise image"):
        NoiseModel(Observation(pixels, **options), False)
    with pytest.warns(DoubtWarning, match="smooth over several pixels.*taken to be white"):
        NoiseModel(Observation(pixels, noise_sigma=1, **options), False)
