import galsim
import numpy as np
import pytest
from support import draw

from shearscore.simulate.batches import Simulator, Stream
from shearscore.simulate.placement import Blending, Neighbour, StampPlacement
from shearscore.simulate.render import profile


def test_a_blend_is_sheared_as_one_scene(population, survey):
    central, other = profile(population, 0, 0), profile(population, 5, 0.4)
    scene = central + other.withFlux(2 * central.flux).shift(1.5, -1)
    lensed = scene.rotate(0.7 * galsim.radians).shear(g1=0.1, g2=-0.2)
    placement = StampPlacement(0.7, (0.3, -0.2), Neighbour(5, 2.0, 1.5 - 1j, 0.4))
    found = Simulator(population, survey, 0, Stream.TEST).draw(
        population.take(np.array([0])), [placement], np.array([[[0.1, -0.2]]])
    )[0, 0]
    np.testing.assert_allclose(found, draw(lensed, offset=(0.3, -0.2)), atol=1e-3 * found.max())


def test_neighbours_are_spread_evenly_over_their_ring():
    rng = np.random.default_rng(0)
    drawn = [each for _ in range(4000) if (each := Blending(0.5, (1, 3), (0.1, 10)).draw(rng, 9))]
    distance = np.abs([each.position for each in drawn])
    assert len(drawn) == pytest.approx(2000, abs=120)
    assert 1 <= distance.min() < distance.max() <= 3
    assert np.mean(distance < 2) == pytest.approx(3 / 8, abs=0.04)
    assert np.mean([each.flux_ratio < 1 for each in drawn]) == pytest.approx(0.5, abs=0.04)
