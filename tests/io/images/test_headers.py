"""Keywords that disagree, frames of positions, and the corners of the FITS and WCS standards."""

import bz2
from pathlib import Path

import galsim
import numpy as np
import pytest
from astropy.coordinates import TETE, BarycentricMeanEcliptic, SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS
from support import draw
from survey_files import TAN, UNITS, X, Y, assert_shear, field, flagged, hdu, measure, noise, write

import shearscore

RA, DEC = WCS(TAN).all_pix2world(X, Y, 0)
PARENTS = {
    "IRAF": {"LTV1": -25, "LTV2": -40.0},
    "Rubin": {"CTYPE1A": "LINEAR", "CTYPE2A": "LINEAR", "CRVAL1A": 25, "CRVAL2A": 40},
    "GalSim": {"GS_XMIN": 26, "GS_YMIN": 41},
}


def with_wcs(**cards):
    return write("x.fits", hdu(field(), **TAN | cards), **UNITS)


def places(**columns):
    Table(columns).write("at.fits", overwrite=True)
    return "at.fits"


@pytest.mark.parametrize("cards", [{"FLUXMAG0": 10 ** (0.4 * 31.4)}, {"BUNIT": "nJy"}])
def test_a_flux_outranks_a_magnitude_that_may_be_for_one_second(cards, capsys):
    write("x.fits", hdu(field() * 10 ** (0.4 * 1.4), **cards), **UNITS | {"MAGZERO": 27.7})
    np.testing.assert_allclose(measure("x.fits")["flux"], measure()["flux"], rtol=1e-5)
    assert "and 27.7 (MAGZERO); the first is used" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("cards", "zero_point"),
    [
        ({"FLUXMAG0": 0.0, "MAGZERO": 99.0, "MAGZP": 27.0}, 27),
        # JWST's own rule is -6.10 - 2.5 log10 of the pixel's area in steradians.
        ({"BUNIT": "MJy/sr"}, -6.10 - 2.5 * np.log10(np.radians(0.2 / 3600) ** 2)),
        # ACS's F814W, as STScI tabulates it.
        ({"BUNIT": "ELECTRONS/S", "PHOTFLAM": 7.03e-20, "PHOTPLAM": 8045.0}, 25.947),
    ],
)
def test_other_ways_to_state_a_zero_point(cards, zero_point):
    write("x.fits", hdu(field(), PIXSCALE=0.2, **cards))
    found = shearscore.read_observation("x.fits", "psf.fits").zero_point
    assert found == pytest.approx(zero_point, abs=2e-3)


def test_the_wcs_outranks_a_nominal_scale_which_the_psf_may_share(capsys):
    write("x.fits", hdu(field(), **TAN), MAGZERO=30, NOISE=0, PIXSCAL1=0.206)
    catalog = measure("x.fits", psf=write("nominal.fits", hdu(draw(), PIXSCAL1=0.206)))
    assert_shear(catalog)
    assert catalog.meta["pixel_scale"] == pytest.approx(0.2)
    assert "0.2 (WCS) and 0.206 (PIXSCAL1)" in capsys.readouterr().err


@pytest.mark.parametrize("parent", PARENTS)
def test_positions_in_the_parents_frame(parent, capsys):
    name, right = with_wcs(**PARENTS[parent]), measure()["e1"]
    for table, flags in (
        ({"x": X + 25, "y": Y + 40, "ra": RA, "dec": DEC}, ()),
        ({"x": X + 25, "y": Y + 40}, ("--origin=parent",)),
        ({"base_SdssCentroid_x": X + 25, "base_SdssCentroid_y": Y + 40}, ()),
        ({"x": X, "y": Y}, ()),
    ):
        found = measure(name, *flags, positions=places(**table))
        np.testing.assert_allclose(found["e1"], right, atol=1e-5)
    notes = capsys.readouterr().err
    assert "agree with ra and dec in the frame of the parent" in notes
    assert "give --origin parent" in notes


def test_positions_that_fit_only_the_parents_frame_are_read_so():
    assert_shear(measure(with_wcs(LTV1=-4000), positions=places(x=X + 4000, y=Y)))


@pytest.mark.parametrize("shift", [1, 25])
def test_ra_and_dec_win_when_they_disagree_with_x_and_y(shift, capsys):
    assert_shear(measure(with_wcs(), positions=places(x=X + shift, y=Y + shift, ra=RA, dec=DEC)))
    assert "so ra and dec are used" in capsys.readouterr().err


def test_ra_and_dec_of_another_place_do_not_displace_x_and_y(capsys):
    assert_shear(measure(with_wcs(), positions=places(x=X, y=Y, ra=RA + 50, dec=DEC)))
    assert "used unchecked" in capsys.readouterr().err


def test_the_positions_table_can_be_chosen():
    tables = [Table({"x": X + 40 * (name == "A"), "y": Y}, meta={"EXTNAME": name}) for name in "AB"]
    write("two.fits", *map(fits.table_to_hdu, tables))
    assert_shear(measure("image.fits", "--table=B", positions="two.fits"))


@pytest.mark.parametrize(
    "cards",
    [
        {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "PV1_1": 1, "PV2_1": 1, "PV1_7": -0.111},
        {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
        | {"A_2_0": 1e-7, "B_0_2": 1e-7},
    ],
)
def test_a_position_far_off_a_distorted_image_costs_its_own_row(cards, capsys):
    ra, dec = np.r_[RA, 153.46, 146, 330, np.nan], np.r_[DEC, -1, 2, 1, 0]
    catalog = measure(with_wcs(**cards), positions=places(ra=ra, dec=dec))
    assert flagged(catalog) == [24, 25, 26, 27]
    assert_shear(catalog, 5e-5)
    assert "4 rows have no position, or one far" in capsys.readouterr().err


@pytest.mark.slow
def test_apparent_and_ecliptic_coordinates_are_turned_to_icrs():
    date = Time("2015-03-01")
    with iers.conf.set_temp("auto_download", False):
        apparent = SkyCoord(RA, DEC, unit="deg", frame=TETE(obstime=date)).icrs
    ecliptic = SkyCoord(RA, DEC, unit="deg", frame=BarycentricMeanEcliptic()).icrs
    for world, cards in (
        (apparent, {"RADESYS": "GAPPT", "DATE-OBS": date.isot}),
        (ecliptic, {"CTYPE1": "ELON-TAN", "CTYPE2": "ELAT-TAN"}),
    ):
        catalog = measure(with_wcs(**cards), positions=places(ra=world.ra.deg, dec=world.dec.deg))
        np.testing.assert_allclose([catalog["x"], catalog["y"]], [X, Y], atol=0.02)
        np.testing.assert_allclose(measure("x.fits")["ra"], world.ra.deg, atol=1e-6, rtol=0)


@pytest.mark.parametrize(("system", "message"), [("GAPPT", "no MJD-OBS"), ("ODD", "not ICRS")])
def test_a_frame_that_cannot_be_placed_is_named(system, message):
    with pytest.raises(SystemExit, match=f"{message}.*--frame pixels"):
        measure(with_wcs(RADESYS=system))
    assert_shear(measure("x.fits", "--frame=pixels", "--pixel-scale=0.2"))


def test_cards_with_no_value_or_a_broken_one_are_passed_over():
    empty = dict.fromkeys(["MAGZERO", "EXTTYPE", "BUNIT", "EQUINOX", "CD1_2", "LTV1", "FILTER"])
    path = Path(with_wcs(**empty, AIRMASS=1.0))
    content = path.read_bytes()
    start = content.index(b"AIRMASS =")
    path.write_bytes(content[:start] + b"AIRMASS = 1.2.3 x".ljust(80) + content[start + 80 :])
    catalog = measure("x.fits", positions=places(ra=RA, dec=DEC))
    assert_shear(catalog)
    assert shearscore.read_observation("x.fits", "psf.fits").band is None


def test_spare_axes_packing_and_trailing_records():
    content = Path(write("x.fits", hdu(field()[None, None], **TAN), **UNITS)).read_bytes()
    Path("x.fits.bz2").write_bytes(bz2.compress(content + b"special".ljust(2880), 1))
    assert_shear(measure("x.fits.bz2"))


def test_python_gives_the_commands_catalogue():
    turned = TAN | {"CD1_2": 1e-5, "CD2_1": 1e-5}
    image, variance = field() + noise(), np.full((340, 500), 0.36)
    write("x.fits", hdu(image, **turned), hdu(variance, "VAR"), MAGZERO=30.2)
    ra, dec = WCS(turned).all_pix2world(X + 0.2, Y + 0.2, 0)
    table = Table({"id": np.arange(24), "ra": ra, "dec": dec, "flux": X})
    command = measure("x.fits", "--seed=2", "--stamp-size=48", positions=places(**table))
    header = fits.getheader("x.fits", 1)
    by_hand = [
        shearscore.Observation(image, draw(), wcs=wcs, variance=variance, zero_point=30.2)
        for wcs in (header, WCS(header), galsim.GSFitsWCS(header=header))
    ]
    for seen in (shearscore.read_observation("x.fits", psf="psf.fits"), *by_hand):
        found = shearscore.load("fpfs").measure(seen, positions=table, seed=2, stamp_size=48)
        assert found.colnames == command.colnames and found.meta["frame"] == "sky"
        for name in ("e1", "de2_dg2", "flux", "flux_input", "x"):
            np.testing.assert_allclose(found[name], command[name], rtol=1e-4, atol=1e-5)


def test_a_flat_galsim_wcs_gives_the_skys_axes():
    flipped = galsim.JacobianWCS(-0.2, 0, 0, 0.2)
    seen = shearscore.Observation(field()[:, ::-1], draw(), wcs=flipped, noise_sigma=0)
    assert_shear(shearscore.load("fpfs").measure(seen, positions=np.c_[499 - X, Y]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "positions is None"),
        ({"positions": np.ones((2, 5))}, r"give \(n, 2\)"),
        ({"positions": [(9, 9)], "pixel_scale": 0.2}, "has its own"),
        ({"positions": [(9, 9)], "frame": "sky"}, "no WCS"),
        ({"positions": [(9, 9)], "stamp_size": 40.5}, "whole number"),
    ],
)
def test_bad_arguments_beside_an_observation(arguments, message):
    seen = shearscore.read_observation("image.fits", "psf.fits")
    with pytest.raises(ValueError, match=message):
        shearscore.load("fpfs").measure(seen, **arguments)
