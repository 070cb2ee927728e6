"""Remove the response of the pixel noise, which the tangents shear and gravity does not.

With z a fresh draw of the noise, an estimator is evaluated at J + eps z, along the tangent of
J - z / eps. The noise in those two is uncorrelated, so it is independent, and the mean response is
exact for any eps.

Deconvolving an elliptical PSF makes the noise anisotropic, which a non-linear estimator turns into
an additive bias. So just enough is added to give the noise the symmetry of a square, and the same
variance in both components of a shape. That addition stays out of the tangent.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.special import laguerre_polynomial_l

from shearscore.calibrate.deconvolve import Deconvolver
from shearscore.calibrate.modes import Filter, FourierGrid
from shearscore.calibrate.preparation import Preparation
from shearscore.errors import InputError, check_range

MIN_EPS = 0.01
"""Below this, z / eps swamps the response in float32."""
MIN_ANISOTROPY = 1e-4
"""The share of the noise's power that would have to be added, below which none is."""
MIN_IMBALANCE = 0.004
"""A smaller difference between the noise variances of e1 and e2, over their sum, is left. It parts
the exact shear's m1 and m2 from their mean by about 1e-4."""
NOISE_ORDERS = range(2, 17, 2)
TO_UNIFORM = (1 - 2**-23) / 2**31
"""Takes a random int32 to between -1 and 1, both left out."""
STREAM = 0x5C08E
"""Keeps our draws apart from a user's simulated noise, which may well have the same seed."""


class Draw(NamedTuple):
    """Fresh noise for each of n stamps as modes, or for a cell as prepared planes."""

    copy: Tensor  # z, with the spectrum of the stamp's own noise
    addition: Tensor | None  # what makes that spectrum symmetric, unless it already is

    def negated(self) -> "Draw":
        return Draw(-self.copy, None if self.addition is None else -self.addition)


@dataclass(frozen=True)
class NoiseCorrection:
    eps: float  # 1 doubles the noise variance, as AnaCal does; 0 switches the correction off
    both_sides: bool  # average +z and -z, which a small eps needs to keep the response steady

    def __post_init__(self) -> None:
        if 0 < check_range("eps", self.eps, 0, 2) < MIN_EPS:
            raise InputError(
                f"eps is {self.eps!r}; give at least {MIN_EPS}, or 0 for no correction"
            )

    @property
    def two_sided(self) -> bool:
        return self.both_sides and self.eps > 0

    @property
    def inflation(self) -> float:
        """The factor on the amplitude of the noise that an estimator meets."""
        return math.hypot(1, self.eps)

    def sides(self, data: Tensor, draw: Draw) -> list[tuple[Tensor, Tensor]]:
        """For each side, the *value image*, where an estimator is evaluated, and the *tangent
        image*, whose tangents it is differentiated along."""
        if self.eps == 0:
            return [(data, data)]
        sides = []
        for sign in (1, -1) if self.both_sides else (1,):
            value_image = _add(data, draw.copy, sign * self.eps)
            if draw.addition is not None:
                value_image = _add(value_image, draw.addition, sign * self.inflation)
            sides.append((value_image, _add(data, draw.copy, -sign / self.eps)))
        return sides

    def weights(self, draw: Draw) -> NDArray:
        """``sides`` as the weights of the data, the copy and the addition: (sides, 2, 3)."""
        return _weights(self, draw.addition is not None)


class PreparedNoise:
    """What a ``Deconvolver`` makes of pixel noise of unit variance.

    Args:
        correlation: For noise that is not white, its correlation at each lag (ly, lx), with odd
            sides and 1 at the centre.
    """

    def __init__(self, deconvolver: Deconvolver, correlation: Tensor | None = None) -> None:
        self.fourier = fourier = deconvolver.fourier
        power = deconvolver.gain_squared
        if correlation is not None:
            power = power * fourier.spectrum(correlation[None]).real.clamp(min=0)
        if deconvolver.preparation.tapered:
            self.symmetric = symmetric_power(power, fourier, deconvolver.preparation.smoothing)
        else:  # with which the files of the first release give what they gave
            self.symmetric = square_power(power).expand_as(power)

        self._level = noise_levels(self.symmetric, fourier, deconvolver.preparation)
        self.copy = Filter(power.sqrt())
        missing = self.symmetric - power
        added = noise_levels(missing, fourier, deconvolver.preparation)
        needed = added[:, 1] ** 2 > MIN_ANISOTROPY * self._level[:, 1] ** 2
        self.addition = None
        if needed.is_meta or needed.any():
            self.addition = Filter(missing.sqrt_() * needed[:, None])

    def level(self, sigma: Tensor) -> Tensor:
        """The rms of the symmetric noise in the shapelet mode m00, and in one pixel: (n, 2).

        Under a tapered preparation, that in the round mode of each of ``NOISE_ORDERS`` follows.
        """
        return sigma[:, None] * self._level

    def draw(
        self,
        sigma: Tensor,
        seed: int | Sequence[int],
        first_row: int,
        rows: NDArray | None = None,
        colour: Callable[..., Tensor] | None = None,
    ) -> Draw:
        """A row's draw depends on ``seed`` and its number alone.

        Args:
            seed: One, or one for each of several equal runs of stamps.
            first_row, rows: A run's rows follow each other from the first, or are ``rows`` after
                it, in rising order.
            colour: What stands in for ``coloured``.
        """
        seeds, count = np.atleast_1d(np.array(seed, object)), words(self.fourier)
        spanned = len(sigma) // len(seeds) if rows is None else int(rows[-1]) + 1

        def drawn(stream: int, spectrum: Filter) -> Tensor:
            starts = (np.random.SeedSequence(int(s), spawn_key=(STREAM, stream)) for s in seeds)
            generators = (np.random.PCG64(each).advance(first_row * count) for each in starts)
            runs = [each.random_raw((spanned, count)) for each in generators]
            bits = np.concatenate(runs) if len(runs) > 1 else runs[0]
            chosen = bits if rows is None else bits[rows]
            return (colour or coloured)(self.fourier, sigma, chosen, spectrum)

        return Draw(drawn(0, self.copy), drawn(1, self.addition) if self.addition else None)

    def draw_from(self, sigma: Tensor, white: Tensor) -> Draw:
        """From two images of unit white noise for each stamp: (n, 2, ny, nx)."""
        copy, addition = map(self.fourier.transform, (sigma.view(-1, 1, 1, 1) * white).unbind(1))
        return Draw(self.copy(copy), self.addition(addition) if self.addition else None)


def noise_levels(power: Tensor, fourier: FourierGrid, preparation: Preparation) -> Tensor:
    """``PreparedNoise.level``, for prepared noise with this spectrum."""
    variances = fourier.total(power, _level_weights(fourier, preparation))
    return variances.sqrt() / (fourier.size * fourier.pixel_scale**2)


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _level_weights(fourier: FourierGrid, preparation: Preparation) -> Tensor:
    """The squared kernels of m00, of one pixel and of each round mode: (K, 1, K, levels)."""
    smoothed_again = torch.exp(-(preparation.smoothing**2) * fourier.k2)
    squared_kernels = [smoothed_again, torch.ones_like(fourier.k2)]
    if preparation.tapered:
        # The round shapelet of order n is m00's kernel times the Laguerre polynomial L_(n/2).
        rho2 = 2 * preparation.smoothing**2 * fourier.k2
        radial = (laguerre_polynomial_l(rho2, order // 2) for order in NOISE_ORDERS)
        squared_kernels += [smoothed_again * each**2 for each in radial]
    return torch.stack(squared_kernels, 3)


def square_power(power: Tensor) -> Tensor:
    """The least spectrum that has the symmetry of a square, and is nowhere below ``power``."""
    largest = power.amax(0)
    return torch.maximum(largest, largest.permute(2, 1, 0))


def symmetric_power(
    power: Tensor, fourier: FourierGrid, smoothing: float, window: Tensor | float = 1.0
) -> Tensor:
    """A spectrum P like that of ``square_power``, which also gives e1 and e2 the same variance.

    That one leaves more noise in one of e1 and e2. Their responses then differ, which the
    exact shear cannot allow for. With phi the direction of k, and G the smoothing's Gaussian,

        var(m22c) - var(m22s) = sum(P G^2 k^4 cos 4 phi)

    So P is also multiplied by 1 + a k^2 (1 -+ cos 4 phi), with the a that makes this sum 0.

    Args:
        window: The factor that turns ``power`` into that of the prepared image.
    """
    square = square_power(power)
    moments, k2, cos4 = _fourfold_terms(fourier, smoothing)
    sums = fourier.total((square * window)[None], moments)[:, None]  # (n, 1, moments)
    total, excess, k2_cos4, k2_cos4_squared = sums.unbind(2)
    sign = excess.sign()
    a = excess / (sign * k2_cos4_squared - k2_cos4)
    a = torch.where(excess.abs() > MIN_IMBALANCE * total, a, 0)
    return (square * (1 + a * k2 * (1 - sign * cos4))).expand_as(power)


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _fourfold_terms(fourier: FourierGrid, smoothing: float) -> tuple[Tensor, Tensor, Tensor]:
    """The weights of the four sums that ``symmetric_power`` takes, then k^2 and cos 4 phi."""
    k2 = smoothing**2 * fourier.k2
    cos4 = torch.cos(4 * torch.atan2(fourier.k[:, None], fourier.k))[:, None]
    terms = torch.stack([torch.ones_like(k2), cos4, k2 * cos4, k2 * cos4**2], 3)
    return (k2**2 * torch.exp(-k2))[..., None] * terms, fourier.cast(k2), fourier.cast(cos4)


def words(fourier: FourierGrid) -> int:
    """The 64-bit words that one stamp's noise takes. The count is fixed, because the normal
    distribution is inverted, and so a generator can skip to any row."""
    return 2 * fourier.count**2


def white_modes(fourier: FourierGrid, sigma: Tensor, bits: NDArray) -> Tensor:
    """The modes of white noise of ``sigma`` (n,) per pixel, drawn without the pixels."""
    uniform = fourier.cast(torch.from_numpy(bits.view(np.int32))).mul_(TO_UNIFORM)
    normal = uniform.erfinv_().view(-1, 2, fourier.count, fourier.count, 2)
    normal.mul_(fourier.white_scale).mul_(sigma.view(-1, 1, 1, 1, 1))
    return torch.view_as_complex(normal).permute(1, 2, 0, 3)


def coloured(fourier: FourierGrid, sigma: Tensor, bits: NDArray, spectrum: Filter) -> Tensor:
    return spectrum(white_modes(fourier, sigma, bits))


@lru_cache(maxsize=16)
def _weights(correction: NoiseCorrection, added: bool) -> NDArray:
    data, copy, addition = torch.eye(3, dtype=torch.float32)
    sides = correction.sides(data, Draw(copy, addition if added else None))
    return np.array([[each.numpy() for each in side] for side in sides])


def _add(modes: Tensor, other: Tensor, factor: float) -> Tensor:
    if not modes.is_complex():
        return modes.add(other, alpha=factor)
    real = torch.view_as_real
    return torch.view_as_complex(real(modes).add(real(other), alpha=factor))
