"""n_eff from noisy images alone, and one network's gain in it over another on the same blends."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.conventions import REFERENCE_SHAPE_NOISE
from shearscore.estimators.network import Network
from shearscore.evaluate.jackknife import totals, with_error, with_errors
from shearscore.training.recipes.score.loss import Information
from shearscore.training.recipes.sky.blends import BLOCKS, SkyBlends

BATCH = 512
SUMS = (BLOCKS, 1 + len(Information._fields))
"""For each block, the number of blends and then the sums of their ``Information``."""
SURE = 2.0
"""In errors: how far from 1 a gain must lie to be acted on."""


@torch.no_grad()
def batch_sums(network: Network, blends: SkyBlends) -> Tensor:
    terms = Information.of(network, blends.sample)
    values = torch.stack([torch.ones_like(terms.response), *terms], 1).double()
    return values.new_zeros(SUMS).index_add_(0, blends.block, values)


def sums_of(network: Network, blends: SkyBlends) -> Tensor:
    """Of any number of blends, on the CPU."""
    sums = torch.zeros(SUMS, dtype=torch.float64)
    for start in range(0, count := len(blends.fold), BATCH):
        sums += batch_sums(network, blends.take(torch.arange(start, min(start + BATCH, count))))
    return sums


def out_of_fold(networks: Sequence[Network], blends: SkyBlends) -> Tensor:
    """Each blend is given the network of its own fold, as ``detect`` would."""
    parts = [sums_of(each, blends.take(blends.fold == k)) for k, each in enumerate(networks)]
    return torch.stack(parts).sum(0)


def gain(sums: Tensor, reference: Tensor) -> tuple[float, float]:
    """In n_eff, with its error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return with_error(_information(sums) / _information(reference))


def figures(sums: Tensor, reference: Tensor, area: float) -> dict[str, float]:
    """``response_scatter`` is the rms response of a blend over the mean. The cubic term and the
    noise of the summed response both grow with it."""
    count, _, response, response_squared = totals(sums.cpu().numpy()).T
    found = {
        "n_eff": REFERENCE_SHAPE_NOISE**2 * _information(sums) / (area * count / count[0]),
        "n_eff_gain": _information(sums) / _information(reference),
        "response_scatter": np.sqrt(response_squared * count) / response,
    }
    return with_errors(found)


def _information(sums: Tensor) -> NDArray:
    """(sum of R)^2 / (sum of F^2), as jackknife samples. A response of the wrong sign has none."""
    _, variance, response, _ = totals(sums.cpu().numpy()).T
    return response * np.abs(response) / variance
