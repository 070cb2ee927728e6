"""What a scene holds, and that each option changes only its own part."""

from dataclasses import replace

import fit_colours
import numpy as np
import pytest
from scipy.spatial import KDTree
from support import DATA

from shearscore.errors import InputError
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.colours import with_colours
from shearscore.simulate.fields.lensing import sheared
from shearscore.simulate.fields.scene import field_scene, mosaic_scene
from shearscore.simulate.synthetic import synthetic

GALAXIES = synthetic(20_000, 25.2, np.random.default_rng(0))
SHAPE, AREA = (3000, 3000), 100
SCENE = field_scene(GALAXIES, SHAPE, 0)


def inside(positions, shape=SHAPE):
    return ((positions >= -0.5) & (positions < np.array(shape[::-1]) - 0.5)).all(1)


@pytest.mark.parametrize("limit", [22, 25, 26.5])
def test_the_counts_are_the_reference_fields(limit):
    found = (inside(SCENE.positions) & (SCENE.sources.magnitudes[:, 3] < limit)).sum()
    expected = AREA * 46 * (10 ** (0.31 * (limit - 25)) - 10 ** (0.31 * (18.5 - 25)))
    assert found == pytest.approx(expected, abs=3 * expected**0.5)


@pytest.mark.parametrize("limit, end", [(25.2, 25.15), (24.5, 24.5)])
def test_galaxies_are_copies_of_like_magnitude_and_the_faintest_are_shrunk(limit, end):
    population = GALAXIES.take(np.flatnonzero(GALAXIES.magnitude < limit))
    sources = field_scene(population, SHAPE, 0).sources
    magnitude, original = sources.magnitudes[:, 3], population.magnitude[sources.row]
    matched, beyond = (magnitude > 21) & (magnitude < end - 0.01), magnitude > max(end, limit)
    assert (
        np.abs(magnitude - original)[matched].max() <= 0.1 and (sources.scale[matched] == 1).all()
    )
    assert original[beyond].min() == pytest.approx(end - 0.45, abs=0.01)
    assert np.allclose(sources.scale[beyond], 10 ** (-0.1 * (magnitude - original))[beyond])


@pytest.mark.parametrize("g", [(0.1, 0), (-0.1, 0), (0, 0.1), (0.07, -0.07)])
def test_the_image_and_a_border_stay_full_at_any_shear(g):
    shape = (500, 4000)
    positions = sheared(field_scene(GALAXIES, shape, 0).positions, shape, *g)
    corners = [(x, y) for x in (-100, 4100) for y in (-100, 600)]
    assert KDTree(positions).query(corners)[0].max() < 60


def test_stars_and_clusters_leave_the_other_sources_alone():
    other, count = field_scene(GALAXIES, SHAPE, 0, stars=2, clustered=0.3), len(SCENE.sources)
    assert (other.sources.magnitudes[:count] == SCENE.sources.magnitudes).all()
    assert (other.sources.row[count:] == -1).all()
    assert inside(other.positions[count:]).sum() == pytest.approx(2 * AREA, rel=0.2)
    moved = (other.offset[:count] != SCENE.offset).any(1)
    assert (moved == (other.group[:count] >= 0)).all()
    assert moved.mean() == pytest.approx(0.3, abs=0.02)
    pairs = [len(KDTree(each.offset[:count]).query_pairs(10)) for each in (SCENE, other)]
    assert pairs[1] > 1.2 * pairs[0]


def test_a_mosaic_has_groups_around_its_centres():
    scene = mosaic_scene(GALAXIES, (10, 20), 0, spacing=80, members=(2, 5), radius=3)
    assert scene.shape == (800, 1600) and scene.centres[[0, 21]].tolist() == [[40, 40], [120, 120]]
    assert set(np.bincount(scene.group)) == {2, 3, 4, 5}
    assert 0.45 < np.abs(scene.pivot - scene.centres[scene.group]).max() <= 0.5
    assert 14 < np.hypot(*scene.offset.T).max() <= 15
    assert not mosaic_scene(GALAXIES, (3, 3), 0).offset.any()


def test_colours_are_those_of_dc2():
    if not (path := DATA / "dc2_colours.parquet").exists():
        pytest.skip(f"{path} is absent")
    real = fit_colours.read_magnitudes(path)
    drawn = with_colours(real[:, 3], np.random.default_rng(0))
    assert (drawn[:, 3] == real[:, 3]).all()
    assert np.allclose(np.diff(drawn).mean(0), np.diff(real).mean(0), atol=0.03)
    assert np.allclose(np.cov(np.diff(drawn).T), np.cov(np.diff(real).T), atol=0.03)


def test_bands_have_their_own_seeing_and_depth():
    assert Band.lsst("i") == Band()
    assert Band.lsst("g").psf.fwhm == pytest.approx(0.87)
    assert Band.lsst("r").noise_sigma < Band().noise_sigma < Band.lsst("z").noise_sigma


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: field_scene(GALAXIES, (8, 100), 0), "side .* is 8"),
        (lambda: field_scene(GALAXIES, (100.5, 100), 0), "whole number"),
        (lambda: field_scene(GALAXIES, SHAPE, -1), "seed is -1"),
        (lambda: field_scene(GALAXIES, SHAPE, 0, magnitudes=(26, 20)), "lower end first"),
        (lambda: field_scene(GALAXIES, (50_000, 50_000), 0, pixel_scale=2), "make it smaller"),
        (lambda: field_scene(GALAXIES.take(np.arange(0)), SHAPE, 0), "no galaxy"),
        (lambda: mosaic_scene(GALAXIES, (2, 2), 0, members=(3, 2)), "most members is 2"),
        (lambda: replace(Band(), name="V"), "band is 'V'"),
    ],
)
def test_bad_settings_are_refused_by_name(make, message):
    with pytest.raises(InputError, match=message):
        make()
