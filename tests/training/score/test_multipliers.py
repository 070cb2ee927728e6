"""Dual ascent, on a toy whose m falls in proportion to its multiplier."""

import pytest
import torch

from shearscore.training.recipes.score.multipliers import Multipliers


def settled_m(free_m, scatter, class_size, response=0.5):
    multipliers = Multipliers(torch.tensor([class_size, 0]), max_bias=5e-4)
    classes, generator = torch.zeros(16, dtype=torch.long), torch.manual_seed(0)
    history = []
    for _ in range(4000):
        history.append(m := free_m - 5e-4 * multipliers.values[0].item())
        # As in a blend, a scene's true response holds its own bias.
        excess = response * m + scatter * torch.randn(16, generator=generator)
        multipliers.update(multipliers.sums(classes, excess, response + excess))
    assert multipliers.values[1] == 0
    return sum(history[1000:]) / len(history[1000:])


@pytest.mark.parametrize(("free_m", "expected"), [(4e-3, 5e-4), (-4e-3, -5e-4), (3e-4, 3e-4)])
def test_m_ends_at_its_limit_or_below(free_m, expected):
    assert settled_m(free_m, 1e-4, 10**6) == pytest.approx(expected, abs=2e-5)


def test_scatter_is_not_taken_for_bias():
    assert abs(settled_m(0, 0.1, 10**9)) < 2e-3  # each batch's own ratio would give 1e-2


def test_a_small_class_is_held_only_to_its_error():
    assert settled_m(1e-2, 0.01, 100) == pytest.approx(2e-3, abs=4e-4)
