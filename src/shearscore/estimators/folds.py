"""The networks of an estimator that has learned from the sky, and which places each may measure.

A network can fit the noise and the shapes of the galaxies that it learns from, and so overstate its
response to them. So the sky is cut into patches, which are dealt out to a few *folds*. Each fold is
measured by a network that has learned only from the others.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from torch import nn

from shearscore.errors import check_range
from shearscore.estimators.network import Network

MAX_FOLDS = 16
ON_SKY = -1
"""In ``Pattern.images``, for one whose patches are those of the sky."""


@dataclass(frozen=True)
class Pattern:
    """``measure/fields/folds.py`` lays it on an image."""

    count: int
    images: Mapping[str, int] = field(default_factory=dict)
    """By the fingerprint of each image that was learned from: ``ON_SKY``, or the fold of the first
    patch of its pixels."""
    sky_patch: float = 60.0  # arcsec
    pixel_patch: int = 240

    def __post_init__(self) -> None:
        check_range("the number of folds", self.count, 2, MAX_FOLDS)
        check_range("sky_patch", self.sky_patch, 1)
        check_range("pixel_patch", self.pixel_patch, 1)


class Folds(nn.Module):
    """``networks[k]`` has never seen a galaxy of fold k."""

    def __init__(self, pattern: Pattern, networks: Sequence[Network]) -> None:
        super().__init__()
        if len(networks) != pattern.count:
            raise ValueError(f"{pattern.count} folds have {len(networks)} networks")
        self.pattern, self.networks = pattern, tuple(networks)
        self.modules_of_folds = nn.ModuleList(networks)  # so that ``to`` moves them
