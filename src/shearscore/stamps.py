"""Images with their PSF, noise and units, validated once."""

from dataclasses import dataclass
from enum import IntFlag
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.errors import InputError, check_range

ZERO_POINT = 30.0
"""Inside the package, a flux of 1 is this magnitude."""

SIDE_RANGE = (8, 1024)
"""The pixels that a stamp or a PSF image may have along one side."""


class Flag(IntFlag):
    """Why a stamp has no measurement. A catalogue's ``flags`` column is the sum of these."""

    BAD_PIXEL = 1
    BLANK = 2
    OFF_CENTRE = 4
    BAD_PSF = 8


@dataclass(frozen=True)
class Stamps:
    """A batch of stamps in the package's units: float32 counts at ``ZERO_POINT``."""

    images: Tensor  # (n, ny, nx)
    psf: Tensor  # (1 or n, py, px), in any normalisation
    pixel_scale: float  # arcsec
    noise_sigma: Tensor  # (n,)


class StampArrays:
    """A user's arrays, checked as a whole and converted a batch at a time.

    The arrays are never changed or copied whole, so they may be memory maps.
    """

    def __init__(
        self, images: Any, psf: Any, pixel_scale: float, noise_sigma: Any, zero_point: float
    ) -> None:
        self.images = _image_stack("images", images)
        self.psf = _image_stack("psf", psf)
        self.pixel_scale = check_range("pixel_scale (arcsec)", pixel_scale, 0.01, 10)
        self.zero_point = check_range("zero_point", zero_point, 0, 60)
        count = len(self.images)
        if len(self.psf) not in (1, count):
            raise InputError(
                f"there are {count} stamps and {len(self.psf)} PSFs; give one PSF, or one per stamp"
            )
        sigma = np.ma.filled(_numeric("noise_sigma", noise_sigma).astype(float), np.nan)
        if sigma.shape not in ((), (1,), (count,)):
            raise InputError(
                f"noise_sigma has shape {sigma.shape} for {count} stamps; give one number, or one "
                "per stamp"
            )
        for value in sigma[~(np.isfinite(sigma) & (sigma >= 0))]:
            check_range("noise_sigma", float(value), 0)
        self.noise_sigma = np.broadcast_to(sigma, (count,))

    def __len__(self) -> int:
        return len(self.images)

    def batch(self, start: int, stop: int) -> Stamps:
        """Rows ``start`` to ``stop``, with NaN for masked pixels."""
        to_counts = 10 ** (0.4 * (ZERO_POINT - self.zero_point))
        return Stamps(
            images=_tensor(self.images[start:stop]) * to_counts,
            psf=_tensor(self.psf if len(self.psf) == 1 else self.psf[start:stop]),
            pixel_scale=self.pixel_scale,
            noise_sigma=_tensor(self.noise_sigma[start:stop]) * to_counts,
        )


def _tensor(array: NDArray) -> Tensor:
    with np.errstate(over="ignore"):  # a value past float32 becomes infinite, and is flagged
        return torch.from_numpy(np.ma.filled(array.astype(np.float32, order="C"), np.nan))


def _numeric(name: str, value: Any) -> NDArray:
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


def _image_stack(name: str, value: Any) -> NDArray:
    array = _numeric(name, value)
    if array.ndim not in (2, 3):
        raise InputError(f"{name} has shape {array.shape}; give (n, ny, nx), or (ny, nx) for one")
    low, high = SIDE_RANGE
    if not all(low <= side <= high for side in array.shape[-2:]):
        raise InputError(
            f"{name} has shape {array.shape}; each image must be {low} to {high} pixels on a side"
        )
    return array[None] if array.ndim == 2 else array
