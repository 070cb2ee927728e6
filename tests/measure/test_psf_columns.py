"""Each row says what its PSF was."""

import galsim
import numpy as np
import pytest
from field_images import PRESET, field_image, nearest, observed, psf_image
from support import GALAXY, draw

SHAPES = [(0.7, 0.04, -0.02), (0.9, -0.01, 0.05)]
PSFS = [galsim.Moffat(beta=2.5, fwhm=fwhm).shear(g1=g1, g2=g2) for fwhm, g1, g2 in SHAPES]


def assert_describes(catalog, shapes):
    fwhm, e1, e2 = np.transpose(shapes)
    np.testing.assert_allclose(catalog["psf_fwhm"], fwhm, rtol=0.04)
    np.testing.assert_allclose([catalog["psf_e1"], catalog["psf_e2"]], [e1, e2], atol=3e-3)


def test_of_stamps():
    images, psfs = [draw(GALAXY, psf) for psf in PSFS], [draw(psf=psf) for psf in PSFS]
    assert_describes(PRESET.measure(images, psfs, pixel_scale=0.2, noise_sigma=0), SHAPES)


@pytest.mark.parametrize("degrees", [0, 30])
def test_of_cells_on_the_sky(degrees):
    cos, sin = 0.2 * np.cos(np.radians(degrees)), 0.2 * np.sin(np.radians(degrees))
    turned, places = galsim.JacobianWCS(cos, -sin, sin, cos), [(40, 40), (120, 40)]
    centre = galsim.CelestialCoord(10 * galsim.degrees, -20 * galsim.degrees)
    wcs = galsim.TanWCS(galsim.AffineTransform(cos, -sin, sin, cos), centre)
    image = field_image((80, 160), places, psf=lambda x, y: PSFS[x > 80], wcs=turned)
    cells = np.array([[psf.drawImage(nx=81, ny=81, wcs=turned).array for psf in PSFS]])
    assert cells.shape[2:] == psf_image().shape
    assert_describes(nearest(PRESET.detect(observed(image, cells, wcs=wcs)), places), SHAPES)
