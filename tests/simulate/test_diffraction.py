"""The presets of space telescopes, and their PSFs' wings, which fall only as r^-3."""

from dataclasses import replace

import galsim
import numpy as np
import pytest
import yaml
from released_inputs import ROOT
from scipy.special import j1

import shearscore
from shearscore.evaluate.exposure import SimulatedBand
from shearscore.evaluate.ring import Ring
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.psfs import Profiles
from shearscore.simulate.fields.scene import mosaic_scene
from shearscore.simulate.survey import PSF, Survey


def preset(name):
    values = yaml.safe_load((ROOT / f"conf/survey/{name}.yaml").read_text())
    del values["defaults"]
    return Survey(**values | {"psf": PSF(**values["psf"])})


def test_the_pattern_is_that_of_an_annulus():
    """With x = pi r D / lambda, the amplitude goes as (J1(x) - eps J1(eps x)) / x."""
    blur, eps = PSF("airy", 1.029, obscuration=0.3).with_pixel(1e-3), 0.3
    found = blur.drawImage(nx=64, ny=1, scale=0.1, method="no_pixel").array[0]
    x = np.pi * 0.1 * np.abs(np.arange(64) - 31.5)
    expected = ((j1(x) - eps * j1(eps * x)) / x) ** 2
    np.testing.assert_allclose(found / found.max(), expected / expected.max(), atol=2e-4)


@pytest.mark.parametrize(
    ("name", "fwhm", "depth"),
    [("euclid", 0.15, 26.2), ("roman", 0.155, 26.9), ("jwst", 0.054, 27.5)],
)
def test_a_preset_has_the_width_and_the_depth_that_it_states(name, fwhm, depth):
    survey, finer = preset(name), 4
    fine = survey.blur.drawImage(nx=81, ny=81, scale=survey.pixel_scale / finer, method="no_pixel")
    assert fine.calculateFWHM() == pytest.approx(fwhm, rel=0.03)
    # A matched filter has the noise sigma / sqrt(sum(PSF^2)), here averaged over a star's place.
    limit = 5 * survey.noise_counts / (finer * np.linalg.norm(fine.array))
    assert 30 - 2.5 * np.log10(limit) == pytest.approx(depth, abs=0.02)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"obscuration": 0.3}, "profile to 'airy'"),
        ({"profile": "airy", "obscuration": 1}, "obscuration is 1"),
        ({"profile": "airy", "jitter": 30}, r"jitter \(arcsec\) is 30"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        PSF(**settings)


def test_the_picture_of_an_undersampled_psf_has_the_true_size():
    """It passes the share of a wave 4 pixels long that GalSim's transform gives."""
    survey, k = preset("roman"), np.pi / 2
    true = abs(survey.blur.kValue(k / survey.pixel_scale, 0))

    def error(picture):
        return abs(abs(picture.sum(0) @ np.exp(1j * k * np.arange(len(picture)))) / true - 1)

    assert error(survey.psf_image) < 1e-3 and error(survey.draw(survey.blur, (0.5, 0.5))) > 3e-3
    in_a_field = Profiles(survey.psf, 0, survey.pixel_scale).images[0][24:41, 24:41]
    on_a_stamp = survey.draw(survey.blur, (0.75, 0.75))[40:57, 40:57]
    np.testing.assert_allclose(
        in_a_field / in_a_field.max(), on_a_stamp / on_a_stamp.max(), atol=1e-3
    )


def test_the_wings_add_no_bias_to_a_field(population):
    """Without noise, and on pixels that are fine enough to have no aliasing."""
    discs = replace(population, sersic_index=np.ones_like(population.sersic_index))
    camera = SimulatedBand(Band(psf=replace(preset("euclid").psf, fwhm=0.4), noise_sigma=0))
    ring, estimator = Ring(0.02, turns=4), shearscore.load("fpfs-field")
    scene = mosaic_scene(discs, (2, 2), 1, spacing=96, magnitudes=(21, 23))
    views = list(ring.views(scene, [camera]))[:: ring.phases]
    sums = sum(view.sums(view.detect(estimator)) for view in views)
    assert abs(ring.figures([sums, sums])["m_exact"][0]) < 2e-4


def test_the_wings_add_no_bias_to_stamps():
    survey = preset("euclid")
    galaxy = galsim.Exponential(half_light_radius=0.3, flux=3000).shear(g1=0.2)
    ring = [galaxy.rotate(22.5 * turn * galsim.degrees).shear(g1=0.02) for turn in range(8)]
    places = [(0, 0), (0.5, 0.5)]  # whose aliases cancel, as those of galaxies at random do
    images = [survey.draw(galsim.Convolve(e, survey.blur), at) for e in ring for at in places]
    catalog = shearscore.load("fpfs").measure(
        images, survey.psf_image, pixel_scale=survey.pixel_scale, noise_sigma=0
    )
    assert shearscore.mean_shear(catalog).g[0] == pytest.approx(0.02, rel=1e-3)
