"""The diagram of the signs agrees with conventions.py, GalSim and TreeCorr."""

import galsim
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from sign_diagram import RING, SHEAR, SIDE, galaxy, picture

from shearscore.conventions import SIGNS


def long_axis(pixels):
    """(dx, dy), from the second moments of an array that is indexed [y, x]."""
    y, x = np.indices(pixels.shape)
    return np.linalg.eigh(np.cov([x.ravel(), y.ravel()], aweights=pixels.ravel().clip(0)))[1][:, 1]


def shears_in(panel):
    """g1 + i g2 of each galaxy, as its pixels in the diagram show it."""
    found, pixels = [], picture(panel)
    for place in RING:
        x, y = (round(SIDE / 2 + each) for each in (place.real, place.imag))
        dx, dy = long_axis(pixels[y - 18 : y + 18, x - 18 : x + 18])
        found.append(SHEAR * (dx + 1j * dy) ** 2)
    return np.array(found)


@pytest.mark.parametrize(
    ("panel", "words", "degrees_from_x"),
    [("g1 > 0", "g1>0 stretches along x", 0), ("g2 > 0", "g2>0 along x=y", 45)],
)
def test_in_the_pixels(panel, words, degrees_from_x):
    assert words in SIGNS["pixels"]
    expected = SHEAR * np.exp(2j * np.radians(degrees_from_x))
    np.testing.assert_allclose(shears_in(panel), expected, atol=0.03)


@pytest.mark.parametrize(
    ("panel", "words", "degrees_east_of_north"),
    [("g1 > 0", "g1>0 stretches east-west", 90), ("g2 > 0", "from south-east to north-west", 135)],
)
def test_on_the_sky(panel, words, degrees_east_of_north):
    assert words in SIGNS["sky"]
    flipped_and_turned = galsim.AffineTransform(0.6, 0.8, 0.8, -0.6)
    wcs = galsim.TanWCS(
        flipped_and_turned, galsim.CelestialCoord(1 * galsim.radians, 0.5 * galsim.radians)
    )
    image = galaxy(panel, 0).drawImage(nx=100, ny=100, wcs=wcs.local(galsim.PositionD(0, 0)))
    start, end = (
        SkyCoord(*wcs.toWorld(*xy, units="deg"), unit="deg")
        for xy in ((0.0, 0.0), long_axis(image.array))
    )
    assert start.position_angle(end).deg % 180 == pytest.approx(degrees_east_of_north, abs=0.5)


def test_a_mass_gives_the_tangential_shear():
    g1, g2 = galsim.NFWHalo(1e14, 4, 0.3).getShear((RING.real, RING.imag), 1.0)
    expected = SHEAR * (g1 + 1j * g2) / np.hypot(g1, g2)
    np.testing.assert_allclose(shears_in("tangential > 0"), expected, atol=0.03)


def test_the_cross_shear_is_treecorrs():
    import treecorr

    g = shears_in("cross > 0")
    profile = treecorr.NGCorrelation(min_sep=1, max_sep=100, nbins=1, brute=True)
    sources = treecorr.Catalog(x=RING.real, y=RING.imag, g1=g.real, g2=g.imag)
    profile.process(treecorr.Catalog(x=[0], y=[0]), sources)
    np.testing.assert_allclose([profile.xi[0], profile.xi_im[0]], [0, SHEAR], atol=0.03)
