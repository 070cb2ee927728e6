import galsim
import pytest
from support import PREPARATION, draw, tensor

from shearscore.calibrate.deconvolve import Deconvolver
from shearscore.calibrate.trained_range import psf_shape


@pytest.mark.parametrize("scale", [0.168, 0.2, 0.263])
@pytest.mark.parametrize(
    "psf",
    [galsim.Moffat(2.5, fwhm=0.7), galsim.Kolmogorov(fwhm=1.1), galsim.Gaussian(fwhm=0.8)],
)
def test_the_size_and_ellipticity_of_a_psf_are_galsims(psf, scale):
    image = tensor(draw(psf=psf.shear(g1=0.03, g2=-0.04), scale=scale, offset=(0.3, -1)))
    fwhm, ellipticity = psf_shape(Deconvolver(PREPARATION, image, scale, (64, 64))).ranged
    assert fwhm.item() == pytest.approx(psf.fwhm, rel=0.04)
    assert ellipticity.item() == pytest.approx(0.05, rel=0.1)
