"""Cut the view about the galaxy's centroid, as a smooth function of the prepared pixels.

The shear tangents move everything about the stamp's centre, the galaxy's sub-pixel offset
included. Real shear leaves that offset alone, so an estimator that can see it is biased by several
percent. Recentring hides it, provided that the tangents follow the centroid as it moves. They are
carried through by hand, which is several times faster than autograd.
"""

import math
from itertools import cycle, islice

import torch
from torch import Tensor, nn

from shearscore.calibrate.deconvolve import Prepared
from shearscore.calibrate.precision import full_precision
from shearscore.calibrate.preparation import MAX_OFFSET, Preparation

STEP_GAINS = (2.0, 2.0, 2.0, 4.0, 3.0)
"""A plain step covers half the way to a compact galaxy, and a quarter of the way to a large one.
So the first three steps find the one, and the next two, with little left to overshoot, the other.
Further steps repeat these. Saved estimators depend on them."""


def off_centre(centres: Tensor, count: int) -> Tensor:
    """Which of ``count`` stamps lost the galaxy, on any side of the noise correction."""
    return (centres.norm(dim=1) > MAX_OFFSET).view(-1, count).any(0)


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

    def forward(self, pixels: Tensor) -> Tensor:
        return self.carry(Prepared(pixels[:, None]))[0].pixels

    @full_precision()
    def carry(self, prepared: Prepared) -> tuple[Prepared, Tensor]:
        """The view with its tangents, and the centroid (y, x) from the stamp's centre: (n, 2)."""
        count, depth, size = (
            len(prepared.stack),
            prepared.stack.shape[1],
            self.preparation.view_size,
        )
        # The pixels and their tangents, then each of those times the pixels.
        both = prepared.stack.new_empty(count, 2, *prepared.stack.shape[1:])
        both[:, 0] = prepared.stack
        torch.mul(both[:, 0], both[:, 0, :1], out=both[:, 1])
        centre, motion = self._centroid(both.flatten(1, 3))

        phase = centre[..., None] * self.wavenumbers
        cos, sin = phase.cos(), phase.sin()
        waves = torch.cat([cos, sin, -sin * self.wavenumbers, cos * self.wavenumbers], 2)
        # For each axis, the matrix that interpolates, and below it its slope with the centre.
        matrices = waves.view(count, 2, 2, -1) @ self.shift_basis
        y, x = matrices.view(count, 2, 2 * size, -1).unbind(1)
        columns = both[:, 0].flatten(1, 2) @ x[:, :size].mT
        columns = columns.view(count, depth, -1, size)
        if depth > 1:
            slope = both[:, 0, 0] @ x[:, size:].mT
            columns[:, 1:].addcmul_(slope[:, None], motion[:, 1, :, None, None])
        views = (y[:, :size] @ columns.transpose(1, 2).flatten(2)).view(count, size, depth, size)
        views = views.transpose(1, 2).contiguous()
        if depth > 1:
            slope = y[:, size:] @ columns[:, 0]
            views[:, 1:].addcmul_(slope[:, None], motion[:, 0, :, None, None])
        return Prepared(views), centre

    def _centroid(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Gaussian-weighted steps. Returns the centre, (n, 2), and its tangents, (n, 2, d)."""
        count, depth = len(rows), rows.shape[1] // (2 * len(self.grid))
        width = self.preparation.centroid_window
        area = 2 * math.pi * (width / self.preparation.grid_scale) ** 2
        identity = torch.eye(2, device=rows.device)
        centre, motion = rows.new_zeros(count, 2), rows.new_zeros(count, 2, depth - 1)
        for factor in islice(cycle(STEP_GAINS), self.preparation.centroid_steps):
            distance = self.grid / width - centre[..., None]
            window = torch.exp(-0.5 * distance**2)
            first = window * distance
            y, x = torch.stack([window, first, first * distance], 2).unbind(1)
            # By order in x, by image, and by order in y.
            m = ((x @ rows.mT).view(count, 6 * depth, -1) @ y.mT).view(count, 3, 2 * depth, 3)
            dipoles = torch.stack([m[:, 0, :, 1], m[:, 1, :, 0]], 1)
            # This bounds the windowed flux from above and, unlike that flux, stays away from zero
            # in pure noise. So a step is smooth, bounded and the same at any brightness.
            power = m[:, :1, depth, :1] + 1e-20
            gain, dipole = factor * torch.rsqrt(area * power), dipoles[..., :1]
            if depth > 1:
                second = torch.stack(
                    [m[:, 0, 0, 2], m[:, 1, 0, 1], m[:, 1, 0, 1], m[:, 2, 0, 0]], 1
                )
                slope = second.view(count, 2, 2) - m[:, :1, 0, :1] * identity
                power_change = m[:, :1, depth + 1 :, 0] + 0.5 * dipoles[:, None, :, depth] @ motion
                change = dipoles[..., 1:depth] + slope @ motion - dipole * power_change / power
                motion = motion + gain * change
            centre = centre + (gain * dipole)[..., 0]
        return width * centre, width * motion
