"""A network's figures on the validation sample: n_eff or shape noise, and the non-linear m."""

import torch
from torch import Tensor

from shearscore.conventions import REFERENCE_SHAPE_NOISE
from shearscore.estimators.network import Network
from shearscore.evaluate.jackknife import totals, with_errors
from shearscore.training.recipes.score.data import Pool
from shearscore.training.recipes.score.loss import Bias, Information

SUMS, BLOCKS, BATCH = 5, 10, 256


def sums_of(network: Network, pool: Pool) -> Tensor:
    """For ``figures_of``: (SUMS,). They add over batches."""
    noise, bias = Information.of(network, pool.unsheared), Bias.of(network, pool.pairs)
    terms = (torch.ones_like(noise.response), noise.shape_squared, noise.response, *bias)
    return torch.stack([each.double().sum() for each in terms])


def figures_of(sums: Tensor, area: float | Tensor | None) -> dict[str, Tensor]:
    """With n_eff on fields of this ``area``, or else with the shape noise of stamps."""
    count, variance, response, excess, paired_response = sums.unbind(-1)
    m = excess / paired_response
    if area is None:
        return {"m": m, "shape_noise": (variance * count).sqrt() / response}
    return {"m": m, "n_eff": REFERENCE_SHAPE_NOISE**2 * response**2 / variance / area}


@torch.no_grad()
def judge(network: Network, pool: Pool, area: float | None) -> dict[str, float]:
    """With errors. Groups that share a galaxy lie together, so the jackknife is over blocks."""
    blocks = torch.zeros(BLOCKS, SUMS, dtype=torch.float64)
    numbers = [torch.arange(len(each.sizes)).tensor_split(BLOCKS) for each in pool]
    for sums, *groups in zip(blocks, *numbers, strict=True):
        batches = 1 + max(map(len, groups)) // BATCH
        for unsheared, pairs in zip(*(each.tensor_split(batches) for each in groups), strict=True):
            sums += sums_of(network, Pool(pool.unsheared.take(unsheared), pool.pairs.take(pairs)))
    kept = torch.from_numpy(totals(blocks.numpy()))
    share = torch.from_numpy(totals([1 / BLOCKS] * BLOCKS))
    return with_errors(figures_of(kept, area and area * share))
