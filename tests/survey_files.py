"""A ring of sheared galaxies that GalSim draws on one image, and ways to write and measure it."""

from functools import cache

import galsim
import numpy as np
from astropy.io import fits
from astropy.table import Table
from support import GALAXY, MOFFAT, draw

import shearscore
from shearscore.cli import main

SHEAR = (0.02, -0.01)
RING = [GALAXY.rotate(30 * i * galsim.degrees).shear(g1=SHEAR[0], g2=SHEAR[1]) for i in range(6)]
Y, X = (80.0 * each.ravel() + 49.5 for each in np.indices((4, 6)))
"""Four rows of the ring, on an image of 340 x 500 pixels."""
UNITS = {"PIXSCALE": 0.2, "MAGZERO": 30.0, "NOISE": 0.0}
TAN = {
    **{"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": -1.0},
    **{"CRPIX1": 250.0, "CRPIX2": 170.0, "CD1_1": -0.2 / 3600, "CD2_2": 0.2 / 3600},
}


@cache
def _field(psfs):
    image = np.zeros((340, 500), np.float32)
    for row, psf in enumerate(psfs):
        image[10 + 80 * row : 90 + 80 * row, 10:490] = _ring(psf)
    return image


@cache
def _ring(psf):
    return np.hstack([draw(galaxy, psf, 80) for galaxy in RING])


def field(psfs=(MOFFAT,) * 4):
    """Each row of galaxies has its own PSF."""
    return _field(tuple(psfs)).copy()


def noise(sigma=0.6, seed=0):
    return np.random.default_rng(seed).normal(0, sigma, (340, 500)).astype(np.float32)


def hdu(data, name=None, kind=fits.ImageHDU, **cards):
    return kind(data, fits.Header(cards), name)


def write(name, *hdus, **cards):
    primary = fits.PrimaryHDU(header=fits.Header(cards))
    fits.HDUList([primary, *hdus]).writeto(name, overwrite=True)
    return name


def start():
    """The files that ``measure`` reads by default, in the working folder."""
    write("image.fits", hdu(field()), **UNITS)
    fits.writeto("psf.fits", draw())
    Table({"x": X, "y": Y}).write("places.fits")


def measure(image="image.fits", *flags, psf="psf.fits", positions="places.fits"):
    named = [f"--psf={psf}"] * bool(psf) + [f"--positions={positions}"] * bool(positions)
    main(["measure", image, *named, "--estimator=fpfs", "--quiet", "-o", "out.fits", *flags])
    return shearscore.read_catalog("out.fits")


def flagged(catalog):
    return np.flatnonzero(catalog["flags"]).tolist()


def assert_shear(catalog, tolerance=2e-5):
    """The default is an m of 1e-3."""
    np.testing.assert_allclose(shearscore.mean_shear(catalog).g, SHEAR, atol=tolerance, rtol=0)
