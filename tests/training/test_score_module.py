"""RDSM recovers scores that are known in closed form."""

import pytest
import torch

from shearscore.estimators.score_net import ScoreArchitecture, ScoreInputs, ScoreNet
from shearscore.training.config import ScoreConfig, TrainerConfig
from shearscore.training.data import ShapeData, Simulations
from shearscore.training.recipes.paper.score_module import ScoreModule
from shearscore.training.run.runtime import Runtime

COUNT, SIGMA, RESPONSE = 100_000, 0.5, 0.4
CONFIG = ScoreConfig(
    epochs=8,
    batch_size=1000,
    learning_rate=1e-2,
    weight_decay=0,
    schedule="one_cycle",
    architecture=ScoreArchitecture(32, 2, 2, True),
    sigma=SIGMA,
    noise_on="both",
    spin0="none",
    case=1,
    project_target=True,
    warmup_fraction=0.1,
)


def learn(folder, features, response, **changes):
    config = CONFIG.model_copy(update=changes)
    network = ScoreNet(config.architecture, features.shape[1] - 2)
    network.fit_normalisation(features)
    shapes, held_out = ScoreInputs(features, response), ScoreInputs(features[:500], response[:500])
    trainer = {"accelerator": "cpu", "devices": 1, "num_nodes": 1, "workers": 0, "threads": 1}
    Runtime(TrainerConfig(**trainer, progress=False)).fit(
        ScoreModule(config, network, COUNT),
        ShapeData(Simulations(None, None, seed=0), shapes, held_out, config.batch_size),
        folder,
        logger=None,
    )
    return network.requires_grad_(False)


def distance(found, expected):
    return ((found - expected).norm() / expected.norm()).item()


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [{}, {"project_target": False}, {"architecture": ScoreArchitecture(32, 2, 2, False)}],
)
def test_a_mixture_of_two_gaussians(tmp_path, changes):
    widths = torch.tensor([0.05, 0.15])
    shapes = torch.randn(COUNT, 2) * widths.repeat(COUNT // 2)[:, None]
    network = learn(tmp_path, shapes, RESPONSE * torch.eye(2).expand(COUNT, 2, 2), **changes)

    variances = widths**2 + (SIGMA * shapes.std()) ** 2
    density = torch.exp(-shapes.square().sum(1, keepdim=True) / (2 * variances)) / variances
    expected = RESPONSE * shapes * ((density / variances).sum(1) / density.sum(1))[:, None]
    assert distance(network(shapes), expected) < 0.06
    best_line = shapes * (expected * shapes).sum() / shapes.square().sum()
    assert distance(best_line, expected) > 0.3


@pytest.mark.slow
def test_noise_on_e1_alone_gives_both_components(tmp_path):
    shapes = 0.1 * torch.randn(COUNT, 2)
    network = learn(tmp_path, shapes, RESPONSE * torch.eye(2).expand(COUNT, 2, 2), noise_on="e1")
    assert distance(network(shapes), RESPONSE * shapes / (0.1**2 * (1 + SIGMA**2))) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize(("spin0", "case"), [("measured", 1), ("measured", 2), ("intrinsic", 1)])
def test_a_spin0_response_counts_only_in_case_1(tmp_path, spin0, case):
    """e and m are independent normals, and dm/dg is along e, as it is for M00."""
    shapes, spin0_input = 0.1 * torch.randn(COUNT, 2), torch.randn(COUNT, 1)
    features = torch.cat([shapes, 5 + 2 * spin0_input], 1)
    response = torch.cat([RESPONSE * torch.eye(2).expand(COUNT, 2, 2), 40 * shapes[:, None]], 1)
    network = learn(tmp_path, features, response, spin0=spin0, case=case)

    smoothing = 1 + SIGMA**2
    conditional = RESPONSE * shapes / (0.1**2 * smoothing)
    joint = conditional + (40 * shapes / smoothing) * spin0_input / (2 * smoothing)
    assert distance(conditional, joint) > 0.3
    assert (
        distance(network(features), joint if (spin0, case) == ("measured", 1) else conditional)
        < 0.08
    )


def test_the_warm_up_starts_from_the_unit_vector_along_e():
    network = ScoreNet(CONFIG.architecture, 0)
    torch.nn.init.zeros_(network.output.weight)
    torch.nn.init.zeros_(network.output.bias)
    module = ScoreModule(CONFIG, network, 1)
    shapes, noise = (
        ScoreInputs(torch.tensor([[2.0, -0.5]]), torch.eye(2)[None]),
        torch.tensor([[2.0, 1.0]]),
    )
    # The perturbed e is (3, 0). The target is (4, 2), and so (4, 0) once projected.
    losses = [module.losses(shapes, noise, blend).item() for blend in (0, 0.5, 1)]
    assert losses == pytest.approx([1, 2.5**2, 4**2])
