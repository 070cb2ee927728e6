from dataclasses import replace

import numpy as np
import pytest
import torch

from shearscore.simulate.batches import Simulator, Stream


@pytest.fixture
def simulator(population, survey):
    return Simulator(population, survey, 0, Stream.TEST)


def test_a_galaxy_does_not_depend_on_its_batch(simulator):
    for whole, part in (
        (simulator.unsheared([3, 4, 5], 2), simulator.unsheared([5], 2)),
        (simulator.shear_pairs([3, 4, 5], 0.02), simulator.shear_pairs([5], 0.02)),
    ):
        assert all(np.array_equal(a[2:], b) for a, b in zip(whole, part, strict=True))


def test_every_draw_of_noise_is_independent_and_of_the_right_size(simulator):
    pairs = simulator.shear_pairs([1], 0.02)
    others = [
        simulator.unsheared([0], 2),
        simulator.unsheared([0], 1, epoch=1),
        simulator.unsheared([len(simulator.population)], 1),
        replace(simulator, seed=1).unsheared([0], 1),
        replace(simulator, stream=Stream.CATALOG).unsheared([0], 1),
    ]
    noise = torch.cat([pairs.noise, *(other.noise for other in others)], 1)[0].flatten(1)
    np.testing.assert_allclose(noise.std(1), 0.594, rtol=0.05)
    np.testing.assert_allclose(np.corrcoef(noise), np.eye(len(noise)), atol=0.07)
