"""The Fourier modes of stamps, in a layout that makes every transform one large matrix product.

Only the low modes are needed, and on a grid that is not the stamp's, so products beat FFTs. A
tensor of *modes* is complex, (2, K, n, K): the cosine and sine parts along y, then ky, the stamp
and kx, with both wavenumbers running up from 0. A *spectrum* multiplies modes. It has the same
shape, with +ky and -ky on the first axis, and may have 1 in place of n.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from shearscore.calibrate.preparation import centred_coordinates

STAMP_AXIS = 2


class FourierGrid:
    """The first ``count`` wavenumbers of a square of ``size`` pixels. Lengths are in arcsec."""

    def __init__(self, size: int, pixel_scale: float, count: int, like: Tensor) -> None:
        self.size, self.pixel_scale, self.count = size, pixel_scale, count
        self.k = 2 * math.pi / (size * pixel_scale) * torch.arange(count, dtype=torch.float64)
        self.k2 = (self.k[:, None] ** 2 + self.k**2)[:, None]  # (K, 1, K)
        self.multiplicity = torch.where(self.k > 0, 2.0, 1.0).double()  # each k stands for -k too
        self._like = like.new_empty(0)
        self._waves: dict[int, tuple[Tensor, Tensor]] = {}

    @cached_property
    def white_scale(self) -> Tensor:
        """The factor on erfinv(uniform) that gives the modes of white noise: (2, K, K, 2)."""
        # The sine of wavenumber 0 vanishes, and its cosine has twice the variance of the others.
        factor = torch.ones(2, self.count, dtype=torch.float64)
        factor[:, 0] = torch.tensor([math.sqrt(2), 0])
        return self.cast(factor[..., None, None] * factor.T * self.size / math.sqrt(2))

    def cast(self, values: Tensor) -> Tensor:
        return values.to(self._like)

    def transform(self, images: Tensor) -> Tensor:
        """(n, ny, nx) -> modes about the images' true centre."""
        count, ny, nx = images.shape
        rows = self.waves(ny)[0] @ images.transpose(0, 1).reshape(ny, count * nx)
        parts = rows.view(-1, nx) @ self.waves(nx)[1]
        return torch.view_as_complex(parts.view(2, self.count, count, self.count, 2))

    def spectrum(self, images: Tensor) -> Tensor:
        """(n, ny, nx) -> their ordinary Fourier transform, at +ky and -ky."""
        cosine, sine = self.transform(images)
        sine = 1j * sine
        return torch.stack([cosine - sine, cosine + sine])

    def synthesise(self, spectrum: Tensor, side: int) -> Tensor:
        """The inverse of ``spectrum``, on ``side`` pixels: (n, side, side)."""
        plus, minus = spectrum
        modes = torch.view_as_real(torch.stack([plus + minus, 1j * (plus - minus)]))
        in_y, in_x = self.waves(side)
        weight = self.cast(self.multiplicity / self.size)
        rows = (in_y.T * weight.repeat(2) / 2) @ modes.view(2 * self.count, -1)
        images = rows.view(-1, 2 * self.count) @ (in_x * weight.repeat_interleave(2)).T
        return images.view(side, -1, side).transpose(0, 1)

    def shift(self, spectrum: Tensor, y: Tensor, x: Tensor) -> Tensor:
        """Move each of n images by its (y, x), in place."""
        phases = (-offset[:, None] * self.cast(self.k) for offset in (y, x))
        in_y, in_x = (torch.complex(phase.cos(), phase.sin()) for phase in phases)
        return spectrum.mul_(torch.stack([in_y.T, in_y.T.conj()])[..., None]).mul_(in_x)

    def total(self, spectrum: Tensor, weights: Tensor) -> Tensor:
        """Sums of a real spectrum over the whole plane, with ``weights`` (K, 1, K, m): (n, m)."""
        by_row = (spectrum.sum(0) * self._whole_plane) @ self.cast(weights[:, 0])
        return by_row.sum(0)

    @cached_property
    def _whole_plane(self) -> Tensor:
        return self.cast(self.multiplicity[:, None, None] * self.multiplicity / 2)

    def waves(self, length: int) -> tuple[Tensor, Tensor]:
        """The matrices that transform an axis of ``length`` pixels, if it is y and if it is x."""
        if length not in self._waves:
            phase = self.k[:, None] * centred_coordinates(length, self.pixel_scale)
            as_x = torch.stack([phase.cos(), -phase.sin()], 1).flatten(0, 1).T.contiguous()
            self._waves[length] = self.cast(torch.cat([phase.cos(), phase.sin()])), self.cast(as_x)
        return self._waves[length]


class Filter:
    """Multiplies modes by a spectrum."""

    def __init__(self, spectrum: Tensor) -> None:
        plus, minus = spectrum / 2
        self.even, self.odd = (plus + minus) + 0j, -1j * (plus - minus)

    def __call__(self, modes: Tensor) -> Tensor:
        filtered = torch.empty(modes.shape, dtype=modes.dtype, device=modes.device)
        torch.mul(modes, self.even, out=filtered)
        filtered[0].addcmul_(modes[1], self.odd)
        filtered[1].addcmul_(modes[0], self.odd, value=-1)
        return filtered
