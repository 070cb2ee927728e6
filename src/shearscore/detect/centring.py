"""A stamp's centre, and the derivatives D there, straight from its Fourier modes.

A stamp holds one galaxy, which must be measured even where S has no peak. So its centre is not a
peak, but the end of a fixed number of damped steps towards one. That is a smooth function of the
pixels, and its motion under shear is carried through every step.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from shearscore.calibrate.deconvolve import Deconvolver, Prepared
from shearscore.calibrate.modes import STAMP_AXIS
from shearscore.calibrate.response import respond
from shearscore.calibrate.tangents import COMPONENTS, Cause, Tangents
from shearscore.detect.response import Sampled, carried_by_shear, derivatives_with_tangents

# Saved estimators depend on these constants.
LEAST_CURVATURE, NOISE_DAMPING, LONGEST_STEP = 0.2, 9.0, 2.0
STEP_ORDER = 2
"""Of the highest derivative that a step takes."""


class Centred(NamedTuple):
    derivatives: Prepared  # D, with its tangents: (n, 1 + directions, a, b)
    centre: Tensor  # (n, 2): x and y in arcsec, from the stamp's centre


class Pivot(NamedTuple):
    """Each galaxy's true centre, which a simulation knows and shears it about.

    A measurement's tangent shears the galaxy's offset too, and so moves it against its noise. With
    ``offset_shears``, galaxy and noise move together. That has the same mean, and far less scatter.
    """

    place: Tensor  # (n, 2): x and y in arcsec, from the stamp's centre
    offset_shears: bool


def step(d: Tensor, noise: Tensor) -> Tensor:
    """From D (n, a, b) and the noise N of S (n,): (n, 2), in units of sigma.

    For a round Gaussian source, S grad S / P leads to its centre from anywhere, where
    P = (|grad S|^2 - S laplacian S) / 2. The step is that, damped where the source is flat or
    faint, and limited in length:

        S grad S / sqrt(P^2 + (0.2 S^2 + 9 N^2)^2 + |S grad S|^2 / 2^2)
    """
    height, gradient = d[:, 0, 0], torch.stack([d[:, 1, 0], d[:, 0, 1]], 1)
    steepness = gradient.square().sum(1)
    curvature = (steepness - height * (d[:, 2, 0] + d[:, 0, 2])) / 2
    damping = LEAST_CURVATURE * height**2 + NOISE_DAMPING * noise**2
    squared = curvature**2 + damping**2 + height**2 * steepness / LONGEST_STEP**2
    return gradient * (height * torch.rsqrt(squared + 1e-100))[:, None]


class Centring:
    """For the modes that a tapered ``deconvolver`` gives."""

    def __init__(self, deconvolver: Deconvolver) -> None:
        fourier, preparation = deconvolver.fourier, deconvolver.preparation
        self.sigma, self._steps = math.sqrt(2) * preparation.smoothing, preparation.centroid_steps
        self.edge_factor = 1 + deconvolver.edge / self.sigma**2
        self._k = fourier.k.to(self.edge_factor.device)
        # The modes hold half of the Gaussian that makes S, and these waves hold the rest.
        gaussian = torch.exp(-0.5 * (preparation.smoothing * self._k) ** 2)
        self.wave = gaussian * fourier.multiplicity.to(self._k) / fourier.size / fourier.pixel_scale

    def __call__(
        self,
        value_image: Tensor,
        tangent_images: Sequence[Tensor],
        tangents: Tangents,
        noise: Tensor,
        order: int,
        pivot: Pivot | None = None,
    ) -> Centred:
        """D up to ``order`` along each axis, from the images' modes and the noise of S, (n,).

        Without a ``pivot``, shear acts about the stamp's centre.
        """
        images = [_by_stamp(value_image)]
        images += [
            _by_stamp(each * factor) for each in tangent_images for factor in (1, self.edge_factor)
        ]
        planes = torch.cat(images, 2)
        centre = self._k.new_zeros(len(planes), 2)
        about, motion = centre, centre.new_zeros(len(planes), 2, COMPONENTS * len(tangents))
        if pivot is not None:
            about = pivot.place / self.sigma
            carried = pivot.offset_shears * carried_by_shear(about)
            motion += torch.cat([carried * (cause == Cause.SHEAR) for cause, _ in tangents], 2)
        for _ in range(self._steps):
            derivatives = self._derivatives(planes, tangents, centre, motion, about, STEP_ORDER)
            moved = respond(partial(step, noise=noise.double()), derivatives)
            centre, motion = centre + moved.value, motion + moved.response
        # High orders cancel in shapelets, so these sums are in float64.
        derivatives = self._derivatives(planes.double(), tangents, centre, motion, about, order)
        return Centred(derivatives, self.sigma * centre)

    def _derivatives(
        self,
        planes: Tensor,
        tangents: Tangents,
        centre: Tensor,
        motion: Tensor,
        pivot: Tensor,
        order: int,
    ) -> Prepared:
        of_value, *others = self._sample(planes, centre, order + 2)
        by_image = [
            Sampled(of_value, of_tangent, with_edge, self.sigma)
            for of_tangent, with_edge in zip(others[::2], others[1::2], strict=True)
        ]
        carried = carried_by_shear(centre - pivot)
        parts = [
            derivatives_with_tangents(by_image[tangent.image], [tangent], moves, carried)
            for tangent, moves in zip(tangents, motion.split(COMPONENTS, 2), strict=True)
        ]
        return Prepared.of(parts[0].pixels, torch.cat([each.tangents for each in parts], 1))

    def _sample(self, planes: Tensor, centre: Tensor, order: int) -> tuple[Tensor, ...]:
        """D[a, b] = sum over k of S(k) (i sigma kx)^a (i sigma ky)^b exp(i k . centre), for each
        of the planes: (n, a, b)."""
        ik = 1j * self.sigma * self._k
        slopes = torch.stack([self.wave + 0j, *[ik] * order]).cumprod(0)
        kind = planes.dtype.to_complex()
        phase = torch.polar(torch.ones_like(self._k), centre[..., None] * ik.imag).to(kind)
        in_x, in_y = (slopes.to(kind) * phase[:, :, None]).unbind(1)  # (n, order, K)
        in_x, in_y = (torch.view_as_real(each).flatten(2) for each in (in_x.conj_physical(), in_y))
        rows = (in_y @ planes).view(len(planes), -1, in_x.shape[2])
        sums = (rows @ in_x.mT).view(len(planes), order + 1, -1, order + 1)  # (n, b, plane, a)
        return sums.permute(2, 0, 3, 1).double().unbind(0)


def _by_stamp(modes: Tensor) -> Tensor:
    """A real matrix for each stamp. Rows are by ky and then cosine or sine. Columns are by kx and
    then the real or imaginary part."""
    return torch.view_as_real(modes.permute(STAMP_AXIS, 1, 0, 3)).flatten(1, 2).flatten(2)
