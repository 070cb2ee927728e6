from dataclasses import replace

import numpy as np
import pytest
import torch
from support import D4, MOFFAT, PREPARATION, act_on_image, draw, tensor

from shearscore.calibrate.deconvolve import Deconvolver
from shearscore.calibrate.recentre import Recentre
from shearscore.estimators.shapelets import Shapelets
from shearscore.noise.correction import Draw, NoiseCorrection, PreparedNoise


def responses(correction):
    """Of f = J^3, on one pixel of signal 2 and unit noise, where shear just scales the pixel."""
    noise, copy = torch.randn(2, 400_000, dtype=torch.float64) + 0j
    sides = correction.sides(2 + noise, Draw(copy, None))
    return torch.stack([3 * at.real**2 * along.real for at, along in sides]).mean(0).numpy()


@pytest.mark.parametrize(("eps", "both_sides"), [(1, False), (0.2, True), (0.5, False)])
def test_the_mean_response_is_the_closed_form(eps, both_sides):
    found = responses(NoiseCorrection(eps, both_sides))
    expected = 3 * (2**2 + 1 + eps**2) * 2
    assert found.mean() == pytest.approx(expected, abs=4 * found.std() / len(found) ** 0.5)


def test_without_it_the_noise_responds_too():
    assert responses(NoiseCorrection(0, True)).mean() == pytest.approx(30 + 12, rel=0.01)


def test_both_sides_steady_the_response():
    assert (
        responses(NoiseCorrection(0.2, True)).std()
        < 0.6 * responses(NoiseCorrection(0.2, False)).std()
    )


COUNT = 600
ELLIPTICAL = tensor(draw(psf=MOFFAT.shear(g1=0.1, g2=-0.1)))


def autocorrelation(deconvolver, modes):
    pixels = deconvolver.prepare(modes).pixels
    power = torch.fft.rfft2(pixels, s=(64, 64)).abs().square().mean(0)
    return torch.fft.irfft2(power).roll((4, 4), (0, 1))[:9, :9] / pixels[0].numel()


@pytest.mark.parametrize("correlated", [False, True])
def test_a_draw_is_like_prepared_pixel_noise(correlated):
    deconvolver = Deconvolver(PREPARATION, ELLIPTICAL, 0.2, (64, 64))
    pixels, correlation = 0.5 * torch.randn(COUNT, 64, 64), None
    if correlated:
        pixels = (pixels + pixels.roll((1, 1), (1, 2))) / 2**0.5
        correlation = torch.diag(torch.tensor([0.5, 1, 0.5]))
    fresh = PreparedNoise(deconvolver, correlation).draw(torch.full((COUNT,), 0.5), 0, 0)
    expected = autocorrelation(deconvolver, deconvolver.modes(pixels))
    found = autocorrelation(deconvolver, fresh.copy)
    torch.testing.assert_close(found, expected, atol=0.015 * expected.max(), rtol=0)


def test_the_addition_makes_the_noise_symmetric_and_of_the_stated_level():
    deconvolver, sigma = Deconvolver(PREPARATION, ELLIPTICAL, 0.2, (64, 64)), torch.ones(3000)
    noise = PreparedNoise(deconvolver)
    copy, addition = noise.draw(sigma, 0, 0)

    def asymmetry(modes):
        found = autocorrelation(deconvolver, modes)
        return max((act_on_image(each, found) - found).abs().max() for each in D4) / found.max()

    assert asymmetry(copy) > 0.1 and asymmetry(copy + addition) < 0.01
    still = Recentre(replace(PREPARATION, centroid_steps=0))
    view = still(deconvolver.prepare(copy + addition).pixels)
    found = [Shapelets(PREPARATION, ["m00"])(view).std(), view.std()]
    np.testing.assert_allclose(noise.level(sigma)[0], found, rtol=0.04)


def test_a_round_psf_needs_no_addition():
    deconvolver = Deconvolver(PREPARATION, tensor(draw(offset=(0.5, 0.5))), 0.2, (64, 64))
    assert PreparedNoise(deconvolver).draw(torch.ones(1), 0, 0).addition is None


@pytest.mark.parametrize("shear", [{"g1": 0.1}, {"g2": -0.1}, {"g1": 0.08, "g2": 0.03}])
def test_the_addition_gives_both_components_the_same_noise(shear):
    """The symmetry of a square alone leaves the variances 8 to 20% apart."""
    psf, count = tensor(draw(psf=MOFFAT.shear(**shear))), 6000
    deconvolver = Deconvolver(replace(PREPARATION, tapered=True), psf, 0.2, (32, 32))
    modes = sum(PreparedNoise(deconvolver).draw(torch.ones(count), 0, 0))
    view = Recentre(replace(PREPARATION, centroid_steps=0))(deconvolver.prepare(modes).pixels)
    first, second = Shapelets(PREPARATION, ["m22c", "m22s"])(view).var(0)
    assert first / second == pytest.approx(1, abs=2.5 * (4 / count) ** 0.5)
