"""The response at a peak is the derivative of what GalSim draws, and the sum is smooth."""

import galsim
import numpy as np
import pytest
import torch
from field_images import BLEND, PRESET, SIGMA, noisy, observed, psf_image, scene_image
from support import D4, GALAXY, MOFFAT, act_on_image, act_on_shape, within_reach, without_draw

import shearscore
from shearscore.detect import peaks
from shearscore.detect.response import Sampled
from shearscore.estimators.cnn import D4CNN, Architecture
from shearscore.estimators.network import ModeNetwork
from shearscore.estimators.shapelets import Shapelets
from shearscore.measure.estimator import Estimator
from shearscore.noise.correction import NoiseCorrection

STEP = 2e-3


def estimator_of(name):
    if name != "cnn":
        return shearscore.load(name)
    network = D4CNN(Architecture(2, 1, 1, True, 1.5), PRESET.preparation)
    return Estimator(network, PRESET.preparation, PRESET.correction)


def detect(estimator, scene, scale=0.2, sigma=0, **options):
    image, psf = scene_image(scene, scale=scale, **options), psf_image(scale=scale)
    return estimator.detect(observed(image, psf, pixel_scale=scale, noise_sigma=sigma))


@pytest.mark.parametrize(
    ("name", "scale", "sigma"),
    [
        *(("fpfs", 0.2, 0), ("fpfs-field", 0.168, 0), ("cnn", 0.2, 0)),
        *(("lsst-field", 0.2, 0), ("lsst-i", 0.263, 0)),
        *(("lsst-field", 0.2, 1.2), ("lsst-i", 0.263, 1.5)),
    ],
)
def test_responses_in_a_blend_are_finite_differences(name, scale, sigma):
    estimator = without_draw(name) if sigma else estimator_of(name)
    catalog = detect(estimator, BLEND, scale, sigma)
    assert len(catalog) == 3 and within_reach(catalog) == bool(sigma)
    for g in ("g1", "g2"):
        plus, minus = (
            detect(estimator, BLEND.shear(**{g: s}), scale, sigma) for s in (STEP, -STEP)
        )
        for column in ("e1", "e2", "flux", "size"):
            stated = catalog[f"d{column}_d{g}"]
            largest = max(abs(catalog[f"d{column}_dg{j}"]).max() for j in "12")
            found = (plus[column] - minus[column]) / (2 * STEP)
            np.testing.assert_allclose(stated, found, atol=2e-3 * largest)


class TwoModes(ModeNetwork):
    def __init__(self, modes):
        super().__init__()
        self.shapelets = Shapelets(shearscore.load("lsst-i").preparation, modes)

    def of_modes(self, modes, noise_level, smoothing):
        return modes

    settings = from_settings = None


def response_of_a_star(modes, scale):
    """The largest, over m00."""
    estimator = Estimator(TwoModes(modes), PRESET.preparation, PRESET.correction)
    (star,) = detect(estimator, galsim.DeltaFunction(flux=1e4), scale)
    assert star["flux"] == pytest.approx(1e4, rel=1e-3) and abs(star["size"]) < 1e-3
    m00 = star["flux"] / (2 * np.pi * 0.52**2)
    return max(abs(star[f"de{i}_dg{j}"]) for i in "12" for j in "12") / m00


@pytest.mark.parametrize("scale", [0.2, 0.263])
@pytest.mark.parametrize("order", [2, 8, 14])
def test_a_point_source_has_no_response_in_any_mode(order, scale):
    for modes in ((f"m{order}2c", f"m{order}2s"), (f"m{order}0", f"m{max(order, 4)}4c")):
        assert response_of_a_star(modes, scale) < (1e-3 if order > 8 else 1e-4)


def test_it_would_have_one_without_the_tapers_derivative(monkeypatch, uncompiled):
    uncompiled()
    monkeypatch.setattr(
        "shearscore.measure.fields.peaks.Sampled",
        lambda value, tangent, _, unit: Sampled(value, tangent, tangent, unit),
    )
    assert response_of_a_star(("m142c", "m142s"), 0.2) > 0.1


def test_modes_at_a_peak_are_those_of_a_stamp():
    lsst = shearscore.load("lsst-i")
    for modes in (("m22c", "m22s"), ("m40", "m44s"), ("m62s", "m84c")):
        estimator = Estimator(TwoModes(modes), lsst.preparation, lsst.correction)
        image = scene_image(GALAXY, offset=(0, 0))
        (peak,) = estimator.detect(observed(image))
        (stamp,) = estimator.measure(image, psf_image(), pixel_scale=0.2, noise_sigma=0)
        # The gate is a common factor.
        assert peak["e1"] / peak["e2"] == pytest.approx(stamp["e1"] / stamp["e2"], rel=2e-3)
        assert 0.5 < peak["e1"] / stamp["e1"] <= 1.001
        assert peak["flux"] == pytest.approx(stamp["flux"], rel=1e-4)


def test_the_sum_is_continuous_in_shear_while_two_peaks_merge():
    """Its change over each step is what the responses say, so nothing jumps."""
    pair = galsim.Gaussian(sigma=0.2, flux=1000) + galsim.Gaussian(sigma=0.2, flux=600).shift(
        1.55, 0
    )
    shears = np.linspace(-0.12, 0.2, 33)
    catalogs = [detect(PRESET, pair.shear(g1=g)) for g in shears]
    assert (len(catalogs[0]), len(catalogs[-1])) == (1, 2)
    total, response = (np.array([c[k].sum() for c in catalogs]) for k in ("e1", "de1_dg1"))
    # A further shear adds to arctanh(g).
    expected = (response[1:] + response[:-1]) / 2 * np.diff(np.arctanh(shears))
    np.testing.assert_allclose(np.diff(total), expected, atol=0.02 * abs(expected).max())


def sums_over_phases():
    """Of a crowd of shallow peaks, moved through a pixel by exact Fourier shifts."""
    ky, kx = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(200)] * 2, indexing="ij")
    blur = np.fft.fft2(psf_image(), (200, 200)) * np.exp(-0.5 * 1.5**2 * (kx**2 + ky**2))
    crowd = np.fft.fft2(noisy(np.zeros((200, 200)), sigma=300) + 20) * blur
    sums = []
    for x, y in np.random.default_rng(1).random((6, 2)):
        catalog = PRESET.detect(
            observed(np.fft.ifft2(crowd * np.exp(-1j * (kx * x + ky * y))).real)
        )
        distance = np.maximum(abs(catalog["x"] - x - 100), abs(catalog["y"] - y - 100))
        weight = np.clip((70 - distance) / 10, 0, 1)
        sums.append([np.nansum(weight * catalog[name]) for name in ("e1", "e2")])
    return np.ptp(sums, 0).max()


def test_the_sum_does_not_depend_on_the_phase_of_the_pixels(monkeypatch, uncompiled):
    assert sums_over_phases() < 1e-4
    uncompiled()
    monkeypatch.setattr(peaks, "SEED_STEP", 0.45)
    assert sums_over_phases() > 1e-2


def test_a_noisy_image_turns_and_flips_with_its_catalogue():
    estimator = Estimator(PRESET.network, PRESET.preparation, NoiseCorrection(0, False))
    image = torch.from_numpy(noisy(scene_image(BLEND, MOFFAT)))

    def total(pixels):
        catalog = estimator.detect(observed(pixels.numpy(), noise_sigma=SIGMA))
        return torch.tensor([np.nansum(catalog[name]) for name in ("e1", "e2")])

    for element in D4:
        found = total(act_on_image(element, image))
        torch.testing.assert_close(found, act_on_shape(element, total(image)), atol=2e-5, rtol=0)
