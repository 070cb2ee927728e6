"""Shape noise and bias of several estimators on the same simulated shear pairs."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from shearscore.estimators.model import Model
from shearscore.evaluate.accumulate import Team, accumulate
from shearscore.evaluate.bias import GROUPS, GalaxyTerms, summarise
from shearscore.evaluate.pairs import measure_pairs
from shearscore.simulate.batches import ShearPairs, Simulator
from shearscore.simulate.loading import draw_pairs


def assess(
    team: Team,
    simulator: Simulator,
    estimators: Mapping[str, Model],
    count: int,
    shear: float,
    partial_sums: Path | None,
    **options: Any,
) -> dict[str, dict[str, Any]]:
    """Each estimator's figures on ``count`` pairs. One that is undefined is None.

    ``options`` go to ``measure_pairs``.
    """
    on_device = [each.to(team.device) for each in estimators.values()]
    options = {"survey": simulator.survey, "shear": shear, **options}

    def measure(pairs: ShearPairs) -> Tensor:
        return torch.stack([measure_pairs(each, pairs, **options) for each in on_device], 1)

    sums = accumulate(
        team,
        "evaluate",
        count,
        partial(draw_pairs, simulator, shear),
        measure,
        bins=lambda numbers: simulator.rows(numbers) % GROUPS,
        shape=(GROUPS, len(estimators), GalaxyTerms.WIDTH),
        partial=partial_sums,
    )
    results = summarise(dict(zip(estimators, sums.unbind(1), strict=True)))
    return {
        name: {key: value if math.isfinite(value) else None for key, value in result.items()}
        | {"n_distinct": min(count, len(simulator.population))}
        for name, result in results.items()
    }
