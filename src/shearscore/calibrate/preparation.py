"""The settings that turn a stamp into what an estimator sees, and the grids they imply."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from shearscore.errors import check_range

# Saved estimators depend on these two constants.
WAVENUMBER_LIMIT = 4.6
"""The highest wavenumber kept, times the smoothing width. The kernel is 2.5e-5 there."""
MAX_OFFSET = 1.2
"""How far, in arcsec, the view may move from the stamp's centre and stay on the prepared grid."""
FINEST_SMOOTHING, WIDEST_SMOOTHING = 0.03, 3.0


@dataclass(frozen=True)
class Preparation:
    """How a stamp is deconvolved, smoothed and recentred. Lengths are in arcsec.

    A stamp is first sampled on the *prepared grid*, which is centred on the stamp and fine enough
    to interpolate. The *view* is cut from that grid about the galaxy's centroid.
    """

    smoothing: float  # sigma of the round Gaussian that replaces the PSF
    view_size: int  # samples along one side of the view
    view_scale: float  # their spacing
    centroid_window: float  # sigma of the centroid's Gaussian weight
    centroid_steps: int  # 0 switches recentring off, which biases the shear
    tapered: bool = False  # the band ends smoothly, and stamps are measured in modes, with no view

    def __post_init__(self) -> None:
        check_range("smoothing", self.smoothing, FINEST_SMOOTHING, WIDEST_SMOOTHING)
        check_range("view_size", self.view_size, 4, 128)
        check_range("view_scale", self.view_scale, 0, 2 * self.smoothing, above=True)
        check_range("centroid_window", self.centroid_window, self.grid_scale, 5)
        check_range("centroid_steps", self.centroid_steps, 0, 20)

    def at(self, smoothing: float) -> Self:
        """With every length changed in proportion to the smoothing."""
        factor = smoothing / self.smoothing
        view_scale, window = factor * self.view_scale, factor * self.centroid_window
        return replace(self, smoothing=smoothing, view_scale=view_scale, centroid_window=window)

    @property
    def max_wavenumber(self) -> float:
        return WAVENUMBER_LIMIT / self.smoothing

    @property
    def grid_scale(self) -> float:
        return math.pi / self.max_wavenumber

    @property
    def grid_size(self) -> int:
        extent = self.view_size * self.view_scale + 2 * MAX_OFFSET
        return 2 * math.ceil(extent / self.grid_scale / 2)

    def grid(self) -> Tensor:
        """The prepared grid's coordinates along one axis: (grid_size,), float64."""
        return centred_coordinates(self.grid_size, self.grid_scale)

    def view(self) -> Tensor:
        """The view's coordinates along one axis, from the centroid: (view_size,), float64."""
        return centred_coordinates(self.view_size, self.view_scale)


def centred_coordinates(size: int, scale: float) -> Tensor:
    return (torch.arange(size, dtype=torch.float64) - (size - 1) / 2) * scale
