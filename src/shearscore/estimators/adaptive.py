"""The encoder for any ground survey: it is told its scale, and has a ceiling on signal-to-noise.

Detail that only a very bright galaxy shows belongs to the simulator's profiles, and not to the
sky. So past a signal-to-noise of ``max_snr``, the network's shape fades into a plain ellipticity,
which is almost linear in shear for any profile. With N the noise of m00,

    shape = w network + (1 - w) gain m22 / m00,    w = N^2 / (N^2 + (m00 / max_snr)^2)

A star, a nearby galaxy and any noise-free stamp all get the second term.
"""

from typing import Any, Self

import torch
from torch import Tensor, nn

from shearscore.calibrate.preparation import Preparation
from shearscore.errors import InputError, check_range
from shearscore.estimators.encoder import REFERENCE_NOISE, Encoder, EncoderArchitecture
from shearscore.noise.correction import NOISE_ORDERS

# Saved estimators depend on these constants.
REFERENCE_SMOOTHING = 0.3677
NOISE_GROWTH = 0.25
"""About how fast the logarithm of LSST's noise rises with a mode's order."""
DEPTH_SPAN = 3.0
"""The logarithm of the noise levels off at this distance from that of the reference."""
TYPICAL_MODE, LARGEST_MODE = 0.2, 2.0
"""Over the brightness. Only a bright neighbour takes a mode to the second."""
PLAIN_GAIN = 2.4
"""Where training starts: it gives a typical galaxy a response of 1."""
EVEN_ORDERS = (0, *NOISE_ORDERS)


class AdaptiveEncoder(Encoder):
    kind = "adaptive encoder"
    follows_seeing = True
    CONDITIONS = 4 + len(NOISE_ORDERS)

    growth: Tensor
    between: Tensor

    def __init__(
        self, architecture: EncoderArchitecture, preparation: Preparation, max_snr: float
    ) -> None:
        if not preparation.tapered:
            raise InputError(
                "the adaptive encoder needs a tapered preparation; set tapered to true"
            )
        super().__init__(architecture, preparation)
        self.max_snr = check_range("max_snr", max_snr, 10, 1e4)
        even = torch.tensor(EVEN_ORDERS)
        # A mode of odd order takes the mean of the even orders on either side.
        between = (1 - (even[:, None] - torch.tensor(self.shapelets.orders)).abs() / 2).clamp(min=0)
        self.gain = nn.Parameter(torch.tensor(PLAIN_GAIN))
        self._m22 = [self.shapelets.modes.index(name) for name in ("m22c", "m22s")]
        self.register_buffer("growth", torch.exp(NOISE_GROWTH * even), persistent=False)
        self.register_buffer("between", between, persistent=False)

    def of_modes(self, modes: Tensor, noise_level: Tensor, smoothing: Tensor | float) -> Tensor:
        m00, variance = modes[:, :1], noise_level[:, :1] ** 2
        share = variance / (variance + (m00 / self.max_snr) ** 2 + 1e-20)
        plain = self.gain * modes[:, self._m22] * torch.rsqrt(m00**2 + 9 * variance + 1e-20)
        return torch.lerp(plain, super().of_modes(modes, noise_level, smoothing), share)

    def normalised(
        self, modes: Tensor, noise_level: Tensor, smoothing: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """Deconvolving can make a high order a thousand times noisier than m00. So each mode is
        damped by its own noise N, as x / sqrt(1 + (N / typical)^2)."""
        m00, real = modes[:, :1], torch.cat([noise_level[:, :1], noise_level[:, 2:]], 1)
        variance = real**2 + (m00 / self.max_snr * self.growth) ** 2 + 1e-20
        of_m00 = variance[:, :1]
        squared_brightness = m00**2 + 9 * of_m00
        log_damping = -0.5 * torch.log1p(variance / (TYPICAL_MODE**2 * squared_brightness))
        modes = modes * torch.exp(log_damping @ self.between) * torch.rsqrt(squared_brightness)

        scalars, spinning = modes[:, : self.n_spin0], modes[:, self.n_spin0 :].unflatten(1, (2, -1))
        limit = torch.rsqrt(1 + spinning.square().sum(1, keepdim=True) / LARGEST_MODE**2)
        log_snr = 0.5 * torch.log(squared_brightness / of_m00) - 3
        depth = DEPTH_SPAN * torch.tanh(0.5 * torch.log(of_m00 / REFERENCE_NOISE**2) / DEPTH_SPAN)
        known = [
            log_snr,
            torch.exp(-log_snr) - 1,
            real[:, :1] ** 2 / of_m00 * depth,  # which fades out above the ceiling
            3 * torch.log(smoothing / REFERENCE_SMOOTHING * torch.ones_like(m00)),
            2 * torch.exp(log_damping[:, 1:]) - 1,
        ]
        return torch.cat([scalars, (spinning * limit).flatten(1)], 1), torch.cat(known, 1)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "max_snr": self.max_snr}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], preparation: Preparation) -> Self:
        sizes = {name: value for name, value in settings.items() if name != "max_snr"}
        return cls(EncoderArchitecture(**sizes), preparation, settings["max_snr"])
