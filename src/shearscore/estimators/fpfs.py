"""FPFS: the ellipticity made from the polar shapelet modes of the deconvolved galaxy."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

from torch import Tensor

from shearscore.calibrate.noise import NoiseCorrection
from shearscore.calibrate.preparation import Preparation
from shearscore.estimators.model import Model
from shearscore.estimators.network import ModeNetwork
from shearscore.estimators.shapelets import Shapelets

SHAPELET_SCALE = 0.52
FLUX_OFFSET = 8.7
"""The baseline's scale in arcsec, and its C in counts per square arcsec."""
FIELD_FLUX_OFFSET = 90.0
"""Tuned for n_eff on validation galaxies in the reference field."""
WIDE_SCALE = 0.75
"""For seeing that the usual scale cannot deconvolve."""


class FPFS(ModeNetwork):
    """The ellipticity (m22c, m22s) / (m00 + ``flux_offset``)."""

    kind = "fpfs"

    def __init__(self, preparation: Preparation, flux_offset: float) -> None:
        super().__init__()
        self.flux_offset = flux_offset
        self.shapelets = Shapelets(preparation, ("m00", "m22c", "m22s"))

    def of_modes(self, modes: Tensor, noise_level: Tensor) -> Tensor:
        return modes[:, 1:] / (modes[:, :1] + self.flux_offset)

    def settings(self) -> dict[str, Any]:
        return {"flux_offset": self.flux_offset}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], preparation: Preparation) -> Self:
        return cls(preparation, settings["flux_offset"])


def baseline(scale: float = SHAPELET_SCALE, flux_offset: float = FLUX_OFFSET) -> Model:
    """FPFS with AnaCal's doubled noise and, by default, its settings."""
    preparation = Preparation(
        smoothing=scale / math.sqrt(2),
        view_size=16,
        view_scale=0.3 * (scale / SHAPELET_SCALE),
        centroid_window=0.6,
        centroid_steps=3,
    )
    correction = NoiseCorrection(eps=1.0, both_sides=False)
    return Model(FPFS(preparation, flux_offset), preparation, correction)


def for_fields(scale: float = SHAPELET_SCALE) -> Model:
    """FPFS with a C for faint sources, and a noise correction that adds little noise."""
    model = baseline(scale, FIELD_FLUX_OFFSET * (SHAPELET_SCALE / scale) ** 2)
    model.correction = NoiseCorrection(eps=0.2, both_sides=True)
    return model


PRESETS: dict[str, Callable[[], Model]] = {
    "fpfs": baseline,
    "fpfs-field": for_fields,
    "fpfs-wide": partial(for_fields, WIDE_SCALE),
}
