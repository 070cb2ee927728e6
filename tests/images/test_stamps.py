import numpy as np
import pytest
import torch
from astropy import units

from shearscore.images.stamps import StampArrays

IMAGES = np.random.default_rng(0).normal(size=(3, 16, 16)).astype(np.float32)
GOOD = {"images": IMAGES, "psf": IMAGES[0], "pixel_scale": 0.2, "noise_sigma": 1, "zero_point": 30}


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form",
    [
        lambda a: a.astype(">f4"),
        lambda a: a.astype(np.float64),
        lambda a: a[:, ::-1].copy()[:, ::-1],
        np.asfortranarray,
        read_only,
        list,
        lambda a: torch.tensor(a, requires_grad=True),
    ],
)
def test_arrays_in_any_form_give_the_same_batch(form):
    batch = StampArrays(**{**GOOD, "images": form(IMAGES)}).batch(0, 3)
    assert torch.equal(batch.images, torch.from_numpy(IMAGES))


@pytest.mark.parametrize("form", [lambda a: a, list])
def test_masked_pixels_become_nan(form):
    masked = np.ma.masked_greater(IMAGES, 2)
    batch = StampArrays(**{**GOOD, "images": form(masked)}).batch(0, 3)
    assert np.array_equal(batch.images.isnan(), IMAGES > 2)


def test_images_and_noise_move_to_zero_point_30():
    batch = StampArrays(**{**GOOD, "zero_point": 32.5, "noise_sigma": [1, 2, 3]}).batch(1, 3)
    np.testing.assert_allclose(batch.images, IMAGES[1:] / 10, rtol=1e-6)
    np.testing.assert_allclose(batch.noise_sigma, [0.2, 0.3], rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"images": IMAGES[None]}, r"images has shape \(1, 3, 16, 16\)"),
        ({"images": IMAGES[:, :4]}, "8 to 1024 pixels"),
        ({"images": "stamps.fits"}, "real numbers"),
        ({"images": IMAGES.astype(complex)}, "complex"),
        ({"images": [IMAGES[0], IMAGES[0, 1:]]}, "different shapes"),
        ({"psf": IMAGES[:2]}, "3 stamps and 2 PSFs"),
        ({"psf": None}, "psf is a NoneType"),
        ({"pixel_scale": -0.2}, "pixel_scale .* is -0.2"),
        ({"pixel_scale": 5.6e-5}, "arcsec"),
        ({"pixel_scale": None}, "pixel_scale .* is None"),
        ({"noise_sigma": -1}, "noise_sigma is -1"),
        ({"noise_sigma": [1, np.nan, 1]}, "noise_sigma is nan"),
        ({"noise_sigma": [1, 1]}, r"shape \(2,\) for 3 stamps"),
        ({"noise_sigma": 1 * units.nJy}, "unit nJy"),
        ({"zero_point": np.inf}, "zero_point is inf"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        StampArrays(**{**GOOD, **change})
