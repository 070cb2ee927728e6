"""Exposures on their own pixels, against GalSim's drawing through the same WCS."""

from dataclasses import replace

import galsim
import numpy as np
import pytest
from scipy import ndimage

from shearscore.errors import InputError
from shearscore.images.projection import as_projection
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.carried_noise import CarriedNoise, turned_whole
from shearscore.simulate.fields.observe import Effects, observe
from shearscore.simulate.fields.pointing import Pointing
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import field_scene, mosaic_scene
from shearscore.simulate.profiles import from_profiles
from shearscore.simulate.render import profile
from shearscore.simulate.survey import PSF

TURNED = Pointing(0.16, (0.73, -1.21), 0.6, 0.05, -0.03)
FLIPPED = Pointing(0.25, (-0.4, 0.3), -2.0, -0.02, 0.06, flip=True, shape=(60, 74), number=1)
each_pointing = pytest.mark.parametrize("pointing", [TURNED, FLIPPED], ids=["turned", "flipped"])
BAND = Band(psf=PSF(beta=4, g1=0.06, g2=-0.04))
ACCURATE = galsim.GSParams(maxk_threshold=1e-4, folding_threshold=1e-3)
SEEING = galsim.Moffat(4, fwhm=0.8).shear(g1=0.06, g2=-0.04)


@pytest.fixture(scope="module")
def discs(population):
    return replace(population, sersic_index=np.ones_like(population.sersic_index))


def galsims(sky, rendering, ra, dec):
    """GalSim is given only the FITS header, and a place on the sky."""
    wcs = galsim.GSFitsWCS(header=dict(rendering.wcs.to_header()))
    image = galsim.ImageD(*rendering.shape[::-1], wcs=wcs)
    place = wcs.toImage(galsim.CelestialCoord(ra * galsim.degrees, dec * galsim.degrees))
    return galsim.Convolve(sky, SEEING, gsparams=ACCURATE).drawImage(image, center=place).array


@each_pointing
@pytest.mark.parametrize("kind", ["parametric", "fast", "pictured"])
def test_a_galaxy_is_galsims_through_the_same_wcs(discs, pointing, kind):
    own = galsim.Exponential(half_light_radius=0.5, flux=900).shear(g1=0.3, g2=0.2)
    own += galsim.Gaussian(sigma=0.2, flux=300).shift(0.5, 0.1)  # which a mirror would show
    scene = mosaic_scene(from_profiles(own, 30) if kind == "pictured" else discs, (1, 1), 4)
    rendering = Rendering(scene, 0.07, -0.05, BAND, fast=kind == "fast", pointing=pointing)
    plain, (angle,) = Rendering(scene).truth, scene.sources.angle
    if kind == "pictured":
        galaxy = own.rotate(angle * galsim.radians)
    else:
        galaxy = profile(discs, scene.sources.row[0], angle).dilate(scene.sources.scale[0])
    galaxy = galaxy.withFlux(plain["flux"][0]).shear(g1=0.07, g2=-0.05)
    expected = galsims(galaxy, rendering, plain["ra"][0], plain["dec"][0])
    most = (1e-3 if kind == "fast" else 3e-4) * expected.max()
    np.testing.assert_allclose(rendering.image, expected, atol=most)
    for name in ("ra", "dec", "flux"):
        np.testing.assert_allclose(rendering.truth[name], plain[name], rtol=1e-9, atol=1e-9)
    assert (rendering.truth["g1"], rendering.truth["g2"]) == pytest.approx((0.07, -0.05))


@each_pointing
def test_the_psfs_picture_is_the_skys_psf_on_the_exposures_pixels(discs, pointing):
    rendering = Rendering(mosaic_scene(discs, (1, 1), 0), band=BAND, pointing=pointing)
    found = rendering.psf.given
    wcs = galsim.JacobianWCS(*pointing.jacobian.ravel())
    expected = SEEING.withGSParams(ACCURATE).drawImage(nx=len(found), ny=len(found), wcs=wcs).array
    np.testing.assert_allclose(found, expected, atol=1e-4 * expected.max())


@each_pointing
def test_a_pointing_is_found_again_from_its_wcs(pointing):
    pointing = replace(pointing, shape=(50, 50), offset=(0, 0), number=0)
    found = Pointing.of_jacobian(as_projection(pointing.wcs).central_jacobian((50, 50)))
    assert vars(replace(found, shape=(50, 50))) == {
        name: pytest.approx(value, abs=1e-7) for name, value in vars(pointing).items()
    }


def test_an_exposure_without_a_shape_just_covers_its_scene(discs):
    scene = mosaic_scene(discs, (2, 2), 0, spacing=50)
    diagonal = Pointing(0.1, rotation=np.pi / 4).over(scene)
    assert diagonal.shape == (283, 283) and diagonal.reach == pytest.approx(14.15)
    assert Pointing(offset=(1, 0)).over(scene).shape == (100, 110)
    assert Pointing(offset=(1, 0), shape=(100, 100)).reach == pytest.approx(9)


def test_each_exposure_has_its_own_noise_and_defects(discs):
    scene = field_scene(discs, (64, 64), 1, density=0)
    first, second = (
        observe(Rendering(scene, pointing=Pointing(number=n)), 0, Effects(cosmic_rays=0.02))
        for n in (0, 1)
    )
    clean = (first.mask | second.mask) == 0
    assert abs(np.corrcoef(first.image[clean], second.image[clean])[0, 1]) < 0.06
    assert (first.mask & second.mask > 0).sum() < 0.2 * (first.mask > 0).sum()
    with pytest.raises(InputError, match="scene's own pixels"):
        observe(Rendering(scene, pointing=TURNED), follow=True)


def test_carried_noise_is_white_on_an_exposures_pixels(discs):
    scene = field_scene(discs, (40, 40), 1, density=1500, max_shear=0.3)
    scene, pointing = scene.take(np.hypot(*scene.offset.T) < 20), replace(FLIPPED, shape=(30, 36))
    (fields,) = CarriedNoise(scene, (300,), pointing).under(0.6, [0.2 - 0.1j])
    assert len(scene.sources) > 10
    power = (np.abs(np.fft.fft2(fields)) ** 2).mean(0) / fields[0].size
    assert np.abs(power - 1).max() < 5 * np.sqrt(2 / 300)
    assert power.mean() == pytest.approx(1, abs=0.008)


def around_sources(field, scene, angle, g, pointing):
    """The smoothed noise at a point that turns with each source, 0.5" from it."""
    truth = Rendering(scene.turned(angle), g.real, g.imag, pointing=pointing).truth
    step = np.linalg.solve(pointing.jacobian, 0.5 * np.array([np.cos(angle), np.sin(angle)]))
    places = [truth["y"] + step[1], truth["x"] + step[0]]
    return ndimage.map_coordinates(ndimage.gaussian_filter(field, 1.5), places)


@each_pointing
def test_the_noise_turns_with_the_sky_on_an_exposures_pixels(discs, pointing):
    scene = field_scene(discs, (300, 300), 2, density=60)
    scene = scene.take(np.hypot(*scene.offset.T) < 120)
    pointing = replace(pointing, shape=None).over(scene)
    carried = CarriedNoise(scene, (), pointing)
    first, second = (
        around_sources(next(carried.under(angle, [g])), scene, angle, g, pointing)
        for angle, g in ((0, 0.1 + 0j), (1, -0.1j))
    )
    assert len(first) > 20 and np.corrcoef(first, second)[0, 1] > 0.97

    white = np.random.default_rng(0).standard_normal((max(pointing.shape),) * 2)
    first, second = (
        around_sources(turned_whole(white, angle, pointing), scene, angle, 0j, pointing)
        for angle in (0, np.pi / 2)
    )
    assert np.corrcoef(first, second)[0, 1] > 0.98
    plain = Pointing(pointing.pixel_scale, shape=white.shape)
    assert np.corrcoef(first, around_sources(white, scene, 0, 0j, plain))[0, 1] > 0.98
