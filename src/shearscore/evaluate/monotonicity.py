"""Whether a transform s(e) keeps the order of |e|, and is at least linear near e = 0."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

SLOPE_FRACTION = 0.2
"""The slope is fitted over this fraction of the galaxies, those with the smallest |e|. A score
that gains anything bends below a straight line further out, so a fit over all would reject it."""


class Monotonicity(NamedTuple):
    rho: float  # Spearman's rank correlation of |s| with |e|
    slope: float  # of log |s| against log |e|


@torch.no_grad()
def monotonicity(transform: Callable[[Tensor], Tensor], features: Tensor) -> Monotonicity:
    """Both figures, or NaN where the transform is constant or not finite.

    Args:
        transform: (n, k) -> (n, 2).
        features: A catalogue, (n, k): e1, e2, then any spin-0 inputs. For the slope those are held
            at their medians, since their scatter would swamp a change of 0.01.
    """
    features = features[features[:, :2].norm(dim=1) > 0]
    size, score = features[:, :2].norm(dim=1), transform(features).norm(dim=1)
    if len(size) < 2 or not score.isfinite().all() or score.min() == score.max():
        return Monotonicity(math.nan, math.nan)
    rho = stats.spearmanr(size.cpu(), score.cpu()).statistic

    inner = features[size.argsort()[: max(2, round(SLOPE_FRACTION * len(size)))]]
    inner[:, 2:] = features.median(0).values[2:]
    x, y = (part.norm(dim=1).double().log() for part in (inner[:, :2], transform(inner)))
    x = x - x.mean()
    return Monotonicity(float(rho), (x @ y / (x @ x)).item())
