"""Cut the view about the galaxy's centroid, as a smooth function of the prepared pixels.

The shear tangents move everything about the stamp's centre, the galaxy's sub-pixel offset
included. Real shear leaves that offset alone, so an estimator that can see it is biased by several
percent. Recentring hides it, provided that the tangents follow the centroid as it moves. They are
carried through by hand, which is several times faster than autograd.
"""

import math
from itertools import cycle, islice
from typing import NamedTuple

import torch
from torch import Tensor, nn

from shearscore.calibrate.deconvolve import Prepared
from shearscore.calibrate.precision import full_precision
from shearscore.calibrate.preparation import Preparation

STEP_GAINS = (2.0, 2.0, 2.0, 4.0, 3.0)
"""A plain step covers half the way to a compact galaxy, and a quarter of the way to a large one.
So the first three steps find the one, and the next two, with little left to overshoot, the other.
Further steps repeat these. Saved estimators depend on them."""


class _Moments(NamedTuple):
    """Sums over an image under W = exp(-|u|^2 / 2), with u = (position - centre) / width.

    Vectors are in the order (y, x). The last axis holds the image, and then its tangents.
    """

    total: Tensor  # of W: (n, 1, images)
    dipole: Tensor  # of W u: (n, 2, images)
    quadrupole: Tensor  # of W u u^T, for the image alone: (n, 2, 2)

    @classmethod
    def of(cls, sums: Tensor) -> "_Moments":
        """From the sums of W u_y^i u_x^j: (n, i, j, images)."""
        yy, xy, xx = sums[:, 2, 0, 0], sums[:, 1, 1, 0], sums[:, 0, 2, 0]
        dipole = torch.stack([sums[:, 1, 0], sums[:, 0, 1]], 1)
        return cls(sums[:, :1, 0], dipole, torch.stack([yy, xy, xy, xx], 1).view(-1, 2, 2))


class Recentre(nn.Module):
    """Prepared pixels (n, grid, grid) -> the view (n, view, view)."""

    grid: Tensor
    wavenumbers: Tensor
    shift_basis: Tensor

    def __init__(self, preparation: Preparation) -> None:
        super().__init__()
        self.preparation = preparation
        self.area = 2 * math.pi * (preparation.centroid_window / preparation.grid_scale) ** 2
        """Under the window, in samples."""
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
        """The view with its tangents, and the centroid (y, x) from the stamp's centre: (n, 2).

        The view of an image J is Y J X^T, where Y and X interpolate about the centroid. Along a
        tangent T the centroid moves by (dy, dx), and so the view changes by

            Y T X^T + dx Y J X'^T + dy Y' J X^T
        """
        (count, depth), size = prepared.stack.shape[:2], self.preparation.view_size
        # The pixels and their tangents, then each of those times the pixels.
        both = prepared.stack.new_empty(count, 2, *prepared.stack.shape[1:])
        images, products = both.unbind(1)
        images.copy_(prepared.stack)
        torch.mul(images, images[:, :1], out=products)
        centre, motion = self._centroid(both.flatten(1, 3))
        dy, dx = motion[..., None, None].unbind(1)

        phase = centre[..., None] * self.wavenumbers
        cos, sin = phase.cos(), phase.sin()
        waves = torch.cat([cos, sin, -sin * self.wavenumbers, cos * self.wavenumbers], 2)
        matrices = waves.view(count, 2, 2, -1) @ self.shift_basis
        y, y_slope, x, x_slope = matrices.view(count, 4, size, -1).unbind(1)
        columns = (images.flatten(1, 2) @ x.mT).view(count, depth, -1, size)
        if depth > 1:
            columns[:, 1:].addcmul_((images[:, 0] @ x_slope.mT)[:, None], dx)
        views = (y @ columns.transpose(1, 2).flatten(2)).view(count, size, depth, size)
        views = views.transpose(1, 2).contiguous()
        if depth > 1:
            views[:, 1:].addcmul_((y_slope @ columns[:, 0])[:, None], dy)
        return Prepared(views), centre

    def _centroid(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The centre, (n, 2), and its motion along each of d tangents, (n, 2, d).

        Each step moves the centre c, in units of the window's width, by

            factor D / sqrt(area P),    with the dipole D = sum W u J and the power P = sum W J^2.

        The root bounds the windowed flux from above and, unlike that flux, stays away from zero in
        pure noise. So a step is smooth, bounded and the same at any brightness. Along a tangent T,

            dD     = sum W u T + (sum W (u u^T - 1) J) dc
            dP / 2 = sum W J T + (sum W u J^2) . dc / 2
        """
        count, depth = len(rows), rows.shape[1] // (2 * len(self.grid))
        width = self.preparation.centroid_window
        identity = torch.eye(2, device=rows.device)
        centre, motion = rows.new_zeros(count, 2), rows.new_zeros(count, 2, depth - 1)
        for factor in islice(cycle(STEP_GAINS), self.preparation.centroid_steps):
            light, squares = self._moments(rows, self.grid / width - centre[..., None], depth)
            dipole, power = light.dipole[..., :1], squares.total[..., :1] + 1e-20
            gain = factor * torch.rsqrt(self.area * power)
            if depth > 1:
                slope = light.quadrupole - light.total[..., :1] * identity
                d_dipole = light.dipole[..., 1:] + slope @ motion
                half_d_power = squares.total[..., 1:] + 0.5 * squares.dipole[..., :1].mT @ motion
                motion = motion + gain * (d_dipole - dipole * half_d_power / power)
            centre = centre + (gain * dipole)[..., 0]
        return width * centre, width * motion

    @staticmethod
    def _moments(rows: Tensor, u: Tensor, depth: int) -> tuple[_Moments, _Moments]:
        """Those of J and each T, and those of J^2 and each J T. ``u`` is (n, 2 axes, grid)."""
        window = torch.exp(-0.5 * u**2)
        first = window * u
        y, x = torch.stack([window, first, first * u], 2).unbind(1)
        sums = (x @ rows.mT).view(len(rows), 6 * depth, -1) @ y.mT
        light, squares = sums.view(len(rows), 3, 2, depth, 3).permute(2, 0, 4, 1, 3)
        return _Moments.of(light), _Moments.of(squares)
