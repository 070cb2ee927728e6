"""The layouts of Pan-STARRS, Rubin's cell coadds, Euclid, JWST and the Legacy Survey."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from support import DATA, draw
from survey_files import TAN, UNITS, X, Y, assert_shear, field, flagged, hdu, measure, noise, write

import shearscore
from shearscore.errors import InputWarning
from shearscore.io.images.observation import read_bands
from shearscore.io.images.options import Options
from shearscore.survey.manifest import read_manifest

WHOLE = slice(None), slice(None)
SKYCELL = "rings.v3.skycell.1784.059.stk.r.unconv"
CELL_COADD = Path(__file__).parent / "rubin" / "cell_coadd.fits.gz"
"""Written by lsst-images 30.2026.4300, from arrays of our own. It is the box y = 3005 to 3054 and
x = 6018 to 6084 of a tract, whose cells of 30 pixels start at (6000, 3000). The PSF of cell (i, j)
is 1 at its centre and (3 i + j) / 8 beside that, and the last cell is missing. Row 5 of the mask
has one bit in each pixel from column 2 on, in the library's order for deep coadds. The image and
the two noise realisations have a sigma of 2 nJy."""


def softened(name, flux, soften, offset, **cards):
    """As a stack is stored: asinh values, in scaled and compressed 16-bit integers."""
    values = 2.5 / np.log(10) * np.arcsinh((flux - offset) / (2 * soften))
    scale, zero = np.ptp(values) / 65000, (values.min() + values.max()) / 2
    image = fits.CompImageHDU(np.round((values - zero) / scale).astype(np.int16))
    image.header.update(BSCALE=scale, BZERO=zero, BSOFTEN=soften, BOFFSET=offset, **cards)
    return write(name, image)


def test_asinh_pixels_give_the_shear():
    assert_shear(measure(softened("x.fits", field(), 0.6, 0.3, **UNITS)), 4e-5)
    write("x.fits", hdu(100 * field(), BSOFTEN=0.6, BOFFSET=0.3), **UNITS)
    with pytest.raises(SystemExit, match="too large for one.*remove BSOFTEN"):
        measure("x.fits")


def test_a_panstarrs_stack_has_its_variance_mask_band_and_zero_point():
    cards = {key: value for key, value in TAN.items() if not key.startswith("CD")}
    cards |= {"CDELT1": 0.25 / 3600, "CDELT2": 0.25 / 3600, "PC001001": -1.0, "PC002002": 1.0}
    cards |= {"HIERARCH FPA.ZP": 25.0, "EXPTIME": 100.0, "HIERARCH FPA.FILTER": "r.00000"}
    flux, variance = field() + noise(), 0.36 + field() / 100
    softened(f"{SKYCELL}.fits", flux, 0.6, 0.1, **cards)
    softened(f"{SKYCELL}.wt.fits", variance, 0.01, 0.36)
    mask = np.zeros(flux.shape, np.uint16)
    mask[3, 4:6] = 32, 256
    names = {"MSKNAM00": "SAT", "MSKVAL00": 32, "MSKNAM01": "MASK.VALUE", "MSKVAL01": 8575}
    write(f"{SKYCELL}.mask.fits", hdu(mask, **names))
    for given in ({}, {"weight": f"{SKYCELL}.wt.fits"}):
        seen = shearscore.read_observation(f"{SKYCELL}.fits", "psf.fits", **given)
        patch = seen.read(*WHOLE)
        assert (seen.band, seen.zero_point, seen.pixel_scale) == ("r", 30, 0.25)
        np.testing.assert_allclose(patch.pixels, flux, atol=1e-4, rtol=1e-4)
        np.testing.assert_allclose(patch.variance, variance, rtol=1e-4)
        assert (patch.bad.sum(), np.argwhere(patch.saturated).tolist()) == (2, [[3, 4]])
    np.testing.assert_allclose(
        seen.projection.central_jacobian(seen.shape), np.eye(2) / 4, atol=1e-5
    )


def test_a_cell_coadd_has_its_mask_noise_band_and_origin():
    seen = shearscore.read_observation(CELL_COADD)
    assert (seen.band, seen.zero_point, seen.parent_origin) == ("i", 31.4, (6018, 3005))
    patch, to_counts = seen.read(*WHOLE), 10 ** (-0.4 * 1.4)
    no_data, saturated, detection_edge, clipped = 2, 5, 6, 7
    assert np.argwhere(patch.bad).tolist() == [
        [5, x] for x in (no_data, saturated, detection_edge, clipped)
    ]
    assert np.argwhere(patch.saturated).tolist() == [[5, saturated]]
    np.testing.assert_allclose(patch.variance, 4 * to_counts**2, rtol=1e-6)


def test_a_cell_coadds_psf_changes_at_the_edges_of_the_tracts_cells():
    Path("coadd.fits").write_bytes(gzip.decompress(CELL_COADD.read_bytes()))
    for given in (None, "coadd.fits"):
        psf = shearscore.read_observation(CELL_COADD, given).psf
        assert (psf.seams(0), psf.seams(1)) == ([25], [12, 42])
        for (x, y), cell in {
            (11, 24): 0,
            (12, 24): 1,
            (66, 0): 2,
            (11, 25): 3,
            (41, 49): 4,
        }.items():
            assert psf.at(x, y)[8, 9] == cell / 8
        assert np.isnan(psf.at(42, 25)).all()
    with pytest.raises(ValueError, match=r"cells .* start at \(6000, 3000\).*do not reach"):
        shearscore.read_observation("image.fits", "coadd.fits")


def test_the_first_noise_realisation_of_a_cell_coadd_is_its_noise_image():
    with fits.open(CELL_COADD) as hdus:
        cards = {"DATAMODL": hdus[0].header["DATAMODL"], **UNITS | {"NOISE": 0.6}}
        draws = [hdu(noise(seed=i), f"NOISE_REALIZATIONS/{i}") for i in (1, 2)]
        write("x.fits", hdu(field() + noise(), "IMAGE"), *draws, hdus["JSON"], **cards)
    patch = shearscore.read_observation("x.fits", "psf.fits").read(*WHOLE)
    np.testing.assert_array_equal(patch.noise, noise(seed=1))


def test_each_band_has_the_psf_and_the_rms_of_its_name():
    rms = np.full((340, 500), 0.6, np.float32)
    rms[50, 210] = 1e16
    images = [hdu(field() + noise(), f"{band}_FLUX", FILTER=band) for band in ("VIS", "NIR_Y")]
    psfs = [hdu(draw(size=33), "NIR_Y_PSF"), hdu(draw(size=21), "VIS_PSF")]
    write("x.fits", *images, *psfs, hdu(2 * rms, "NIR_Y_RMS"), hdu(rms, "VIS_RMS"), PIXSCALE=0.2)
    for seen, side, sigma in zip(read_bands("x.fits"), (21, 33), (0.6, 1.2), strict=True):
        patch = seen.read(*WHOLE)
        assert seen.psf.at(0, 0).shape == (side, side)
        assert np.argwhere(patch.bad).tolist() == [[50, 210]]
        assert patch.variance[0, 0] == pytest.approx(sigma**2)
    write("x.fits", *images, *psfs[:1], PIXSCALE=0.2)
    with pytest.raises(ValueError, match="psf of 'NIR_Y', and none for VIS_FLUX"):
        shearscore.read_observation("x.fits", band="VIS")


@pytest.mark.parametrize("name", ["euclid_q1.fits", "euclid_group.fits"])
def test_the_real_euclid_cutouts(name):
    if not (path := DATA / "space" / name).is_file():
        pytest.skip(f"{name} is not in {DATA}; set SHEARSCORE_TEST_DATA to a folder that has it")
    with fits.open(path) as hdus:
        for number, seen in enumerate(read_bands(path)):
            image, psf, rms = hdus[1 + 3 * number : 4 + 3 * number]
            by_name = shearscore.read_observation(f"{path}[{image.name}]")
            np.testing.assert_array_equal(by_name.psf.at(0, 0), psf.data)
            patch = seen.read(*WHOLE)
            assert seen.zero_point == image.header["MAGZERO"]
            np.testing.assert_array_equal(seen.psf.at(0, 0), psf.data)
            assert patch.bad[rms.data > 1e15].all() and patch.bad.mean() < 0.01
            sigma = np.sqrt(patch.variance[~patch.bad]) / seen.to_counts
            np.testing.assert_allclose(sigma, rms.data[~patch.bad], rtol=1e-5)
        assert 3 * (number + 1) == len(hdus) - 1


@pytest.mark.parametrize("terms", [[], ["VAR_POISSON"], ["VAR_POISSON", "VAR_RNOISE", "VAR_FLAT"]])
def test_jwsts_noise_is_its_err(terms):
    ones = np.ones((340, 500), np.float32)
    planes = [hdu(0.7 * ones, "ERR"), hdu(ones[None].astype(np.int32), "CON"), hdu(9 * ones, "WHT")]
    planes += [hdu(0.1 * ones, name) for name in terms]
    write("i2d.fits", hdu(field() + noise(), "SCI", BUNIT="MJy/sr", **TAN), *planes)
    seen = shearscore.read_observation("i2d.fits", "psf.fits")
    np.testing.assert_allclose(seen.read(*WHOLE).variance, (0.7 * seen.to_counts) ** 2, rtol=1e-5)


def test_an_rms_is_given_as_a_variance_is():
    rms = np.full((340, 500), 0.6)
    rms[50, 210] = 1e16
    fits.writeto("sigma.fits", rms)
    fits.writeto("squared.fits", np.where(rms < 1, rms**2, 0))
    write("x.fits", hdu(field() + noise()), PIXSCALE=0.2)
    by_rms, by_variance = (
        measure("x.fits", f) for f in ("--rms=sigma.fits", "--variance=squared.fits")
    )
    assert flagged(by_rms) == flagged(by_variance) == [2]
    np.testing.assert_allclose(by_rms["e1"][3:], by_variance["e1"][3:], atol=1e-6)
    with pytest.raises(ValueError, match="an rms and a weight are both given"):
        shearscore.read_observation("x.fits", rms=rms, weight=rms)
    Path("list.csv").write_text("image,rms\nx.fits,sigma.fits\nimage.fits,\n")
    named, unnamed = read_manifest(Path("list.csv"), None, Options())
    assert Path(named.options.rms).samefile("sigma.fits") and "rms" not in unnamed.values


def test_stamps_take_an_rms_over_their_header():
    stamp = field()[10:90, 10:90] + noise()[:80, :80]
    write("x.fits", hdu(stamp), **UNITS)
    fits.writeto("sigma.fits", np.full((80, 80), 0.6))
    by_rms, by_level = (
        measure("x.fits", flag, positions=None)
        for flag in ("--rms=sigma.fits", "--noise-sigma=0.6")
    )
    assert by_rms["snr"][0] == pytest.approx(by_level["snr"][0], rel=1e-5)


def test_the_legacy_surveys_bits_of_wise_and_of_regions_leave_pixels_good():
    mask = np.full((340, 500), 2**19 + 2**17, np.int32)
    mask[50, 210] |= 2
    names = {"MBIT_1": "BRIGHT", "MBIT_17": "RESOLVED", "MBIT_19": "WISE_GAIA"}
    assert flagged(
        measure(write("x.fits", hdu(field()), hdu(mask, "MASKBITS", **names), **UNITS))
    ) == [2]


def test_repeated_positions_are_doubted():
    Table({"x": np.r_[X, X + 0.3], "y": np.r_[Y, Y]}).write("twice.fits")
    doubts = shearscore.mean_shear(measure(positions="twice.fits")).doubts
    assert "48 of the 48 positions" in doubts[0] and all("1.41 times" in each for each in doubts)
    seen = shearscore.read_observation("image.fits", "psf.fits")
    with pytest.warns(InputWarning, match="2 of the 25 positions .* first in row 3"):
        catalog = shearscore.load("fpfs").measure(seen, positions=np.c_[X, Y][[*range(24), 3]])
    assert not any(key.startswith("doubt") for key in catalog.meta)
