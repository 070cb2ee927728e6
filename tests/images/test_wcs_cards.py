"""A header's distortion is applied, or else the user is told."""

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from support import DATA
from survey_files import TAN

from shearscore.errors import InputWarning
from shearscore.images.projection import of_header
from shearscore.io.images.files import ImageFile

X, Y = np.array([[0.0, 399, 200], [0, 399, 50]])
STEP = 0.2 / 3600


def sky(projection):
    found = projection.position(X, Y)
    return np.array([found.ra.deg, found.dec.deg])


def with_kind(kind, **cards):
    return TAN | {"CTYPE1": f"RA---{kind}", "CTYPE2": f"DEC--{kind}"} | cards


def undistorted(kind, xi, eta, **cards):
    """The sky at these intermediate coordinates, in degrees."""
    unit = {"CRPIX1": 0.0, "CRPIX2": 0.0, "CD1_1": 1.0, "CD2_2": 1.0}
    return WCS(with_kind(kind, **unit, **cards)).wcs_pix2world(xi, eta, 1)


@pytest.mark.parametrize("spaces", [1, 2, 3])  # so that a card comes to end in one
@pytest.mark.parametrize(
    ("kind", "plain", "radial", "cards"),
    [("TNX", "TAN", "", {}), ("ZPX", "ZPN", "projp1=1. projp3=300. ", {"PV2_1": 1, "PV2_3": 300})],
)
def test_irafs_distortions_follow_their_formula(kind, plain, radial, cards, spaces):
    header = with_kind(kind)
    for axis, name in ((1, "ra {}lngcor"), (2, "dec {}latcor")):
        terms = f"3. 3. 3. 2. 0. 1. 0. 1. 1.e-4 0.002 0.{axis}000 0.004 0.5000 0.6000"
        text = f'wtype={kind.lower()}{" " * spaces}axtype={name.format(radial)} = "{terms} "'
        for i, start in enumerate(range(0, len(text), 68)):
            header[f"WAT{axis}_{i + 1:03d}"] = text[start : start + 68].rstrip()
    xi, eta = -STEP * (X + 1 - TAN["CRPIX1"]), STEP * (Y + 1 - TAN["CRPIX2"])
    shared = 1e-4 + 0.002 * xi + 0.004 * eta + 0.5 * xi * eta + 0.6 * eta**2
    expected = undistorted(plain, xi + shared + 0.1 * xi**2, eta + shared + 0.2 * xi**2, **cards)
    projection = of_header(header)
    np.testing.assert_allclose(sky(projection), expected, atol=1e-9, rtol=0)
    # A survey's folder keeps the WCS as such a text.
    kept = fits.Header.fromstring(projection.wcs.to_header_string(relax=True))
    np.testing.assert_allclose(sky(of_header(kept)), expected, atol=1e-9, rtol=0)


def test_a_legendre_distortion_with_all_cross_terms():
    header = with_kind("TNX", WAT1_001='lngcor = "2 3 2 1 -1 3 0 1 1e-4 2e-4 3e-4 4e-4 5e-4 6e-4"')
    xi, eta = -STEP * (X + 1 - TAN["CRPIX1"]), STEP * (Y + 1 - TAN["CRPIX2"])
    terms = 1e-4 * np.array([[1, 4], [2, 5], [3, 6]])
    shift = np.polynomial.legendre.legval2d((xi - 1) / 2, 2 * eta - 1, terms)
    expected = undistorted("TAN", xi + shift, eta)
    np.testing.assert_allclose(sky(of_header(header)), expected, atol=1e-9, rtol=0)


def test_a_real_tnx_header_agrees_with_galsim():
    if not (path := DATA / "formats" / "tnx.fits").is_file():
        pytest.skip(f"tnx.fits is not in {DATA}; set SHEARSCORE_TEST_DATA to a folder that has it")
    expected = galsim.GSFitsWCS(str(path)).xyToradec(X + 1, Y + 1, units="deg")
    found = of_header(ImageFile(path).parts[0].header()).wcs.all_pix2world(X, Y, 0)
    np.testing.assert_allclose(found, expected, atol=1e-9, rtol=0)


def test_scamps_linear_terms_under_the_name_tan():
    terms = {"PV1_0": 1e-4, "PV1_1": 1.001, "PV1_2": 0.002, "PV2_1": 0.999}
    xi, eta = -STEP * (X + 1 - TAN["CRPIX1"]), STEP * (Y + 1 - TAN["CRPIX2"])
    expected = undistorted("TAN", 1e-4 + 1.001 * xi + 0.002 * eta, 0.999 * eta)
    np.testing.assert_allclose(sky(of_header(TAN | terms)), expected, atol=1e-9, rtol=0)


def test_pc_and_cd_must_agree():
    steps = {"CDELT1": -STEP, "CDELT2": STEP, "PC1_1": 1.0, "PC2_2": 1.0}
    for cards in (steps, {"PC1_1": -STEP, "PC2_2": STEP}):
        np.testing.assert_allclose(sky(of_header(TAN | cards)), sky(of_header(TAN)))
    cos, sin = np.cos(np.radians(10)), np.sin(np.radians(10))
    turned = {"PC1_1": cos, "PC1_2": -sin, "PC2_1": sin, "PC2_2": cos}
    with pytest.raises(ValueError, match=r"PC and CDELT .*-0.19696.* CD cards .*-0.2, 0.0"):
        of_header(TAN | steps | turned)


def test_a_distortion_that_is_lost_or_in_question_is_named():
    with pytest.raises(ValueError, match="ZPX, and the WAT cards .* are lost"):
        of_header(with_kind("ZPX"))
    for header, message in (
        (with_kind("TAN-SIP"), "no A_ORDER"),
        (TAN | {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-6}, "does not end in -SIP"),
        (TAN | {"WAT1_001": 'wtype=tnx axtype=ra lngcor = "3. 4.'}, "WAT cards.*not applied"),
        (TAN | {"AMDX1": 67.2}, "plate solution.*not applied"),
    ):
        with pytest.warns(InputWarning, match=message):
            of_header(header)
