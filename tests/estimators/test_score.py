import math

import pytest
import torch
from support import PREPARATION

from shearscore.estimators.fpfs import FPFS
from shearscore.estimators.score import Scored
from shearscore.estimators.score_net import ScoreArchitecture, ScoreNet


@pytest.mark.parametrize("shared_weight", [True, False])
def test_only_a_shared_weight_is_covariant_under_rotation(shared_weight):
    network = ScoreNet(ScoreArchitecture(16, 2, 3, shared_weight), n_spin0=2)
    features = torch.randn(100, 4) * torch.tensor([0.1, 0.2, 3, 1]) + 0.05
    network.fit_normalisation(features)
    cos, sin = math.cos(0.7), math.sin(0.7)
    rotation = torch.tensor([[cos, sin], [-sin, cos]])
    turned = torch.cat([features[:, :2] @ rotation, features[:, 2:]], 1)
    assert torch.allclose(network(turned), network(features) @ rotation, atol=1e-5) == shared_weight


def test_intrinsic_inputs_label_stamps_but_cannot_measure_them():
    architecture = ScoreArchitecture(8, 1, 2, True)
    network = Scored(FPFS(PREPARATION, 8.7), architecture, "intrinsic", PREPARATION)
    view = 100 * torch.rand(3, 16, 16)
    assert not torch.equal(
        network.label(view, torch.zeros(3, 2)), network.label(view, torch.ones(3, 2))
    )
    with pytest.raises(ValueError, match="intrinsic magnitude"):
        network(view, torch.zeros(3, 2))
