"""The evaluation of ``detect`` finds no bias in it, and finds each bias that is put in."""

import numpy as np
import pytest
from field_images import PRESET
from shearscore.evaluate.fields import additive_sums, bias_sums, ratio

from shearscore.detect import cell_filter, response
from shearscore.noise.model import NoiseModel
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.observe import Effects
from shearscore.simulate.fields.scene import field_scene, mosaic_scene
from shearscore.simulate.survey import PSF


def faint(population, count, **options):
    scenes = (
        mosaic_scene(population, (14, 14), seed, spacing=32, magnitudes=(24, 25.3))
        for seed in range(count)
    )
    return [bias_sums(PRESET, each, 0.02, each.seed % 2, **options) for each in scenes]


def test_the_bias_is_seen_when_the_thinning_term_is_off(population, monkeypatch, uncompiled):
    assert abs(ratio(faint(population, 2, noise_part=False), "nonlinear")[0]) < 0.008
    uncompiled()
    whole = response.peak_motion
    monkeypatch.setattr(
        response, "peak_motion", lambda *d: whole(*d)._replace(thinning=0 * whole(*d).thinning)
    )
    assert -0.09 < ratio(faint(population, 2, noise_part=False), "nonlinear")[0] < -0.025


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"effects": Effects(depth_ratio=2, correlation=0.2, photon_noise=True)},
        {"bands": [Band.lsst("r", PSF(g1=0.05)), Band.lsst("i")]},
    ],
)
def test_faint_galaxies_are_unbiased(population, options):
    m, error = ratio(faint(population, 6, **options), "nonlinear", "noise")
    assert abs(m) < 3.5 * error and error < 5e-3


@pytest.mark.slow
def test_a_draw_with_the_wrong_covariance_is_seen(population, monkeypatch):
    right = NoiseModel.copy
    monkeypatch.setattr(NoiseModel, "copy", lambda *arguments: 0.7 * right(*arguments))
    m, error = ratio(faint(population, 6), "noise")
    assert abs(m) > 5 * error


@pytest.mark.slow
def test_an_elliptical_psf_gives_no_c_unless_the_noise_is_left_anisotropic(population, monkeypatch):
    scenes = [field_scene(population, (640, 640), seed, max_shear=0) for seed in range(6)]
    band = Band(psf=PSF(g1=0.15))

    def c1():
        return np.array(ratio([additive_sums(PRESET, each, band) for each in scenes], "c1"))

    value, error = c1()
    assert abs(value) < 3.5 * error
    monkeypatch.setattr(cell_filter, "MIN_ANISOTROPY", 1)
    value, error = c1()
    assert abs(value) > 5 * error
