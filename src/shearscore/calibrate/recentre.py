"""Cut the view about the galaxy's centroid, as a smooth function of the prepared pixels.

The shear tangents move everything about the stamp's centre, the galaxy's sub-pixel offset
included. Real shear leaves that offset alone, so an estimator that can see it is biased by several
percent. Recentring inside the differentiated function hides it.
"""

import math

import torch
from torch import Tensor, nn

from shearscore.calibrate.preparation import Preparation

STEP_GAIN = 2.0
"""A plain step covers half the way to a compact galaxy, and less of the way to a large one."""


class Recentre(nn.Module):
    """Prepared pixels (n, grid, grid) -> the view (n, view, view)."""

    grid: Tensor
    wavenumbers: Tensor
    shift_basis: Tensor

    def __init__(self, preparation: Preparation) -> None:
        super().__init__()
        self.preparation = preparation
        size = preparation.grid_size
        k = 2 * math.pi / (size * preparation.grid_scale) * torch.arange(size // 2).double()
        # Fourier interpolation to view + shift is linear in cos(k shift) and sin(k shift).
        phase = k[:, None, None] * (preparation.view()[:, None] - preparation.grid())
        weight = torch.where(k > 0, 2.0, 1.0).double()[:, None, None] / size
        basis = torch.cat([weight * phase.cos(), -weight * phase.sin()]).flatten(1)
        self.register_buffer("grid", preparation.grid().float(), persistent=False)
        self.register_buffer("wavenumbers", k.float(), persistent=False)
        self.register_buffer("shift_basis", basis.float(), persistent=False)

    def centroid(self, pixels: Tensor) -> Tensor:
        """The Gaussian-weighted centroid (y, x) in arcsec from the stamp's centre: (n, 2)."""
        centre = pixels.new_zeros(len(pixels), 2)
        squared = pixels**2
        for _ in range(self.preparation.centroid_steps):
            distance = self.grid - centre[..., None]
            window = torch.exp(-0.5 * (distance / self.preparation.centroid_window) ** 2)
            y, x = torch.stack([window, window * distance], 2).unbind(1)
            moments = y @ pixels @ x.mT
            # This bounds the windowed flux from above and, unlike that flux, stays away from zero
            # in pure noise. So a step is smooth, bounded and the same at any brightness.
            power = (y[:, :1] @ squared @ x[:, :1].mT)[:, 0] * window.sum(2).prod(1, keepdim=True)
            dipole = torch.stack([moments[:, 1, 0], moments[:, 0, 1]], 1)
            centre = centre + STEP_GAIN * dipole * torch.rsqrt(power + 1e-20)
        return centre

    def forward(self, pixels: Tensor) -> Tensor:
        phase = self.centroid(pixels)[..., None] * self.wavenumbers
        matrices = torch.cat([phase.cos(), phase.sin()], 2) @ self.shift_basis
        y, x = matrices.unflatten(2, (self.preparation.view_size, -1)).unbind(1)
        return y @ pixels @ x.mT
