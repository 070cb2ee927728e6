import numpy as np
import pytest
from scipy.stats import ks_2samp

import shearscore
from shearscore.simulate.batches import Simulator, Stream
from shearscore.simulate.catalogs import read_cosmos
from shearscore.simulate.synthetic import synthetic


@pytest.fixture(scope="module")
def both(cosmos_path):
    return read_cosmos(cosmos_path, 24.5), synthetic(37_000, 24.5, np.random.default_rng(0))


@pytest.mark.parametrize("limit", [20, 24.5, 25.3])
def test_galaxies_are_physical(limit):
    galaxies = synthetic(5000, limit, np.random.default_rng(0))
    assert limit - 0.01 < galaxies.magnitude.max() <= limit
    np.testing.assert_allclose(galaxies.share.sum(1), 1)
    assert galaxies.axis_ratio.min() > 0 and galaxies.axis_ratio.max() <= 1
    assert galaxies.radius.min() > 0 and galaxies.radius.max() <= 3


@pytest.mark.parametrize(
    "quantity",
    [
        lambda galaxies: galaxies.magnitude,
        lambda galaxies: galaxies.half_light_radius[galaxies.magnitude < 22.5],
        lambda galaxies: galaxies.half_light_radius[galaxies.magnitude > 24],
        lambda galaxies: galaxies.axis_ratio[:, 0],
        lambda galaxies: galaxies.sersic_index[:, 0],
        lambda galaxies: galaxies.share[:, 1],
    ],
)
def test_distributions_follow_cosmos(both, quantity):
    assert ks_2samp(*map(quantity, both)).statistic < 0.05


@pytest.mark.slow
def test_fpfs_has_the_shape_noise_that_it_has_on_cosmos(both, survey):
    def shape_noise(galaxies):
        simulator = Simulator(galaxies, survey, 0, Stream.TEST, "fourier")
        stamps = simulator.unsheared(range(8000), copies=1)
        catalog = shearscore.load("fpfs").measure(
            stamps.images + stamps.noise[:, 0], survey.psf_image, pixel_scale=0.2, noise_sigma=0.594
        )
        return shearscore.mean_shear(catalog).shape_noise

    cosmos, ours = map(shape_noise, both)
    assert ours == pytest.approx(cosmos, rel=0.03)  # each is known to 0.8%
