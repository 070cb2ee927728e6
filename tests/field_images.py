"""Whole images drawn by GalSim alone, for the tests of ``detect``."""

from functools import cache

import galsim
import numpy as np
from support import GALAXY, MOFFAT

import shearscore

SIGMA = 0.594
PRESET = shearscore.load("fpfs-field")
BLEND = (
    GALAXY.shift(-0.6, 0.2)
    + galsim.Gaussian(sigma=0.3, flux=400).shift(1.3, 1.1)
    + galsim.Gaussian(sigma=0.3, flux=60).shift(-3, 3)
)


@cache
def psf_image(psf=MOFFAT, scale=0.2):
    return psf.drawImage(nx=81, ny=81, scale=scale).array


def scene_image(scene, psf=MOFFAT, scale=0.2, offset=(0.2, 0.3)):
    blurred = galsim.Convolve(scene, psf)
    return blurred.drawImage(nx=96, ny=88, scale=scale, offset=offset, dtype=float).array


def field_image(shape, places, galaxies=None, psf=lambda x, y: MOFFAT, wcs=None):
    """A galaxy at each (x, y), counted from 0. By default they form a ring."""
    image = galsim.ImageF(*shape[::-1], xmin=0, ymin=0)
    for i, (x, y) in enumerate(places):
        galaxy = GALAXY.rotate(30 * i * galsim.degrees) if galaxies is None else galaxies[i]
        stamp = galsim.Convolve(galaxy, psf(x, y)).drawImage(
            nx=80, ny=80, wcs=wcs or galsim.PixelScale(0.2), center=galsim.PositionD(x, y)
        )
        image[stamp.bounds & image.bounds] += stamp[stamp.bounds & image.bounds]
    return image.array


def noisy(image, seed=0, sigma=SIGMA):
    return image + sigma * np.random.default_rng(seed).standard_normal(image.shape, np.float32)


def observed(image, psf=None, **options):
    options = {"pixel_scale": 0.2, "noise_sigma": 0} | options
    return shearscore.Observation(image, psf_image() if psf is None else psf, **options)


def good(catalog):
    return catalog[catalog["flags"] == 0]


def distances(catalog, places):
    """From each row to each place: (rows, places)."""
    return np.hypot(
        *(np.array([catalog["x"], catalog["y"]])[..., None] - np.transpose(places)[:, None])
    )


def nearest(catalog, places):
    return catalog[distances(catalog, places).argmin(0)]
