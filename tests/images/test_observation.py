import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import galsim
import h5py
import numpy as np
import pytest
from support import draw

from shearscore import Observation
from shearscore.errors import InputWarning

pytestmark = pytest.mark.filterwarnings("error::shearscore.errors.InputWarning")
PSF, WHOLE = draw(), (slice(None), slice(None))


def noise(shape=(200, 300), sigma=1.0, seed=0):
    return np.random.default_rng(seed).normal(0, sigma, shape)


def observe(image=None, psf=PSF, **more):
    return Observation(noise() if image is None else image, psf, **{"pixel_scale": 0.2} | more)


def test_a_patch_is_in_counts_at_zero_point_30_and_the_arrays_are_spared():
    image, other = noise(), noise(seed=1)
    image.flags.writeable = other.flags.writeable = False
    seen = observe(image, zero_point=27.5, variance=np.ones(image.shape), noise_image=other)
    patch = seen.read(slice(10, 50), slice(250, 300))
    np.testing.assert_allclose(patch.pixels, 10 * image[10:50, 250:], rtol=1e-6)
    np.testing.assert_allclose(patch.noise, 10 * other[10:50, 250:], rtol=1e-6)
    np.testing.assert_allclose(patch.variance, 100)
    assert patch.pixels.dtype == patch.variance.dtype == np.float32 and not patch.bad.any()
    assert seen.has_variance and seen.has_noise_image and seen.noise_sigma is None


def test_a_noise_image_of_another_shape_gives_only_the_level_and_the_correlation():
    seen = observe(noise_image=noise((150, 150), 1.1))
    assert seen.noise_sigma == pytest.approx(1.1, rel=0.02) and not seen.has_noise_image
    assert seen.correlation.shape == (1, 1) and seen.read(*WHOLE).noise is None


def test_a_noise_image_may_vary_in_depth():
    sigma = np.where(np.arange(300) < 250, 1, 3.0) * np.ones((200, 1))
    seen = observe(noise() * sigma, variance=sigma**2, noise_image=noise(seed=1) * sigma)
    assert seen.correlation.shape == (1, 1)


@pytest.mark.parametrize(
    ("plane", "value"),
    [("weight", each) for each in (0, -1, np.nan)]
    + [("variance", each) for each in (0, -1, np.inf, np.nan)]
    + [("image", each) for each in (0, np.nan, -np.inf)],
)
def test_pixels_with_no_data_are_bad_in_any_box(plane, value):
    planes = {plane: np.ones((200, 300))} | {"image": noise()}
    gap = np.zeros((200, 300), bool)
    gap[40:48, 70] = gap[100:103] = True
    planes[plane][gap] = value
    seen = observe(**planes)
    np.testing.assert_array_equal(seen.read(*WHOLE).bad, gap)
    np.testing.assert_array_equal(seen.read(slice(46, 60), slice(70, 72)).bad, gap[46:60, 70:72])


@pytest.mark.parametrize("stated", [{}, {"noise_sigma": 0.6}, {"variance": np.zeros((200, 300))}])
def test_zeros_are_data_without_noise(stated):
    image = np.zeros((200, 300))
    image[20:84, 30:94] = image[100:164, 130:194] = 500 * PSF
    assert not observe(image, **stated).read(*WHOLE).bad.any()


def test_zeros_are_data_in_rounded_noise():
    assert not observe(noise(sigma=0.6).round().astype(int)).read(*WHOLE).bad.any()


@pytest.mark.parametrize(
    ("options", "bad", "saturated"),
    [
        ({}, [1, 2, 32, 34, -32768], []),
        ({"mask_planes": "rubin"}, [1, 2, 34], [2, 34]),
        ({"mask_planes": {"sat": 5}, "bad_bits": ["SAT", 1]}, [1, 32, 34], [32, 34]),
        ({"mask_planes": "rubin", "bad_bits": "~detected,~BAD"}, [2, 34, -32768], [2, 34]),
        ({"bad_bits": 0x8001}, [1, -32768], []),
        ({"bad_bits": ~34}, [1, -32768], []),
        ({"bad_bits": 0x10000}, [], []),
    ],
)
def test_mask_bits_by_name_and_by_value(options, bad, saturated):
    mask = np.zeros((200, 300), ">i2")
    mask[0, :5] = 1, 2, 32, 34, -32768
    patch = observe(mask=mask, **options).read(*WHOLE)
    assert (mask[patch.bad].tolist(), mask[patch.saturated].tolist()) == (bad, saturated)


def test_relative_weights_are_scaled_to_the_noise():
    with pytest.warns(InputWarning, match="taken as relative"):
        seen = observe(noise(sigma=5), weight=np.ones((200, 300)))
    np.testing.assert_allclose(seen.read(*WHOLE).variance, 25, rtol=0.03)


def test_cells_tile_the_image_and_one_may_be_missing():
    cells = PSF * np.arange(1.0, 22).reshape(3, 7, 1, 1)
    cells[2, 6, 0, 0] = np.nan
    psf = observe(psf=cells).psf
    assert psf.cells == (3, 7) and not psf.constant
    # The second row of cells starts at floor(200 / 3) = 66, the second column at 42.
    for x, y, number in ((41, 65, 1), (42, 65, 2), (41.4, 65.6, 8), (-5, 500, 15)):
        assert psf.at(x, y).sum() / PSF.sum() == pytest.approx(number)
    assert np.isnan(psf.at(299, 199)).all()


def test_galsim_images_bring_their_scale():
    picture = galsim.Image(PSF, scale=0.25)
    for psf in (picture, lambda x, y: picture):
        seen = Observation(galsim.Image(noise(), scale=0.25), psf)
        assert seen.pixel_scale == 0.25 and seen.projection is None
        np.testing.assert_array_equal(seen.psf.at(3, 4), PSF)


def test_the_sky_is_noted_or_subtracted():
    y, x = np.indices((500, 700))
    image = noise((500, 700)) + 900 + 0.002 * x - 0.001 * y
    image[100:164, 200:264] += 1e4 * PSF
    with pytest.warns(InputWarning, match="sky of about 900"):
        observe(image)
    left = observe(image, subtract_sky=True).read(*WHOLE).pixels - noise((500, 700))
    left[100:164, 200:264] -= 1e4 * PSF
    assert np.abs(left).max() < 0.1 and abs(left.mean()) < 0.02


def test_memory_is_flat_and_threads_agree(tmp_path):
    with h5py.File(tmp_path / "image.h5", "w") as file:
        image = file.create_dataset("image", data=noise((2000, 2000)).astype("f4") + 50)
        tracemalloc.start()
        seen = observe(image, subtract_sky=True)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < image.nbytes / 2
        boxes = [(slice(y, y + 100), slice(0, 300)) for y in range(0, 800, 100)]
        parts = list(ThreadPoolExecutor(4).map(lambda box: seen.read(*box).pixels, boxes))
        np.testing.assert_array_equal(np.vstack(parts), seen.read(slice(800), slice(300)).pixels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"image": np.ones((3, 50, 50))}, "one Observation for each band"),
        ({"pixel_scale": None}, "give pixel_scale"),
        ({"psf": np.ones((3, 20, 20))}, r"shape \(3, 20, 20\)"),
        ({"psf": -PSF}, "positive sum"),
        ({"psf": "psf.fits"}, "read_observation"),
        ({"mask": np.ones((3, 3))}, r"mask has shape \(3, 3\)"),
        ({"mask": np.zeros((200, 300)), "bad_bits": "SAT"}, "names none"),
        ({"bad_bits": 1}, "has no mask"),
        ({"variance": np.ones((200, 300)), "weight": np.ones((200, 300))}, "give one"),
        ({"noise_sigma": -1}, "noise_sigma is -1"),
        ({"wcs": 0.2}, "WCS is a float"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        observe(**options)


@pytest.mark.parametrize("level", [{"variance": np.array(4.0)}, {"weight": 0.25}])
def test_one_number_may_stand_for_a_map(level):
    assert observe(noise(sigma=2), **level).noise_sigma == 2
    with pytest.raises(ValueError, match=r"^noise_sigma has shape \(200, 300\); .* as variance$"):
        observe(noise_sigma=np.ones((200, 300)))
