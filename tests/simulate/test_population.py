import numpy as np
import pytest


def test_the_sets_share_no_galaxy_and_lose_none(population):
    split = population.split(0.1, 0.3, np.random.default_rng(0))
    assert list(map(len, split)) == [1200, 200, 600]
    together = np.concatenate([part.magnitude for part in split])
    assert len(set(together)) == 2000 and set(together) == set(population.magnitude)


def test_too_few_galaxies_are_refused(population):
    with pytest.raises(ValueError, match="5 galaxies are too few"):
        population.take(np.arange(5)).split(0.1, 0.3, np.random.default_rng(0))
