"""How all that is measured at a peak changes with shear, the peak's own motion included.

D[a, b] is sigma^(a+b) times the derivative of S at the peak, a times along x and b along y. Shear
about the peak, and a step of the peak by (u, v) sigma, change it by

    g1:    -C[a+2, b] + C[a, b+2] - (a - b) D[a, b]
    g2:    -2 C[a+1, b+1] - a D[a-1, b+1] - b D[a+1, b-1]
    step:  u D[a+1, b] + v D[a, b+1]

where C is D plus the same derivatives of the edge image E / sigma^2. The shear terms come from the
image ``along`` of the noise correction, and the step terms from its image ``at``. The step is the
one that keeps the peak a peak: D[1, 0] = D[0, 1] = 0.

Shear about another point, the *pivot*, also carries the sky past the peak. That is a step term too,
taken from ``along``.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from shearscore.calibrate.deconvolve import Prepared
from shearscore.calibrate.response import Measured


class Sampled(NamedTuple):
    """Derivatives at n peaks, as a ``Sampler`` gives them: each (n, a, b, ...)."""

    at: Tensor
    along: Tensor
    curving: Tensor  # C, of ``along``


class Motion(NamedTuple):
    step: Tensor  # (n, axis, direction): (u, v) for a unit of g1 and of g2
    thinning: Tensor  # (n, direction)


def carried_by_shear(lever: Tensor) -> Tensor:
    """The step, relative to the sky, of points ``lever`` (n, 2) from the pivot: (n, axis,
    direction). g1 moves the sky by (x, -y), and g2 by (y, x)."""
    x, y = lever.unbind(1)
    return -torch.stack([x, y, -y, x], 1).view(-1, 2, 2)


def peak_motion(d: Sampled, carried: Tensor | None = None) -> Motion:
    """The peaks' steps, and the rate at which shear thins them out.

    The response at a peak is for a shear about that peak. Shear about any other point also carries
    the galaxy along, and in noise the peak follows only by F = inverse(H at) H along, with H the
    Hessian. Where F differs between the axes, peaks spread out or crowd together:

        g1:  F[x, x] - F[y, y]        g2:  F[x, y] + F[y, x]

    The response of a shape f loses f times this. Without noise F is the identity, and it vanishes.
    Nor is there any for a shear about a pivot, which gives ``carried``.
    """
    inverse = torch.linalg.inv_ex(_hessian(d.at)).inverse
    sheared = _sheared(d, 2, carried)
    gradient_change = torch.stack([sheared[:, :, 1, 0], sheared[:, :, 0, 1]], 1)
    (xx, xy), (yx, yy) = (inverse @ _hessian(d.along)).permute(1, 2, 0)
    thinning = torch.stack([xx - yy, xy + yx], 1)
    return Motion(-inverse @ gradient_change, thinning * (carried is None))


def thinned(gate: Measured, thinning: Tensor) -> Measured:
    """The gate (n, 1), with the thinning counted as a part of its response."""
    return Measured(gate.value, gate.response - (gate.value * thinning)[:, None])


def weighted(weight: Measured, shape: Measured) -> Measured:
    """f = w e, and df/dg = w de/dg + e dw/dg."""
    slope = weight.value[..., None] * shape.response + shape.value[..., None] * weight.response
    return Measured(weight.value * shape.value, slope)


def derivatives_with_tangents(d: Sampled, step: Tensor, carried: Tensor | None = None) -> Prepared:
    """D and its tangents to g1 and g2, two orders short of ``d``: (n, 3, a, b)."""
    size = d.at.shape[1] - 2
    tangents = _sheared(d, size, carried) + _stepped(d.at, step, size)
    return Prepared.of(d.at[:, :size, :size], tangents)


def view_with_tangents(
    d: Sampled, step: Tensor, coordinates: Tensor, carried: Tensor | None = None
) -> Prepared:
    """The view about each peak and its tangents, by the operators of ``calibrate.deconvolve``.

    ``d`` is (n, a, b, y, x), to second order. It, the steps and the view's ``coordinates`` all have
    the view's smoothing s as their unit of length, and C holds E / s^2.
    """
    x, y = coordinates, coordinates[:, None]
    slope_x, slope_y = d.along[:, 1, 0], d.along[:, 0, 1]
    by_g1 = -d.curving[:, 2, 0] + d.curving[:, 0, 2] - x * slope_x + y * slope_y
    by_g2 = -2 * d.curving[:, 1, 1] - y * slope_x - x * slope_y
    u, v = step[..., None, None].unbind(1)
    moved = u * d.at[:, None, 1, 0] + v * d.at[:, None, 0, 1]
    if carried is not None:
        u, v = carried[..., None, None].unbind(1)
        moved = moved + u * slope_x[:, None] + v * slope_y[:, None]
    return Prepared.of(d.at[:, 0, 0], torch.stack([by_g1, by_g2], 1) + moved)


def _stepped(derivatives: Tensor, step: Tensor, size: int) -> Tensor:
    """The step terms for a and b below ``size``: (n, direction, a, b)."""
    u, v = step[..., None, None].unbind(1)
    by_x, by_y = derivatives[:, 1 : size + 1, :size], derivatives[:, :size, 1 : size + 1]
    return u * by_x[:, None] + v * by_y[:, None]


def _sheared(d: Sampled, size: int, carried: Tensor | None) -> Tensor:
    """The shear terms for a and b below ``size``: (n, direction, a, b)."""

    def shifted(derivatives: Tensor, da: int, db: int) -> Tensor:
        """The element [a + da, b + db], or 0 where an order would be negative."""
        padded = pad(derivatives, (1, 0, 1, 0))
        return padded[:, 1 + da : 1 + da + size, 1 + db : 1 + db + size]

    b = torch.arange(size).to(d.along)
    a = b[:, None]
    by_g1 = -shifted(d.curving, 2, 0) + shifted(d.curving, 0, 2) - (a - b) * shifted(d.along, 0, 0)
    by_g2 = (
        -2 * shifted(d.curving, 1, 1) - a * shifted(d.along, -1, 1) - b * shifted(d.along, 1, -1)
    )
    terms = torch.stack([by_g1, by_g2], 1)
    return terms if carried is None else terms + _stepped(d.along, carried, size)


def _hessian(derivatives: Tensor) -> Tensor:
    xx, xy, yy = derivatives[:, 2, 0], derivatives[:, 1, 1], derivatives[:, 0, 2]
    return torch.stack([xx, xy, xy, yy], 1).view(-1, 2, 2)
