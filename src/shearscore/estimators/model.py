"""A network with the preparation and the noise correction that it was trained for."""

import inspect
import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from shearscore.calibrate.preparation import Preparation
from shearscore.calibrate.trained_range import Range
from shearscore.detect.gate import Gate
from shearscore.errors import check_range
from shearscore.estimators.folds import Folds
from shearscore.estimators.network import Network
from shearscore.noise.correction import NoiseCorrection

USUAL_GATE = Gate()


class Units(NamedTuple):
    """The factors that take an image to the units in which a network is given it."""

    length: float = 1.0
    brightness: float = 1.0  # of the surface


class Model(nn.Module):
    """All that an estimator's file holds. The kernels in ``measure`` run it on images.

    Args:
        scales: The smoothings, in rising order, among which one is chosen to suit the PSF. Without
            them, the preparation's own is the only one.
        gate: The weight of a peak in a whole image.
        ceiling: On the size of a stamp's shape, for a network whose shape has no bound.
        cubic: The usual A in the plain ratio's m = A |g|^2 on fields, if it is to be stated.
        folds: The networks that measure whole images, if it has learned from the sky. ``network``
            is then the one that it started from.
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
        gate: Gate = USUAL_GATE,
        ceiling: float | None = None,
        cubic: float | None = None,
        folds: Folds | None = None,
    ) -> None:
        super().__init__()
        self.network = network
        self.preparation = preparation
        self.correction = correction
        self.trained_range = trained_range
        self.scales = scales
        self.gate = gate
        self.ceiling = None if ceiling is None else check_range("ceiling", ceiling, 0, above=True)
        self.cubic = None if cubic is None else check_range("cubic", cubic)
        self.folds = folds
        self.origin: dict[str, str] = {}  # its name and hash, for the catalogue
        self.register_buffer("_anchor", torch.empty(0), persistent=False)

    @classmethod
    def of(cls, model: "Model", **changes: Any) -> Self:
        """``model`` as this class, on its device and with its name, but for these arguments."""
        arguments = {name: getattr(model, name) for name in DEFINITION}
        made = cls(**(arguments | changes))
        made.origin, made._anchor = model.origin, model._anchor
        made.units, made.max_sharpness = model.units, model.max_sharpness
        return made

    def at(self, smoothing: float) -> "Model":
        """The same network, at one of its ``scales``."""
        return Model.of(self, preparation=self.preparation.at(smoothing), scales=())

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


DEFINITION = tuple(inspect.signature(Model).parameters)
"""The attributes that define a model."""
