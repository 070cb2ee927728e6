"""The peer's own detection, on our fields."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from shearscore.simulate.fields.observe import observe
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import mosaic_scene
from shearscore.simulate.synthetic import synthetic

anacal_fields = pytest.importorskip("anacal_fields", reason="anacal is not installed")


@pytest.mark.slow
@pytest.mark.parametrize("settings", ["xlens", "best"])
def test_anacal_finds_the_galaxies_and_their_shear(settings):
    population = synthetic(5000, 25.2, np.random.default_rng(0))
    scene = mosaic_scene(population, (12, 20), 0, spacing=48, magnitudes=(21.5, 23.5))
    tables = []
    for sign in (1, -1):
        field = observe(Rendering(scene, 0.04 * sign, -0.03 * sign))
        rng = np.random.default_rng(0)
        tables.append(anacal_fields.anacal_detect(field.image, field.psf, 0.594, rng, settings))
    plus, minus = tables
    for n, expected in ((1, 0.04), (2, -0.03)):
        response = sum(table[f"de{n}_dg{n}"].sum() for table in tables)
        found = (plus[f"e{n}"].sum() - minus[f"e{n}"].sum()) / response
        assert found == pytest.approx(expected, rel=0.2)
    places = np.c_[plus["x"], plus["y"]]
    offsets = places[KDTree(places).query(scene.positions)[1]] - scene.positions
    assert np.abs(np.median(offsets, 0)).max() < 0.1 and np.median(np.abs(offsets)) < 0.35
