"""GalSim draws sheared galaxies through each WCS, and shapes must come back in its sky frame."""

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from support import GALAXY, MOFFAT

import shearscore
from shearscore.cli import main

SHEAR = (0.02, -0.01)
RING = [GALAXY.rotate(30 * i * galsim.degrees).shear(g1=SHEAR[0], g2=SHEAR[1]) for i in range(6)]
CENTRE = galsim.CelestialCoord(0.0001 * galsim.degrees, -62 * galsim.degrees)
TURN = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
MATRICES = {
    "east to the left": np.eye(2),
    "east to the right": np.diag([-1, 1]),
    "swapped": np.array([[0, 1], [1, 0]]),
    "rotated": TURN,
    "rotated, flipped and sheared": TURN @ np.array([[1.004, 0.002], [0, -1]]),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tangent(matrix, origin=32.5):
    affine = galsim.AffineTransform(
        *(0.2 * matrix).ravel(), origin=galsim.PositionD(origin, origin)
    )
    return galsim.TanWCS(affine, CENTRE)


def stamp(galaxy, wcs):
    profile = MOFFAT if galaxy is None else galsim.Convolve(galaxy, MOFFAT)
    return profile.drawImage(galsim.ImageF(64, 64, wcs=wcs))


def measure(*arguments):
    options = ("--noise-sigma=0", "--zero-point=30", "--estimator=fpfs", "-o", "out.fits")
    main(["measure", "stamps.fits", "--psf=psf.fits", *options, *arguments])
    return shearscore.read_catalog("out.fits")


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("name", MATRICES)
def test_a_cube_gives_the_shear_on_the_sky(name, flat):
    wcs = galsim.JacobianWCS(*(0.2 * MATRICES[name]).ravel()) if flat else tangent(MATRICES[name])
    galsim.fits.writeCube([stamp(each, wcs) for each in RING], "stamps.fits")
    stamp(None, wcs).write("psf.fits")
    catalog = measure()
    np.testing.assert_allclose(shearscore.mean_shear(catalog).g, SHEAR, atol=3e-5)
    assert catalog.meta["FRAME"] == "sky"
    if name == "swapped":
        in_pixels = shearscore.mean_shear(measure("--frame=pixels")).g
        np.testing.assert_allclose(in_pixels, [-SHEAR[0], SHEAR[1]], atol=3e-5)


def test_each_extension_has_its_own_wcs():
    systems = [tangent(each) for each in MATRICES.values()]
    for name, galaxy in (("stamps.fits", GALAXY), ("psf.fits", None)):
        galsim.fits.writeMulti([stamp(galaxy, wcs) for wcs in systems], name)
    catalog = measure()
    # The last WCS has pixels 0.2% larger, and so a window that holds a little more flux.
    tolerances = {"e1": 1e-3, "e2": 1e-3, "flux": 3e-3, "dflux_dg2": 0.02, "de1_dg2": 0.02}
    for name, tolerance in tolerances.items():
        np.testing.assert_allclose(catalog[name], catalog[name][0], rtol=tolerance)


def test_other_celestial_axes_are_turned_to_ra_and_dec():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["GLAT-TAN", "GLON-TAN"], [40, 100]
    wcs.wcs.cdelt, wcs.wcs.crpix = [0.2 / 3600] * 2, [32.5] * 2
    centre, *others = wcs.pixel_to_world([31.5, 32.5, 31.5], [31.5, 31.5, 32.5]).icrs
    east, north = np.transpose(
        [[a.arcsec for a in centre.spherical_offsets_to(each)] for each in others]
    )
    local = galsim.JacobianWCS(*-east, *north)
    fits.writeto(
        "stamps.fits", np.stack([stamp(each, local).array for each in RING]), wcs.to_header()
    )
    stamp(None, local).write("psf.fits")
    np.testing.assert_allclose(shearscore.mean_shear(measure()).g, SHEAR, atol=3e-5)


def test_a_strongly_sheared_wcs_is_refused():
    stamp(GALAXY, wcs := tangent(np.diag([1.05, 1]))).write("stamps.fits")
    stamp(None, wcs).write("psf.fits")
    with pytest.raises(SystemExit, match="shears the pixels by 0.024"):
        measure()


@pytest.mark.parametrize("columns", [("RA", "DEC"), ("x", "y"), ("X_IMAGE", "Y_IMAGE")])
@pytest.mark.parametrize("compression", [None, "gzip_tile"])
def test_stamps_are_cut_at_the_positions_in_a_table(columns, compression):
    wcs = tangent(MATRICES["rotated"], 600)
    image = galsim.ImageF(1200, 200, wcs=wcs)
    x, y = 100.3 + 150.17 * np.arange(8), np.array([*(90.6 + 3.3 * np.arange(6)), 10, np.nan])
    for galaxy, *position in zip(RING, x, y, strict=False):
        part = galsim.Convolve(galaxy, MOFFAT).drawImage(
            nx=96, ny=96, wcs=wcs, center=galsim.PositionD(*position)
        )
        image[part.bounds] += part
    image.write("stamps.fits", compression=compression)
    stamp(None, wcs).write("psf.fits")
    ra, dec = wcs.xyToradec(x, y, units="deg")
    first, second = {"RA": (ra, dec), "x": (x - 1, y - 1), "X_IMAGE": (x, y)}[columns[0]]
    Table([2**62 + np.arange(8), first, second], names=("id", *columns)).write("positions.csv")

    catalog = measure("--positions=positions.csv")
    assert list(catalog["flags"]) == [0] * 6 + [1, 1]
    assert list(catalog["id"] - 2**62) == list(range(8))
    np.testing.assert_allclose(shearscore.mean_shear(catalog).g, SHEAR, atol=5e-5)
    np.testing.assert_allclose(catalog["x"][:6], x[:6] - 1, atol=1e-4)
    np.testing.assert_allclose(
        catalog["DEC" if "DEC" in columns else "dec"][:6], dec[:6], atol=1e-8
    )
    main(["export", "out.fits", "-o", "treecorr.fits"])
    assert Table.read("treecorr.fits")["g2"].mean() == pytest.approx(SHEAR[1], abs=5e-5)
