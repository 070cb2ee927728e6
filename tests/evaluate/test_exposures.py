"""The ring test and ``validate`` on images that each have their own grid."""

import json
from dataclasses import replace

import galsim
import numpy as np
import pytest
from astropy.table import Table
from field_images import PRESET

import shearscore
from shearscore.cli import main
from shearscore.errors import unremarked
from shearscore.evaluate import validation
from shearscore.evaluate.exposure import SimulatedBand
from shearscore.evaluate.ring import Ring, noise_sums
from shearscore.evaluate.squares import Squares
from shearscore.measure.estimator import Estimator
from shearscore.measure.fields.detection import Detection
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.observe import observe
from shearscore.simulate.fields.pointing import Pointing
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import field_scene, mosaic_scene
from shearscore.simulate.profiles import from_profiles
from shearscore.simulate.survey import PSF

BRIGHT = galsim.Gaussian(sigma=0.5, flux=1e4).shear(g1=0.2)
FIRST = Pointing(0.2, (1.3, -0.6), 1.0, 0.02, -0.01, flip=True)
SECOND = Pointing(0.25, (-0.5, 0.9), -0.4, -0.01, 0.02, number=1)


def cameras(noise):
    return [
        SimulatedBand(Band(psf=PSF(fwhm=0.8, g1=0.05), noise_sigma=noise), pointing=FIRST),
        SimulatedBand(Band(psf=PSF(fwhm=1.0, g2=0.05), noise_sigma=noise), pointing=SECOND),
    ]


def test_the_ring_finds_the_shear_on_the_scenes_axes():
    scene = mosaic_scene(from_profiles(BRIGHT, 30), (1, 1), 1)
    ring = Ring(0.02)
    views = list(ring.views(scene, cameras(0)))[:: ring.phases]
    catalogs = [view.detect(PRESET) for view in views]
    np.testing.assert_allclose(
        [[*each["x"], *each["y"]] for each in catalogs], [scene.pivot[0]] * 4, atol=0.05
    )
    sums = sum(view.sums(each) for view, each in zip(views, catalogs, strict=True))
    figures = ring.figures([sums, sums])
    assert abs(figures["m1_exact"][0]) < 5e-4 and abs(figures["m2_exact"][0]) < 5e-4


def test_a_mosaics_window_leaves_out_the_sky_beyond_its_groups():
    scene = mosaic_scene(from_profiles(BRIGHT, 30), (1, 2), 1).take(np.array([0]))
    view = next(Ring().views(scene, cameras(0)))
    rows = Table({"x": [32.0, 60, 96, -5], "y": [32.0, 2, 32, 32]})
    assert view.window(rows).tolist() == [1, 1, 0, 0]


def test_a_fields_window_ends_inside_every_exposure(population):
    scene = field_scene(population, (400, 400), 1, density=0)
    narrow = SimulatedBand(pointing=Pointing(0.1, (4, 0), np.pi / 2, shape=(560, 700)))
    view = next(Ring(0, turns=1).views(scene, [SimulatedBand(), narrow]))
    assert [each.shape for each in view.observations] == [(400, 400), (560, 700)]
    # Its shorter side lies along u, and ends 24" from the centre. 15 pixels more stay clear.
    rows = Table({"x": 199.5 + np.array([44, 104, 106]), "y": [199.5] * 3})
    inside, at_edge, outside = view.window(rows)
    assert inside == 1 and at_edge > 0 and outside == 0
    apart = SimulatedBand(pointing=replace(narrow.pointing, offset=(40, 0)))
    with pytest.raises(ValueError, match="share no circle"):
        next(Ring().views(scene, [apart]))


@pytest.mark.slow
def test_two_exposures_have_the_n_eff_and_the_area_of_one_image_as_deep():
    scene = field_scene(from_profiles(BRIGHT / 30, 30), (240, 240), 2, density=40, max_shear=0)
    halves = [
        SimulatedBand(Band(noise_sigma=Band.noise_sigma * 2**0.5), pointing=each)
        for each in (FIRST, replace(SECOND, pixel_scale=0.2))
    ]
    one, two = noise_sums(PRESET, scene), noise_sums(PRESET, scene, halves)
    assert two.area == pytest.approx(one.area, rel=0.2) and two.area <= 0.8**2
    assert two.response / two.area == pytest.approx(one.response / one.area, rel=0.25)
    inner = noise_sums(PRESET, scene, halves, within=18)
    assert inner.area == pytest.approx(np.pi * 0.3**2)
    assert np.hypot(inner.e1, inner.e2) < 2e-3 * inner.response
    with pytest.raises(ValueError, match="share a radius of only 24"):
        noise_sums(PRESET, scene, halves, within=30)


def exposures(population, pointings, noise=0.0, bands="ii"):
    scene = field_scene(population, (64, 64), 0, density=0)
    seeing = [PSF(fwhm=0.8, g1=0.05), PSF(fwhm=1.0, g2=0.05)]
    return [
        observe(Rendering(scene, band=Band(name, psf, noise), pointing=each)).observation(
            stars=False, find_defects=False
        )
        for name, psf, each in zip(bands, seeing, pointings, strict=True)
    ]


def squares_of(images):
    with unremarked():
        return Squares(Detection(PRESET, images, 0, None, False, False).images, False)


def test_each_square_keeps_its_images_psf_and_its_place_beside_the_others(population):
    images = exposures(population, [FIRST, SECOND], 0.5)
    squares, rng = squares_of(images), np.random.default_rng(0)
    first, second = next(each for _ in range(20) if len(each := squares.draw(2, 32, rng)) == 2)
    np.testing.assert_allclose(
        np.linalg.solve(first.pointing.jacobian, second.pointing.jacobian),
        np.linalg.solve(FIRST.jacobian, SECOND.jacobian),
        atol=1e-5,
    )
    np.testing.assert_allclose(first.pointing.axes, np.eye(2), atol=1e-5)
    for square, image in zip((first, second), images, strict=True):
        assert square.pointing.reach >= 32 * 0.25 and square.band == "i"
        np.testing.assert_array_equal(square.stated_psf, image.psf.at(0, 0))


def test_squares_lie_evenly_on_the_sky_that_every_band_covers(population):
    """Two images that overlap by half cover three equal strips, of which one has both."""
    pointings = [Pointing(offset=(10 * i, 0), shape=(100, 100), number=i) for i in (0, 1)]
    rng = np.random.default_rng(0)
    squares = squares_of(exposures(population, pointings, 0.5))
    counts = [len(squares.draw(1, 16, rng)) for _ in range(150)]
    assert min(counts) == 1 and np.mean(counts) == pytest.approx(4 / 3, abs=0.1)
    squares = squares_of(exposures(population, pointings, 0.5, "ri"))
    assert {len(squares.draw(1, 16, rng)) for _ in range(10)} == {2}


@pytest.mark.slow
def test_bright_galaxies_on_two_grids_meet_the_requirement(population, monkeypatch):
    monkeypatch.setattr(validation, "ACROSS", 2)
    monkeypatch.setattr(validation, "OWN_MEMBERS", (1, 1))
    images = exposures(population, [FIRST, SECOND], 0.01)
    result = shearscore.validate(images, estimator=PRESET, galaxies=BRIGHT, scenes=4)
    assert result.largest_m < 2e-3, result


@pytest.mark.slow
def test_the_command_on_a_space_image(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(validation, "ACROSS", 2)
    monkeypatch.setattr(validation, "reference_galaxies", lambda *_: from_profiles(BRIGHT, 30))
    euclid = "--psf-fwhm 0.128 --diffraction 0.35 0.03 --pixel-scale 0.1 --noise-sigma 2"
    main(f"simulate --field -o e.fits --psf p.fits --size 100 --fast --quiet {euclid}".split())
    smoothings, detect = set(), Estimator.detect

    def recorded(*arguments, **options):
        catalog = detect(*arguments, **options)
        smoothings.add(catalog.meta["smoothing"])
        return catalog

    monkeypatch.setattr(Estimator, "detect", recorded)
    capsys.readouterr()
    main(
        ["validate", "e.fits", "--psf", "p.fits", "--scenes", "4", "--smoothing", "0.25", "--json"]
    )
    printed = capsys.readouterr()
    assert smoothings == {0.25} and "the simulations have no aliasing" in printed.err
    assert json.loads(printed.out)["verdict"] != "failed"
