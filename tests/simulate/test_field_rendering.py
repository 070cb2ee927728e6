"""Fields without noise, against GalSim's own drawing."""

from dataclasses import replace

import galsim
import numpy as np
import pytest

from shearscore.errors import InputError
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.halo import Halo
from shearscore.simulate.fields.lensing import sheared, unsheared
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import field_scene, mosaic_scene
from shearscore.simulate.pictured import clumpy
from shearscore.simulate.render import profile
from shearscore.simulate.survey import PSF
from shearscore.simulate.synthetic import synthetic

GALAXIES = synthetic(3000, 25.2, np.random.default_rng(0))
GALAXIES = replace(GALAXIES, sersic_index=np.where(GALAXIES.sersic_index > 2, 4.0, 1.0))
ACCURATE = galsim.GSParams(maxk_threshold=1e-4, folding_threshold=1e-3)
FADED = 1.00193
"""The Moffat loses its far wings, and is scaled back up by this."""


def unlensed(scene, source):
    sources = scene.sources
    if sources.row[source] < 0:
        shape = galsim.DeltaFunction()
    else:
        shape = profile(scene.population, sources.row[source], sources.angle[source])
    flux = 10 ** (0.4 * (30 - sources.magnitudes[source, 3]))
    return shape.dilate(sources.scale[source]).withFlux(flux)


def drawn(sky, psf, shape):
    blurred = galsim.Convolve(sky, psf, gsparams=ACCURATE)
    return blurred.drawImage(nx=shape[1], ny=shape[0], scale=0.2).array


def moments(image, x, y, sigma=3.0):
    dy, dx = np.indices(image.shape) - np.array([y, x])[:, None, None]
    weighted = image * np.exp(-(dx**2 + dy**2) / (2 * sigma**2))
    return (weighted * (dx + 1j * dy) ** 2).sum() / (weighted * (dx**2 + dy**2)).sum()


@pytest.mark.parametrize("fast", [False, True])
def test_a_field_is_galsims_whole_scene_under_one_shear(fast):
    shape = (70, 91)
    scene = field_scene(GALAXIES, shape, 3, magnitudes=(23, 26.5))
    offsets = scene.offset * 0.2
    near = np.flatnonzero((np.abs(offsets) < 15).all(1))
    sky = galsim.Add([unlensed(scene, n).shift(*offsets[n]) for n in near])
    psf = galsim.Moffat(2.5, fwhm=0.8).shear(g1=0.03, g2=-0.04)
    expected = FADED * drawn(sky.shear(g1=0.06, g2=-0.04), psf, shape)
    found = Rendering(scene, 0.06, -0.04, Band(psf=PSF(g1=0.03, g2=-0.04)), fast=fast)
    assert found.truth["inside"].sum() > 5
    assert np.abs(found.image - expected).max() < (1e-3 if fast else 3e-4) * expected.max()


@pytest.mark.parametrize("fwhm", [0.4, 0.8, 1.3])
def test_the_psfs_image_is_galsims_even_where_it_aliases(fwhm):
    scene = mosaic_scene(GALAXIES, (1, 1), 0)
    found = Rendering(scene, band=Band(psf=PSF(fwhm=fwhm, g2=0.05))).psf.given
    expected = drawn(
        galsim.DeltaFunction(), galsim.Moffat(2.5, fwhm=fwhm).shear(g2=0.05), found.shape
    )
    assert found.sum() == pytest.approx(1, abs=1e-4)
    assert np.abs(found / found.max() - expected / expected.max()).max() < 3e-4


def test_a_star_is_the_psfs_image_with_no_more_wings():
    scene = mosaic_scene(GALAXIES, (1, 1), 0, spacing=128, magnitudes=(15, 15))
    scene = replace(
        scene, pivot=scene.centres * 1.0, sources=replace(scene.sources, row=np.array([-1]))
    )
    rendering = Rendering(scene, 0.1, 0)
    expected = np.pad(rendering.psf.given, (32, 31)) * 1e6
    assert np.abs(rendering.image - expected).max() < 5e-5 * expected.max()
    assert rendering.image.sum() == pytest.approx(1e6, rel=1e-5)


@pytest.mark.parametrize("fast, tolerance", [(False, 1e-4), (True, 3e-4)])
def test_the_response_to_shear_is_galsims(fast, tolerance):
    psf, found, expected = galsim.Moffat(2.5, fwhm=0.8), 0, 0
    for seed in range(6):
        scene = mosaic_scene(GALAXIES, (1, 1), seed, magnitudes=(22, 26))
        x, y = scene.pivot[0]
        for g in (0.02, -0.02):
            found += moments(Rendering(scene, g, fast=fast).image, x, y).real / g
            sky = unlensed(scene, 0).shear(g1=g).shift((x - 31.5) * 0.2, (y - 31.5) * 0.2)
            expected += moments(drawn(sky, psf, (64, 64)), x, y).real / g
    assert found == pytest.approx(expected, rel=tolerance)


def test_nothing_jumps_as_the_shear_moves_sources_across_pixels():
    scene = field_scene(GALAXIES, (96, 96), 1, magnitudes=(19, 24))
    images = np.array([Rendering(scene, g).image for g in np.linspace(0.02, 0.0203, 4)])
    corners = [np.ceil(sheared(scene.positions, scene.shape, g, 0)) for g in (0.02, 0.0203)]
    assert (corners[0] != corners[1]).any()
    assert np.abs(np.diff(images, 3, axis=0)).max() < 1e-5 * images.max()


def test_the_fast_renderer_agrees_on_each_source():
    scene = mosaic_scene(GALAXIES, (5, 5), 0, spacing=128, magnitudes=(20, 26.5))
    cells = [
        Rendering(scene, 0.02, 0.03, fast=fast).image.reshape(5, 128, 5, 128)
        for fast in (False, True)
    ]
    assert (np.abs(cells[1] - cells[0]).max((1, 3)) < 1e-3 * cells[0].max((1, 3))).all()


def test_pictures_are_drawn_as_galsim_draws_them():
    scene = mosaic_scene(clumpy(GALAXIES.take(np.arange(50)), 0.5, 10), (1, 1), 2)
    x, y = (scene.pivot[0] - 31.5) * 0.2
    sky = unlensed(scene, 0).shear(g2=0.05).shift(x, y)
    expected = FADED * drawn(sky, galsim.Moffat(2.5, fwhm=0.8), (64, 64))
    found = Rendering(scene, 0, 0.05, fast=True).image
    assert np.abs(found - expected).max() < 5e-4 * expected.max()


def test_a_turned_scene_is_the_turned_image():
    scene = field_scene(GALAXIES, (80, 80), 0, stars=20)
    image, turned = Rendering(scene, 0.05).image, Rendering(scene.turned(), -0.05).image
    assert np.abs(turned - np.rot90(image, -1)).max() < 1e-5 * image.max()
    with pytest.raises(InputError, match="make it square"):
        field_scene(GALAXIES, (80, 81), 0).turned()


def test_positions_map_as_galsims_shear_does_and_back():
    scene = field_scene(GALAXIES, (60, 100), 0)
    truth = Rendering(scene, 0.03, -0.07).truth
    matrix, centre = galsim.Shear(g1=0.03, g2=-0.07).getMatrix(), [49.5, 29.5]
    expected = centre + (scene.positions - centre) @ matrix.T
    assert np.allclose(np.c_[truth["x"], truth["y"]], expected)
    assert np.allclose(sheared(scene.positions, scene.shape, 0.03, -0.07), expected)
    assert np.allclose(unsheared(expected, scene.shape, 0.03, -0.07), scene.positions)
    assert np.allclose(np.c_[truth["g1"], truth["g2"]], [0.03, -0.07])
    with pytest.raises(InputError, match="larger max_shear"):
        Rendering(scene, 0.2)


@pytest.mark.parametrize("cells", [None, (2, 3)])
def test_a_star_has_the_psf_of_its_sheared_place(cells):
    scene = field_scene(GALAXIES, (100, 200), 0, magnitudes=(25, 25), stars=5)
    place = np.array([[66.0, 49.0]])  # the first column of the second cell; unsheared, of the first
    offset = unsheared(place, scene.shape, -0.1, 0) - scene.pivot[:1]
    star = type(scene.sources)(np.array([-1]), np.full((1, 6), 15.0), np.ones(1), np.zeros(1))
    scene = replace(scene, sources=star, pivot=scene.pivot[:1], offset=offset)
    assert not cells or scene.positions[0, 0] < 65
    rendering = Rendering(scene, -0.1, band=Band(psf_variation=0.2, psf_cells=cells))
    psf = rendering.psf.given
    own, other = (psf[0, 1], psf[0, 0]) if cells else (psf(66, 49), psf(190, 5))
    found = rendering.image[17:82, 34:99] / 1e6
    assert np.abs(found - own).max() < 1e-4 * own.max() < 0.01 * np.abs(found - other).max()


def test_a_halo_lenses_as_galsims_does():
    scene = field_scene(GALAXIES, (900, 900), 0, stars=2)
    truth = Rendering(scene, halo=Halo(1e15)).truth
    seen = truth["inside"] & ~truth["is_star"]
    place = [(truth[axis][seen] - 449.5) * 0.2 for axis in "xy"]
    g1, g2, magnification = galsim.NFWHalo(1e15, 4, 0.3).getLensing(place, 1.0)
    assert np.allclose([truth["g1"][seen], truth["g2"][seen]], [g1, g2], atol=2e-5)
    assert np.allclose(truth["magnification"][seen], magnification, rtol=1e-3)
    stars = truth["is_star"]
    assert stars.any() and np.allclose(truth["x"][stars], truth["x_unsheared"][stars])


def test_a_halo_moves_neighbours_by_its_jacobian():
    steps = np.array([[0, 0], [0.5, 0], [-0.5, 0], [0, 0.5], [0, -0.5]])
    moved, jacobian, _ = Halo(5e14).lens(steps + np.array([30.0, -20.0]))
    assert np.allclose(np.c_[moved[1] - moved[2], moved[3] - moved[4]], jacobian[0], atol=1e-3)
