"""The encoder for any ground survey: it is told its scale, and has a ceiling on signal-to-noise.

Detail that only a very bright galaxy shows belongs to the simulator's profiles, and not to the
sky. So the network is told a noise of at least m00 / ``max_snr``. Above that ratio it cannot tell
how bright a source is, and so it treats a star, a nearby galaxy and a noise-free stamp alike.
"""

from typing import Any, Self

import torch
from torch import Tensor

from shearscore.calibrate.preparation import Preparation
from shearscore.errors import check_range
from shearscore.estimators.encoder import (
    REFERENCE_NOISE,
    REFERENCE_RATIO,
    Encoder,
    EncoderArchitecture,
)

# Saved estimators depend on these constants.
REFERENCE_SMOOTHING = 0.3677
DEPTH_SPAN = 3.0
"""The logarithm of the noise levels off at this distance from that of the reference."""


class AdaptiveEncoder(Encoder):
    kind = "adaptive encoder"

    def __init__(
        self, architecture: EncoderArchitecture, preparation: Preparation, max_snr: float
    ) -> None:
        super().__init__(architecture, preparation)
        self.max_snr = check_range("max_snr", max_snr, 10, 1e4)

    def conditions(
        self, m00: Tensor, noise_level: Tensor, smoothing: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        in_m00, in_pixel = noise_level.split(1, 1)
        variance = in_m00**2 + (m00 / self.max_snr) ** 2 + 1e-20
        real_share = in_m00**2 / variance  # 1 for a faint source, and 0 far above the ceiling
        level, brightness = variance.sqrt(), torch.sqrt(m00**2 + 9 * variance)
        log_snr = torch.log(brightness / level) - 3
        ratio = torch.where(in_m00 > 0, in_pixel / in_m00, REFERENCE_RATIO)
        depth = DEPTH_SPAN * torch.tanh(torch.log(level / REFERENCE_NOISE) / DEPTH_SPAN)
        known = [
            log_snr,
            torch.exp(-log_snr) - 1,
            real_share * depth,
            real_share * 2 * torch.log(ratio / REFERENCE_RATIO),
            3 * torch.log(smoothing / REFERENCE_SMOOTHING * torch.ones_like(m00)),
        ]
        return brightness, torch.cat(known, 1)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "max_snr": self.max_snr}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], preparation: Preparation) -> Self:
        sizes = {name: value for name, value in settings.items() if name != "max_snr"}
        return cls(EncoderArchitecture(**sizes), preparation, settings["max_snr"])
