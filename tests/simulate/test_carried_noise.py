import numpy as np
import pytest
from scipy import ndimage

from shearscore.simulate.fields.carried_noise import CarriedNoise
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import field_scene


def test_it_is_white_in_a_crowded_field_at_any_turn_and_shear(population):
    scene = field_scene(population, (40, 40), 1, density=1500, max_shear=0.3)
    scene = scene.take(np.hypot(*scene.offset.T) < 35)
    (fields,) = CarriedNoise(scene, (600,)).under(0.6, [0.2 - 0.1j])
    assert len(scene.sources) > 40
    assert np.abs(fields.var(0) - 1).max() < 5 * np.sqrt(2 / 600)
    power = (np.abs(np.fft.fft2(fields)) ** 2).mean(0) / 40**2
    assert np.abs(power - 1).max() < 5 * np.sqrt(2 / 600)
    assert power.mean() == pytest.approx(1, abs=0.005)


def test_a_source_meets_the_same_noise_wherever_it_is_carried(population):
    scene = field_scene(population, (400, 400), 2, density=30)
    scene = scene.take(np.hypot(*scene.offset.T) < 160)
    noise = CarriedNoise(scene, ())

    def under_sources(angle, g):
        (field,) = noise.under(angle, [g])
        truth = Rendering(scene.turned(angle), g.real, g.imag).truth
        return ndimage.map_coordinates(ndimage.gaussian_filter(field, 2), [truth["y"], truth["x"]])

    assert np.corrcoef(under_sources(0, 0.1 + 0j), under_sources(1, -0.1j))[0, 1] > 0.98
