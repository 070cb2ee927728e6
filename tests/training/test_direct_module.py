"""The loss and its limit on the bias, for shapes that shear merely shifts."""

from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch.strategies import SingleDeviceStrategy

from shearscore.simulate.loading import Batch
from shearscore.training.recipes.legacy_direct.module import SHAPE_NOISE, DirectModule
from shearscore.training.recipes.legacy_direct.views import ViewPairs

COUNT, SHEAR = 4000, 0.02


class Radial(torch.nn.Module):
    """e (a + b exp(-|e|^2 / 0.02))."""

    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.tensor([0.5, 0.0], dtype=torch.float64))

    def forward(self, view, noise_level):
        e = view[:, 0]
        return e * (self.weights[0] + self.weights[1] * torch.exp(-50 * e.square().sum(1, True)))


def module_for(network, max_bias):
    config = SimpleNamespace(
        max_bias=max_bias, stiffness=0, n_galaxies=COUNT, batch_size=COUNT, accumulate=1, epochs=1
    )
    module = DirectModule(config, SimpleNamespace(network=network), None).double()
    module.trainer = SimpleNamespace(strategy=SingleDeviceStrategy(), world_size=1)
    module.record = lambda metrics: None
    return module


def fit(widths, max_bias):
    """The weights, and the m that they leave, for Gaussian shapes with these widths."""
    shapes = torch.randn(COUNT, 2).double() * torch.tensor(widths).repeat(COUNT // 2)[:, None]
    direction = torch.nn.functional.normalize(torch.randn(COUNT, 2).double())
    pairs = [torch.stack([shapes + g * direction, direction], 1) for g in (SHEAR, -SHEAR)]
    stack = torch.stack(pairs, 1)[:, None, :, :, None]
    classes = torch.zeros(COUNT, 1).long()
    views = ViewPairs(stack, direction, torch.ones(COUNT, 1, 2), classes, classes == 0, classes > 0)
    network = Radial()
    module = module_for(network, max_bias)
    optimizer = torch.optim.SGD(network.parameters(), 0.2, momentum=0.7)
    for _ in range(300):
        optimizer.zero_grad()
        module.training_step(Batch(None, views), 0).backward()
        optimizer.step()
    _, true, estimated = module.terms(views)
    return network.weights.detach(), (true.mean() / estimated.mean() - 1).item()


def test_it_finds_the_score_of_a_gaussian():
    (a, _), _ = fit([0.3, 0.3], max_bias=1)
    assert a.item() == pytest.approx((SHAPE_NOISE / 0.3) ** 2, rel=0.05)


@pytest.mark.slow
def test_it_holds_the_bias_of_a_peaked_population_at_the_limit():
    assert fit([0.05, 0.3], max_bias=1)[1] > 0.015
    assert fit([0.05, 0.3], max_bias=0.01)[1] == pytest.approx(0.01, rel=0.1)


def test_one_wild_batch_does_not_wind_a_multiplier_up():
    module = module_for(Radial(), max_bias=1e-3)
    ones = torch.ones(8, 1).double()
    module._update_multipliers(torch.zeros(8, 1).long(), 100 * ones, ones)
    assert module.multipliers.tolist() == pytest.approx([0.27, *[0] * 9])
