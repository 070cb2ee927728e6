"""How all that is measured at a peak changes with shear, the peak's own motion included.

D[a, b] is sigma^(a+b) times the derivative of S at the peak, a times along x and b along y. Shear
about the peak, and a step of the peak by (u, v) sigma, change it by

    g1:    -C[a+2, b] + C[a, b+2] - (a - b) D[a, b]
    g2:    -2 C[a+1, b+1] - a D[a-1, b+1] - b D[a+1, b-1]
    step:  u D[a+1, b] + v D[a, b+1]

where C is D plus the same derivatives of the edge image E / sigma^2. An error in the PSF's
ellipticity changes it by

    q1:    -(D[a+2, b] - D[a, b+2]) / 2 sigma^2
    q2:    -D[a+1, b+1] / sigma^2

The step terms come from the *value image* of the noise correction, and the others from its *tangent
image*. The step is the one that keeps the peak a peak: D[1, 0] = D[0, 1] = 0.

Shear about another point, the *pivot*, also carries the sky past the peak. That is a step term too,
taken from the tangent image.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from shearscore.calibrate.deconvolve import Prepared
from shearscore.calibrate.response import Measured
from shearscore.calibrate.tangents import Cause, Tangent


class Sampled(NamedTuple):
    """Derivatives at n peaks, as a ``Sampler`` gives them: each (n, a, b, ...)."""

    of_value: Tensor  # of the value image
    of_tangent: Tensor  # of the tangent image
    with_edge: Tensor  # C, of the tangent image
    unit: float  # sigma, in arcsec

    def indexed(self, index: Any) -> "Sampled":
        return Sampled(
            self.of_value[index], self.of_tangent[index], self.with_edge[index], self.unit
        )


class Motion(NamedTuple):
    step: Tensor  # (n, axis, direction): (u, v) for a unit of each
    thinning: Tensor  # (n, direction)


def carried_by_shear(lever: Tensor) -> Tensor:
    """The step, relative to the sky, of points ``lever`` (n, 2) from the pivot: (n, axis,
    direction). g1 moves the sky by (x, -y), and g2 by (y, x)."""
    x, y = lever.unbind(1)
    return -torch.stack([x, y, -y, x], 1).view(-1, 2, 2)


def peak_motion(d: Sampled, tangents: Sequence[Tangent], carried: Tensor | None = None) -> Motion:
    """The peaks' steps, and the rate at which shear thins them out.

    The response at a peak is for a shear about that peak. Shear about any other point also carries
    the galaxy along, and in noise the peak follows only by F = inverse(H value) H tangent, with H
    each image's Hessian. Where F differs between the axes, peaks spread out or crowd together:

        g1:  F[x, x] - F[y, y]        g2:  F[x, y] + F[y, x]

    The response of a shape f loses f times this. Without noise F is the identity, and it vanishes.
    Nor is there any for a shear about a pivot, which gives ``carried``, or for an error of the PSF.
    """
    inverse = torch.linalg.inv_ex(_hessian(d.of_value)).inverse
    change = _changes(d, tangents, 2, carried)
    gradient_change = torch.stack([change[:, :, 1, 0], change[:, :, 0, 1]], 1)
    (xx, xy), (yx, yy) = (inverse @ _hessian(d.of_tangent)).permute(1, 2, 0)
    of_shear = torch.stack([xx - yy, xy + yx], 1)
    thinning = [of_shear * (cause == Cause.SHEAR and carried is None) for cause, _ in tangents]
    return Motion(-inverse @ gradient_change, torch.cat(thinning, 1))


def thinned(gate: Measured, thinning: Tensor) -> Measured:
    """The gate (n, 1), with the thinning counted as a part of its response."""
    return Measured(gate.value, gate.response - (gate.value * thinning)[:, None])


def weighted(weight: Measured, shape: Measured) -> Measured:
    """f = w e, and df/dg = w de/dg + e dw/dg."""
    slope = weight.value[..., None] * shape.response + shape.value[..., None] * weight.response
    return Measured(weight.value * shape.value, slope)


def derivatives_with_tangents(
    d: Sampled, tangents: Sequence[Tangent], step: Tensor, carried: Tensor | None = None
) -> Prepared:
    """D and its slopes, two orders short of ``d``: (n, 1 + directions, a, b)."""
    size = d.of_value.shape[1] - 2
    slopes = _changes(d, tangents, size, carried) + _stepped(d.of_value, step, size)
    return Prepared.of(d.of_value[:, :size, :size], slopes)


def view_with_tangents(
    d: Sampled,
    tangents: Sequence[Tangent],
    step: Tensor,
    coordinates: Tensor,
    carried: Tensor | None = None,
) -> Prepared:
    """The view about each peak and its tangents, by the operators of ``calibrate.deconvolve``.

    ``d`` is (n, a, b, y, x), to second order. It, the steps and the view's ``coordinates`` all have
    the view's smoothing s as their unit of length, and C holds E / s^2.
    """
    x, y = coordinates, coordinates[:, None]
    slope_x, slope_y = d.of_tangent[:, 1, 0], d.of_tangent[:, 0, 1]

    def change(cause: Cause) -> Tensor:
        if cause == Cause.PSF_ERROR:
            return _by_psf_error(d, 1)[:, :, 0, 0]
        by_g1 = -d.with_edge[:, 2, 0] + d.with_edge[:, 0, 2] - x * slope_x + y * slope_y
        by_g2 = -2 * d.with_edge[:, 1, 1] - y * slope_x - x * slope_y
        terms = torch.stack([by_g1, by_g2], 1)
        if carried is None:
            return terms
        u, v = carried[..., None, None].unbind(1)
        return terms + u * slope_x[:, None] + v * slope_y[:, None]

    u, v = step[..., None, None].unbind(1)
    moved = u * d.of_value[:, None, 1, 0] + v * d.of_value[:, None, 0, 1]
    changes = torch.cat([change(cause) for cause, _ in tangents], 1)
    return Prepared.of(d.of_value[:, 0, 0], changes + moved)


def _changes(d: Sampled, tangents: Sequence[Tangent], size: int, carried: Tensor | None) -> Tensor:
    """At a point that stays where it is, for a and b below ``size``: (n, direction, a, b)."""
    parts = [
        _sheared(d, size, carried) if cause == Cause.SHEAR else _by_psf_error(d, size)
        for cause, _ in tangents
    ]
    return torch.cat(parts, 1)


def _by_psf_error(d: Sampled, size: int) -> Tensor:
    image = d.of_tangent / d.unit**2
    by_q1 = (image[:, :size, 2 : size + 2] - image[:, 2 : size + 2, :size]) / 2
    return torch.stack([by_q1, -image[:, 1 : size + 1, 1 : size + 1]], 1)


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

    image, with_edge = d.of_tangent, d.with_edge
    b = torch.arange(size).to(image)
    a = b[:, None]
    by_g1 = -shifted(with_edge, 2, 0) + shifted(with_edge, 0, 2) - (a - b) * shifted(image, 0, 0)
    by_g2 = -2 * shifted(with_edge, 1, 1) - a * shifted(image, -1, 1) - b * shifted(image, 1, -1)
    terms = torch.stack([by_g1, by_g2], 1)
    return terms if carried is None else terms + _stepped(image, carried, size)


def _hessian(derivatives: Tensor) -> Tensor:
    xx, xy, yy = derivatives[:, 2, 0], derivatives[:, 1, 1], derivatives[:, 0, 2]
    return torch.stack([xx, xy, xy, yy], 1).view(-1, 2, 2)
