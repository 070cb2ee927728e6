"""The compiled kernels give what the torch kernels give."""

import galsim
import numpy as np
import pytest
import torch
from field_images import SIGMA, field_image, noisy, observed, psf_image
from support import GALAXY, MOFFAT, draw

import shearscore
from shearscore.calibrate.deconvolve import Prepared
from shearscore.calibrate.preparation import Preparation
from shearscore.catalog.columns import RESPONSE_COLUMNS
from shearscore.compiled.encoder import CompiledEncoder
from shearscore.estimators.adaptive import AdaptiveEncoder
from shearscore.estimators.encoder import EncoderArchitecture
from shearscore.evaluate.pairs import measure_pairs
from shearscore.measure.kernel import differentiate
from shearscore.simulate.batches import Simulator, Stream

ELLIPTICAL = MOFFAT.shear(g1=0.03, g2=-0.04)


def galaxies(count):
    """From below the noise to a signal-to-noise of thousands."""
    fluxes = np.geomspace(10, 1e5, count)
    return [GALAXY.withFlux(f).rotate(i * galsim.radians) for i, f in enumerate(fluxes)]


def assert_same(found, expected, tolerance):
    assert found.colnames == expected.colnames and len(found) == len(expected) > 0
    for name in expected.colnames:
        stem = name.removeprefix("d").split("_")[0]
        scale = 1 + abs(expected[stem if stem in ("flux", "snr") else name]) * (name not in "xy")
        with np.errstate(invalid="ignore"):
            np.testing.assert_allclose(
                found[name] / scale, expected[name] / scale, atol=tolerance, rtol=0, err_msg=name
            )


def assert_same_sum(found, expected):
    """The summed response divides the shear, so its error goes straight into m."""
    ours, plain = (
        np.array([np.nansum(each[name]) for name in RESPONSE_COLUMNS]) for each in (found, expected)
    )
    assert abs(ours - plain).max() < 1e-4 * abs(plain[0] + plain[-1]) / 2


@pytest.mark.parametrize("name", ["fpfs", "fpfs-field", "lsst-i"])
@pytest.mark.parametrize(("shape", "own_psfs"), [((64, 64), False), ((51, 47), True)])
def test_on_stamps(name, shape, own_psfs, uncompiled):
    offsets = np.random.default_rng(0).uniform(-1.5, 1.5, (35, 2))
    psfs = [ELLIPTICAL.dilate(0.8 + i / 70) if own_psfs else MOFFAT for i in range(35)]
    parts = zip(galaxies(35), psfs, offsets, strict=True)
    images = noisy(np.stack([draw(g, psf, shape, offset=tuple(at)) for g, psf, at in parts]))
    images[3, 5, 5], images[4] = np.nan, 0
    psf = np.stack([draw(psf=each) for each in psfs[: 35 if own_psfs else 1]])

    def measured():
        return shearscore.load(name).measure(images, psf, pixel_scale=0.2, noise_sigma=SIGMA)

    found = measured()
    uncompiled()
    expected = measured()
    assert_same(found, expected, 2e-3 if name == "lsst-i" else 2e-4)
    assert_same_sum(found, expected)
    assert np.count_nonzero(found["flags"]) < 8


@pytest.mark.parametrize("name", ["fpfs", "lsst-i"])
def test_on_shear_pairs_with_their_second_tangents(name, population, survey, uncompiled):
    pairs = Simulator(population, survey, 0, Stream.TEST).shear_pairs(range(3), 0.02)
    found = measure_pairs(shearscore.load(name), pairs, survey, 0.02)
    uncompiled()
    expected = measure_pairs(shearscore.load(name), pairs, survey, 0.02)
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize(("name", "count"), [("fpfs", 1), ("lsst-field", 1), ("lsst-field", 2)])
def test_on_a_crowded_field(name, count, uncompiled):
    places = np.random.default_rng(1).uniform(0, 150, (40, 2))
    bands = []
    for number, psf in enumerate([ELLIPTICAL, MOFFAT][:count]):
        image = noisy(field_image((150, 150), places, galaxies(40), lambda x, y: psf), number)  # noqa: B023
        bands.append(observed(image, psf_image(psf), noise_sigma=SIGMA, band="ri"[number]))
    found = shearscore.load(name).detect(bands)
    uncompiled()
    expected = shearscore.load(name).detect(bands)
    assert_same(found, expected, 2e-3)
    assert_same_sum(found, expected)


@pytest.mark.parametrize("sizes", [(4, 2, 2, 0), (9, 7, 13, 2)])
def test_an_encoder_of_any_size(sizes):
    torch.manual_seed(0)
    preparation = Preparation(0.45, 16, 0.3, 0.6, 3, tapered=True)
    network = AdaptiveEncoder(EncoderArchitecture(*sizes), preparation, 100.0)
    network.weights.weight.data *= 30
    modes = (
        torch.randn(40, 5, len(network.shapelets.modes)) * torch.logspace(0, 4, 40)[:, None, None]
    )
    level = torch.rand(40, 10) * torch.arange(40.0)[:, None]
    found = CompiledEncoder(network, 0.45)(Prepared(modes), level)
    expected = differentiate(
        lambda each, noise_level: network.of_modes(each, noise_level, 0.45), Prepared(modes), level
    )
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-3)
