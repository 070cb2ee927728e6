"""A network with the preparation and the noise correction that it was trained for."""

import torch
from torch import Tensor, nn

from shearscore.calibrate.preparation import Preparation
from shearscore.calibrate.trained_range import Range
from shearscore.estimators.network import Network
from shearscore.noise.correction import NoiseCorrection


class Model(nn.Module):
    """All that an estimator's file holds. The kernels in ``measure`` run it on images.

    ``scales`` are the smoothings, in rising order, among which one is chosen to suit the PSF.
    Without them, the preparation's own is the only one.
    """

    _anchor: Tensor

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
    def device(self) -> torch.device:
        """Where ``to`` last put it."""
        return self._anchor.device
