"""Images with their PSF, noise and units, validated once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.conventions import SIDE_RANGE, ZERO_POINT
from shearscore.errors import InputError, check_range


@dataclass(frozen=True)
class Stamps:
    """A batch of stamps in the package's units: float32 counts at ``ZERO_POINT``."""

    images: Tensor  # (n, ny, nx)
    psf: Tensor  # (1 or n, py, px), in any normalisation
    pixel_scale: float  # arcsec
    noise_sigma: Tensor  # (n,)
    white: Tensor | None = None  # as ``StampArrays`` has it

    def take(self, rows: Tensor) -> "Stamps":
        """Of stamps that each have a PSF."""
        images, psf, sigma = self.images[rows], self.psf[rows], self.noise_sigma[rows]
        white = None if self.white is None else self.white[rows]
        return Stamps(images, psf, self.pixel_scale, sigma, white)


@dataclass(frozen=True)
class Stack:
    """Images that are read when they are wanted."""

    shape: tuple[int, ...]  # (n, ny, nx), or (n,) for a number of each
    read: Callable[[slice], NDArray]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> NDArray:
        return self.read(slice(*rows.indices(len(self))[:2]))


class StampArrays:
    """A user's arrays, checked as a whole and converted a batch at a time.

    The arrays are never changed or copied whole, so they may be memory maps. A ``noise_sigma`` of
    None is not known, and a ``Stack`` of them is read with the stamps. ``correlation`` is as in
    ``pixel_noise``.
    """

    white: Stack | None = None
    """For a test of the bias: the white noise behind each stamp's copy of its noise and behind its
    addition, in place of random numbers: (n, 2, ny, nx)."""

    def __init__(
        self,
        images: Any,
        psf: Any,
        pixel_scale: float,
        noise_sigma: Any,
        zero_point: float,
        correlation: Tensor | None = None,
    ) -> None:
        self.images = _image_stack("images", images)
        self.psf = _image_stack("psf", psf)
        self.pixel_scale = check_range("pixel_scale (arcsec)", scalar(pixel_scale), 0.01, 10)
        self.zero_point = check_range("zero_point", scalar(zero_point), 0, 60)
        self.to_counts = 10 ** (0.4 * (ZERO_POINT - self.zero_point))
        self.correlation = correlation
        count = len(self.images)
        if len(self.psf) not in (1, count):
            raise InputError(
                f"there are {count} stamps and {len(self.psf)} PSFs; give one PSF, or one per stamp"
            )
        self.noise_sigma = None if noise_sigma is None else _sigmas(noise_sigma, count)

    def __len__(self) -> int:
        return len(self.images)

    @cached_property
    def shared_sigma(self) -> float | None:
        sigma = self.noise_sigma
        if isinstance(sigma, np.ndarray) and len(sigma) and not np.ptp(sigma):
            return float(sigma[0])
        return None

    def batch(self, start: int, stop: int, device: torch.device | None = None) -> Stamps:
        """Rows ``start`` to ``stop``, with NaN for masked pixels and for unknown noise."""
        images = self.images[start:stop]
        psf = self.psf[:1] if len(self.psf) == 1 else self.psf[start:stop]
        unknown = np.full(len(images), np.nan)
        sigma = unknown if self.noise_sigma is None else self.noise_sigma[start:stop]
        return Stamps(
            images=self._in_counts(images).to(device),
            psf=_tensor(psf).to(device),
            pixel_scale=self.pixel_scale,
            noise_sigma=self._in_counts(sigma).to(device),
            white=None if self.white is None else _tensor(self.white[start:stop]).to(device),
        )

    def _in_counts(self, values: NDArray) -> Tensor:
        copy = _tensor(values)
        return copy if self.to_counts == 1 else copy.mul_(self.to_counts)


def scalar(value: Any) -> Any:
    plain = type(value) is np.ndarray or isinstance(value, Tensor)
    return value.item() if plain and math.prod(value.shape) == 1 else value


def _sigmas(value: Any, count: int) -> NDArray | Stack:
    if isinstance(value, Stack):
        return value
    sigma = np.ma.filled(numeric("noise_sigma", value).astype(float), np.nan)
    if sigma.shape not in ((), (1,), (count,)):
        raise InputError(
            f"noise_sigma has shape {sigma.shape} for {count} stamps; give one number, or one "
            "per stamp"
        )
    for bad in sigma[~(np.isfinite(sigma) & (sigma >= 0))]:
        check_range("noise_sigma", float(bad), 0)
    return np.broadcast_to(sigma, (count,))


def _tensor(array: NDArray) -> Tensor:
    with np.errstate(over="ignore"):  # a value past float32 becomes infinite, and is flagged
        return torch.from_numpy(np.ma.filled(array.astype(np.float32, order="C"), np.nan))


def numeric(name: str, value: Any) -> NDArray:
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    if getattr(value, "unit", None) is not None:
        raise InputError(
            f"{name} carries the unit {value.unit}; give plain numbers in the images' own units"
        )
    try:
        array = np.ma.asarray(value) if isinstance(value, list | tuple) else np.asanyarray(value)
    except ValueError as error:
        raise InputError(f"{name} holds arrays of different shapes; give them one size") from error
    if array.dtype.kind not in "fiu":
        raise InputError(
            f"{name} is a {type(value).__name__} of {array.dtype}; give an array of real numbers"
        )
    return array


def _image_stack(name: str, value: Any) -> NDArray | Stack:
    array = value if isinstance(value, Stack) else numeric(name, value)
    if len(array.shape) not in (2, 3):
        raise InputError(f"{name} has shape {array.shape}; give (n, ny, nx), or (ny, nx) for one")
    low, high = SIDE_RANGE
    if not all(low <= side <= high for side in array.shape[-2:]):
        raise InputError(
            f"{name} has shape {array.shape}; each image must be {low} to {high} pixels on a side"
        )
    return array if isinstance(array, Stack) or array.ndim == 3 else array[None]
