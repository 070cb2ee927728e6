import galsim
import numpy as np
import pytest
import torch
from support import D4, GALAXY, MOFFAT, PREPARATION, act_on_image, draw, tensor

from shearscore.calibrate.deconvolve import Deconvolver


def prepare(image, psf, scale=0.2):
    return Deconvolver(PREPARATION, tensor(psf), scale, image.shape)(tensor(image))


def smoothed(galaxy):
    """What GalSim draws with the Gaussian in place of the PSF."""
    profile = galsim.Convolve(galaxy, galsim.Gaussian(sigma=PREPARATION.smoothing))
    size = PREPARATION.grid_size
    options = {"nx": size, "ny": size, "scale": PREPARATION.grid_scale, "dtype": float}
    return profile.drawImage(method="sb", **options).array


@pytest.mark.parametrize(
    ("psf", "size", "scale", "psf_size", "psf_offset"),
    [
        (MOFFAT, 64, 0.2, 64, (0, 0)),
        (MOFFAT, 64, 0.2, 64, (0.5, 0.5)),
        (MOFFAT, 63, 0.2, 71, (1, -1)),
        (MOFFAT.shear(g1=0.05, g2=-0.03), (72, 80), 0.168, 75, (0, 0)),
        (galsim.Kolmogorov(fwhm=0.7), 64, 0.2, 64, (0, 0)),
        (galsim.Gaussian(fwhm=0.7), 36, 0.2, 25, (0, 0)),
    ],
)
def test_pixels_match_galsim(psf, size, scale, psf_size, psf_offset):
    image = draw(GALAXY, psf, size, scale)
    prepared = prepare(image, 37 * draw(None, psf, psf_size, scale, psf_offset), scale)
    expected = smoothed(GALAXY)
    # A PSF image lacks up to 0.3% of its flux, which scales the result and leaves its shape alone.
    found = prepared.pixels[0].numpy()
    assert found.max() == pytest.approx(expected.max(), rel=4e-3)
    np.testing.assert_allclose(found / found.max(), expected / expected.max(), atol=5e-4)


@pytest.mark.parametrize("direction", [0, 1])
def test_tangents_match_finite_differences(direction):
    galaxy, step = GALAXY.shift(0.3, -0.2), 0.01 * np.eye(2)[direction]
    plus, minus = (smoothed(galaxy.shear(g1=g1, g2=g2)) for g1, g2 in (step, -step))
    expected = (plus - minus) / 0.02
    tangent = prepare(draw(galaxy), draw()).tangents[0, direction]
    np.testing.assert_allclose(tangent, expected, atol=3e-3 * np.abs(expected).max())


@pytest.mark.parametrize("size", [40, 63, 64])
@pytest.mark.parametrize("element", D4)
def test_it_commutes_with_d4_on_noise(element, size):
    noise, psf = torch.randn(1, size, size), tensor(draw(None, MOFFAT.shear(g1=0.05, g2=0.02)))
    plain = Deconvolver(PREPARATION, psf, 0.2, (size, size))(noise).pixels
    turned = Deconvolver(PREPARATION, act_on_image(element, psf), 0.2, (size, size))
    found = turned.pixels(act_on_image(element, noise))
    torch.testing.assert_close(found, act_on_image(element, plain), atol=2e-4 * plain.std(), rtol=0)


def test_coarse_pixels_are_refused():
    with pytest.raises(ValueError, match=r'pixel_scale is 0.5".*at most 0.314'):
        prepare(draw(GALAXY), draw(), scale=0.5)
