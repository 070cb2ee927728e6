"""FPFS: the ellipticity made from the polar shapelet modes of the deconvolved galaxy."""

import math
from collections.abc import Callable

from torch import Tensor

from shearscore.calibrate.preparation import Preparation
from shearscore.calibrate.response import Measured
from shearscore.estimators.model import Model
from shearscore.estimators.network import ModeNetwork
from shearscore.estimators.shapelets import Shapelets
from shearscore.noise.correction import NoiseCorrection

SHAPELET_SCALE = 0.52
FLUX_OFFSET = 8.7
"""The baseline's scale in arcsec, and its C in counts per square arcsec."""
FIELD_FLUX_OFFSET = 90.0
"""Tuned for n_eff on validation galaxies in the reference field."""
WIDENINGS = tuple(2 ** (step / 4) for step in range(4))
"""Factors on the scale, for a PSF that is too wide or too coarsely sampled for it."""


class FPFS(ModeNetwork):
    """The ellipticity (m22c, m22s) / (m00 + ``flux_offset``)."""

    kind = "fpfs"

    def __init__(self, preparation: Preparation, flux_offset: float) -> None:
        super().__init__()
        self.flux_offset = flux_offset
        self.shapelets = Shapelets(preparation, ("m00", "m22c", "m22s"))

    def of_modes(self, modes: Tensor, noise_level: Tensor, smoothing: Tensor | float) -> Tensor:
        return modes[:, 1:] / (modes[:, :1] + self.flux_offset)

    def with_response(self, modes: Tensor) -> Measured:
        """From the modes and their tangents, (n, 1 + directions, modes), without autograd:

        de = (dm22 - e dm00) / (m00 + C)
        """
        m00, m22 = modes.split([1, 2], 2)
        denominator = m00[:, :1] + self.flux_offset
        e = m22[:, :1] / denominator
        return Measured(e[:, 0], ((m22[:, 1:] - e * m00[:, 1:]) / denominator).mT)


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
    scales = tuple(each * preparation.smoothing for each in WIDENINGS)
    return Model(FPFS(preparation, flux_offset), preparation, correction, scales=scales)


def for_fields() -> Model:
    """FPFS with a C for faint sources, and a noise correction that adds little noise."""
    model = baseline(flux_offset=FIELD_FLUX_OFFSET)
    model.correction = NoiseCorrection(eps=0.2, both_sides=True)
    return model


PRESETS: dict[str, Callable[[], Model]] = {
    "fpfs": baseline,
    "fpfs-field": for_fields,
}
