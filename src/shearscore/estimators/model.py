"""A network with the preparation and the noise correction that it was trained for."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from shearscore.calibrate.preparation import Preparation
from shearscore.calibrate.trained_range import Range
from shearscore.estimators.network import Network
from shearscore.noise.correction import NoiseCorrection


class Units(NamedTuple):
    """The factors that take an image to the units in which a network is given it."""

    length: float = 1.0
    brightness: float = 1.0  # of the surface


class Model(nn.Module):
    """All that an estimator's file holds. The kernels in ``measure`` run it on images.

    ``scales`` are the smoothings, in rising order, among which one is chosen to suit the PSF.
    Without them, the preparation's own is the only one.
    """

    _anchor: Tensor
    units = Units()
    max_sharpness: float | None = None
    """Of a PSF, as ``measure.optics`` has it, if the limit does not follow from the smoothing."""

    def __init__(
        self,
        network: Network,
        preparation: Preparation,
        correction: NoiseCorrection,
        trained_range: Range | None = None,
        scales: tuple[float, ...] = (),
    ) -> None:
        super().__init__()
        self.network = network
        self.preparation = preparation
        self.correction = correction
        self.trained_range = trained_range
        self.scales = scales
        self.origin: dict[str, str] = {}  # its name and hash, for the catalogue
        self.register_buffer("_anchor", torch.empty(0), persistent=False)

    def at(self, smoothing: float) -> "Model":
        """The same network, at one of its ``scales``."""
        preparation = self.preparation.at(smoothing)
        model = Model(self.network, preparation, self.correction, self.trained_range)
        model.origin, model._anchor = self.origin, self._anchor
        return model

    @property
    def smoothing(self) -> float:
        return self.preparation.smoothing

    @property
    def shapelet_scale(self) -> float:
        return math.sqrt(2) * self.smoothing

    @property
    def network_smoothing(self) -> float:
        """In the network's ``units``."""
        return self.smoothing * self.units.length

    @property
    def device(self) -> torch.device:
        """Where ``to`` last put it."""
        return self._anchor.device
