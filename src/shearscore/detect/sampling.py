"""A prepared image and its derivatives between the samples of its grid.

Smoothing by a Gaussian of width t, and differentiating, at a point x0 is a sum over a patch:

    d^a/dx0^a (G_t * J)(x0) = sum over x of J(x) He_a(u) exp(-u^2 / 2) dx / (sqrt(2 pi) t^(a+1))

with u = (x - x0) / t and He the Hermite polynomials. In two dimensions it is one such kernel along
x and one along y.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor


class Points(NamedTuple):
    """Places in a stack of images."""

    image: Tensor  # (n,), which of the stack
    position: Tensor  # (n, 2): x and y, in samples of the grid

    def take(self, which: Tensor) -> "Points":
        return Points(self.image[which], self.position[which])


@dataclass(frozen=True)
class Sampler:
    """Lengths are in samples of the grid."""

    width: float  # t
    unit: float  # each derivative is multiplied by this length
    order: int  # the highest derivative along each axis
    offsets: tuple[float, ...] = (0.0,)  # from each point, along each axis
    slack: float = 0.5  # how far a point may lie from the middle of its patch

    @property
    def reach(self) -> int:
        """Half a patch's side. Past it, the kernels are below 1e-6 of their rms."""
        tail = self.width * (5.3 + 0.55 * math.sqrt(self.order))
        return math.ceil(max(self.offsets) + tail + self.slack - 1)

    def patches(self, images: Tensor, points: Points) -> Tensor:
        """(images, ny, nx) -> (n, side, side), about the sample nearest each point."""
        side = 2 * self.reach + 1
        x, y = (points.position.round().long() - self.reach).T.numpy()
        windows = sliding_window_view(images.numpy(), (side, side), (1, 2))  # type: ignore[call-overload]
        return torch.from_numpy(windows[points.image.numpy(), y, x])

    def kernels(self, shift: Tensor) -> Tensor:
        """For points ``shift`` (n, 2) from the middle of their patches: (n, 2, rows, side)."""
        samples = torch.arange(-self.reach, self.reach + 1).to(shift)
        u = (
            samples - shift.new_tensor(self.offsets)[:, None] - shift[..., None, None]
        ) / self.width
        # He_(a+1) = u He_a - a He_(a-1), with a factor of unit / t for each order.
        factor = self.unit / self.width
        kernels = [torch.exp(-0.5 * u * u) / (math.sqrt(2 * math.pi) * self.width)]
        u = factor * u
        for a in range(self.order):
            kernels.append(
                u * kernels[a]
                if a == 0
                else torch.addcmul(kernels[a - 1] * (-a * factor**2), u, kernels[a])
            )
        return torch.cat(kernels, 2)

    def at(self, patches: Tensor, kernels: Tensor) -> Tensor:
        """(n, a, b, y, x): the derivative a times along x and b along y, at each pair of
        offsets."""
        in_x, in_y = kernels.unbind(1)
        sums = in_y @ patches.to(kernels) @ in_x.mT
        orders, offsets = self.order + 1, len(self.offsets)
        return sums.view(len(sums), orders, offsets, orders, offsets).permute(0, 3, 1, 2, 4)

    def __call__(self, points: Points, *stacks: Tensor) -> list[Tensor]:
        """``at`` for each stack of images. High orders cancel in shapelets, so it is in float64."""
        kernels = self.kernels((points.position - points.position.round()).double())
        return [self.at(self.patches(images, points), kernels) for images in stacks]
