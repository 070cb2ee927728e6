"""lsst-i gives the same shear for inputs as they really come. GalSim draws all of them."""

from functools import cache

import galsim
import numpy as np
import pytest
import torch
from astropy.io import fits
from support import GALAXY, MOFFAT, draw, values, within_reach, without_draw

import shearscore
from shearscore.conventions import Flag
from shearscore.estimators.storage import SHIPPED

SHEAR = (0.02, -0.01)
KINDS = (GALAXY, galsim.Sersic(2, half_light_radius=0.35, flux=400).shear(g1=0.15))
RING = [
    each.rotate(22.5 * turn * galsim.degrees).shear(g1=SHEAR[0], g2=SHEAR[1])
    for each in KINDS
    for turn in range(8)
]
OFFSETS = np.random.default_rng(0).uniform(-0.5, 0.5, (len(RING), 2))
ESTIMATOR = shearscore.load("lsst-i")


@cache
def ring(psf=MOFFAT, size=64, scale=0.2):
    pairs = zip(RING, OFFSETS, strict=True)
    return np.stack([draw(galaxy, psf, size, scale, tuple(offset)) for galaxy, offset in pairs])


def measure(images=None, psf=None, **changes):
    arguments = {"pixel_scale": 0.2, "noise_sigma": 0} | changes
    images, psf = ring() if images is None else images, draw() if psf is None else psf
    return ESTIMATOR.measure(images, psf, **arguments)


def shear(*arguments, **changes):
    return shearscore.mean_shear(measure(*arguments, **changes)).g


def test_it_is_small_and_says_what_it_is():
    assert SHIPPED["lsst-i"].stat().st_size < 2e6
    meta = measure().meta
    assert (meta["estimator"], len(meta["sha256"]), meta["frame"]) == ("lsst-i", 64, "pixels")


def test_a_ring_gives_its_shear():
    np.testing.assert_allclose(shear(), SHEAR, atol=2e-4)


@pytest.mark.parametrize("offset", [None, (0.5, 0.5), (2, 2)])
def test_so_it_does_where_the_network_gives_the_shapes(offset):
    images = ring() if offset is None else np.stack([draw(each, offset=offset) for each in RING])
    catalog = without_draw("lsst-i").measure(images, draw(), pixel_scale=0.2, noise_sigma=1.5)
    assert within_reach(catalog)
    np.testing.assert_allclose(shearscore.mean_shear(catalog, exact=True).g, SHEAR, atol=4e-5)


@pytest.mark.parametrize(("offset", "tolerance"), [((0.5, 0.5), 3e-5), ((2, 2), 2e-4)])
def test_galaxies_may_all_lie_off_centre_in_one_direction(offset, tolerance):
    images = np.stack([draw(galaxy, offset=offset) for galaxy in RING])
    np.testing.assert_allclose(shear(images), shear(), atol=tolerance)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "change",
    [
        lambda each: fits.HDUList.fromstring(as_fits(each))[0].data,
        lambda each: each[..., ::-1].copy()[..., ::-1],
        lambda each: each.repeat(2, -1)[..., ::2],
        np.asfortranarray,
        read_only,
        lambda each: each.astype(float),
        lambda each: torch.tensor(each, requires_grad=True),
        np.ma.asarray,
    ],
)
def test_any_kind_of_array_gives_the_same_and_is_not_changed(change):
    images, psf = change(ring().copy()), change(draw())
    options = {"noise_sigma": 0.6, "zero_point": 30.2}
    np.testing.assert_array_equal(
        values(measure(images, psf, **options)), values(measure(**options))
    )
    np.testing.assert_array_equal(images.detach() if torch.is_tensor(images) else images, ring())


def as_fits(array):
    hdu = fits.PrimaryHDU(array)
    data = array.astype(">f4").tobytes()
    return hdu.header.tostring().encode() + data + bytes(-len(data) % 2880)


def test_one_2d_stamp():
    np.testing.assert_allclose(values(measure(ring()[3]))[0], values(measure())[3], atol=2e-5)


@pytest.mark.parametrize(
    ("psf", "tolerance"),
    [
        (37 * draw(), 1e-6),
        (draw(size=41), 2e-5),
        (draw(size=25), 6e-5),
        (draw(offset=(0.5, 0.5)), 1e-5),
        (draw(offset=(-1, 1)), 1e-5),
        (draw(size=(41, 64), offset=(1, 0)), 2e-5),
    ],
)
def test_the_psf_may_have_any_flux_size_and_centre(psf, tolerance):
    np.testing.assert_allclose(shear(psf=psf), shear(), atol=tolerance)


@pytest.mark.parametrize("size", [48, 63, (48, 80)])
def test_stamps_may_have_any_size(size):
    np.testing.assert_allclose(shear(ring(size=size)), shear(), atol=1e-5)


def test_other_pixels_and_units():
    found = shear(3.631 * ring(scale=0.168), draw(scale=0.168), pixel_scale=0.168, zero_point=31.4)
    np.testing.assert_allclose(found, shear(), atol=1e-5)


def test_a_masked_pixel_flags_its_row_alone():
    images = np.ma.array(ring())
    images[5, 0, 0] = np.ma.masked
    catalog, expected = measure(images), values(measure())
    expected[5] = np.nan
    assert list(np.flatnonzero(catalog["flags"])) == [5]
    np.testing.assert_array_equal(values(catalog), expected)


def test_a_row_does_not_depend_on_its_neighbours():
    others = np.concatenate([ring()[:1], 50 * ring()[:0:-1]])
    first, second = (values(measure(each, noise_sigma=0.6))[0] for each in (ring(), others))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"noise_sigma": 8}, "noise is 8 per pixel, outside the 0.14 to 5 "),
        ({"noise_sigma": 0.6, "zero_point": 27}, "noise is 0.6 per pixel, outside the 0.00883 to"),
        ({"psf": draw(psf=MOFFAT.dilate(2.2))}, r'FWHM of 1.7\d", outside the 0.45 to 1.5'),
        (
            {"psf": draw(psf=MOFFAT.shear(g2=0.15))},
            r"ellipticity of 0\.1[45]\d*, outside the 0 to 0.08",
        ),
    ],
)
def test_conditions_outside_the_trained_range_are_refused_unless_extrapolated(changes, message):
    with pytest.raises(ValueError, match=message):
        measure(**changes)
    with pytest.warns(UserWarning, match="bias there is unchecked"):
        assert not measure(**changes, extrapolate=True)["flags"].any()


def test_they_are_flagged_where_only_some_stamps_have_them():
    psfs = [draw(), draw(psf=MOFFAT.dilate(2.2)), draw()]
    with pytest.warns(UserWarning, match="flag 16"):
        catalog = measure(ring()[:3], psfs, noise_sigma=[0.6, 0.6, 8])
    assert list(catalog["flags"]) == [0, Flag.OUT_OF_RANGE, Flag.OUT_OF_RANGE]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"psf": draw(psf=MOFFAT.dilate(0.3), scale=0.27), "pixel_scale": 0.27}, "too coarsely"),
        ({"psf": draw(psf=galsim.Kolmogorov(fwhm=2.2))}, "too wide.* the limit is 30"),
        ({"pixel_scale": 0.6}, '0.6", too coarse'),
        ({"images": ring(size=24)}, "24 pixels.*at least 32"),
        ({"images": np.broadcast_to(0.0, (10**6, 2000, 2000))}, "8 to 1024"),
    ],
)
def test_what_cannot_be_measured_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        measure(**changes, extrapolate=True)
