"""Images of stars and galaxies drawn by GalSim alone, for the tests of the PSF and the defects."""

import warnings
from functools import cache

import galsim
import numpy as np
from field_images import PRESET, SIGMA, field_image, noisy
from support import MOFFAT

import shearscore
from shearscore.errors import DoubtWarning

SIDE, SPACING = 600, 50
_rng = np.random.default_rng(3)
_grid = np.mgrid[SPACING : SIDE - 1 : SPACING, SPACING : SIDE - 1 : SPACING].reshape(2, -1).T
PLACES = _grid + _rng.uniform(-4, 4, _grid.shape)
STARS, GALAXIES = PLACES[::2], PLACES[1::2]
STAR_FLUXES = _rng.permutation(np.geomspace(2e3, 6e4, len(STARS)))
PROFILES = [
    galsim.Exponential(half_light_radius=radius, flux=flux).shear(g=g, beta=angle * galsim.radians)
    for radius, flux, g, angle in _rng.uniform([0.3, 300, 0, 0], [0.8, 3e3, 0.4, 3.14], (60, 4))
]


def constant(x, y):
    return MOFFAT


def varying(x, y):
    u, v = 2 * x / SIDE - 1, 2 * y / SIDE - 1
    return MOFFAT.dilate(1 + 0.06 * u).shear(g1=0.02 + 0.025 * v, g2=0.02 * u * v)


def stepped(x, y):
    return MOFFAT if x < 225 else MOFFAT.dilate(1.08).shear(g2=0.04)


@cache
def galaxies(psf=constant):
    return field_image((SIDE, SIDE), GALAXIES, PROFILES, psf)


def stars(psf=constant, count=None, fluxes=STAR_FLUXES, profile=lambda i: galsim.DeltaFunction()):
    points = [profile(i).withFlux(flux) for i, flux in enumerate(fluxes)]
    return field_image((SIDE, SIDE), STARS[:count], points, psf)


@cache
def _sky(psf):
    return noisy(galaxies(psf) + stars(psf))


def sky(psf=constant):
    return _sky(psf).copy()


def picture(psf=MOFFAT, side=81):
    return psf.drawImage(nx=side, ny=side, scale=0.2).array


def observed(image, psf=None, **options):
    """With no ``psf``, it is fitted."""
    return shearscore.Observation(
        image, psf, **{"pixel_scale": 0.2, "noise_sigma": SIGMA} | options
    )


def detected(image, psf=None, **options):
    return PRESET.detect(observed(image, psf, **options), seed=0)


def doubts_of(work, *arguments, **options):
    """Its result, and the doubts that it raised."""
    with warnings.catch_warnings(record=True, action="always") as raised:
        result = work(*arguments, **options)
    return result, [str(each.message) for each in raised if each.category is DoubtWarning]


def model_errors(fitted, true, places):
    """At each place, by GalSim's adaptive moments: the share in size, and g1 and g2."""

    def moments(array):
        found = galsim.Image(array.astype(float), scale=1).FindAdaptiveMom()
        return np.log(found.moments_sigma), found.observed_shape.g1, found.observed_shape.g2

    return np.array(
        [np.subtract(moments(fitted(*each)), moments(picture(true(*each)))) for each in places]
    )
