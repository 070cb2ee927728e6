import math

import pytest
import torch

from shearscore.evaluate.monotonicity import monotonicity


def radial(profile):
    def transform(features):
        size = features[:, :2].norm(dim=1, keepdim=True)
        return features[:, :2] / size * profile(size)

    return transform


@pytest.fixture
def shapes():
    return torch.randn(20_000, 2)


@pytest.mark.parametrize("power", [-1, 0.5, 0.98, 1, 3])
def test_a_power_law(shapes, power):
    rho, slope = monotonicity(radial(lambda size: 7 * size**power), shapes)
    assert rho == pytest.approx(math.copysign(1, power), abs=1e-6)
    assert slope == pytest.approx(power, abs=1e-5)


def test_a_transform_that_folds_at_the_median_has_no_rank_correlation(shapes):
    def tent(size):
        fraction_below = 1 - torch.exp(-(size**2) / 2)
        return torch.minimum(fraction_below, 1 - fraction_below)

    assert monotonicity(radial(tent), shapes).rho == pytest.approx(0, abs=0.03)


def test_the_slope_is_that_of_the_smallest_fifth(shapes):
    knee = math.sqrt(-2 * math.log(0.78))
    assert monotonicity(radial(lambda size: size.clamp(max=knee)), shapes).slope == pytest.approx(1)
    assert monotonicity(radial(lambda size: size.clamp(max=knee / 2)), shapes).slope < 0.9


def test_spin0_inputs_count_for_rho_and_not_for_the_slope(shapes):
    features = torch.cat([shapes, shapes.norm(dim=1, keepdim=True) + torch.randn(20_000, 1)], 1)
    rho, slope = monotonicity(lambda rows: rows[:, :2] * torch.exp(-2 * rows[:, 2:]), features)
    assert rho < 0 and slope == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("value", [0, math.nan, math.inf])
def test_a_broken_transform_gives_nan(shapes, value):
    assert all(map(math.isnan, monotonicity(lambda rows: rows * value, shapes)))
