"""The Fourier transform of pixels that lie anywhere, at the wavevectors of a cell.

    I(k) = sum over the pixels of I_p exp(-i k . x_p)

x_p is the pixel's true place, so a turn, a shear or a distortion of its grid leaves no trace.
FINUFFT takes the sum. A spectrum here is (2K - 1, 2K - 1), by ky and kx from -(K - 1) to K - 1.
"""

import itertools
import math
from functools import cached_property

import finufft
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.detect.cell_filter import CellGeometry

TOLERANCE = {np.complex64: 5e-5, np.complex128: 1e-5}
"""FINUFFT's. On the waves that the smoothing leaves, the errors are then 5e-6 and 1e-7 of the
largest wave. Pixels take the first, which is faster. A PSF is divided by, and takes the second."""


class SkyTransform:
    """Places are in the pixels of the cell's frame."""

    def __init__(self, geometry: CellGeometry) -> None:
        self.geometry, self._size, self._count = geometry, geometry.size, geometry.fourier.count
        self._signed = torch.arange(1 - self._count, self._count)

    def of_points(self, x: NDArray, y: NDArray, values: NDArray) -> Tensor:
        """Two real images take one transform, as the real and imaginary parts of ``values``."""
        modes, to_phase = 2 * self._count - 1, 2 * math.pi / self._size
        y, x = ((to_phase * each).astype(values.real.dtype, copy=False) for each in (y, x))
        spectrum = finufft.nufft2d1(
            y,
            x,
            values,
            (modes, modes),
            isign=-1,
            eps=TOLERANCE[values.dtype.type],
            nthreads=1,
            spread_sort=0,
            upsampfac=1.25,
        )
        return torch.from_numpy(spectrum.astype(np.complex64, copy=False))

    def of_picture(self, picture: NDArray, centre: NDArray, jacobian: NDArray) -> Tensor:
        """About its (x, y) of ``centre``. ``jacobian`` takes its pixels to the frame's."""
        x, y = jacobian @ (np.indices(picture.shape)[::-1].reshape(2, -1) - centre[:, None])
        return self.of_points(x, y, picture.ravel().astype(complex))

    def of_image(self, image: Tensor) -> Tensor:
        """Of one on the frame's own pixels."""
        for axis in (1, 0):
            waves, count = torch.fft.fft(image, dim=axis), self._count
            below, above = waves.narrow(axis, 1 - count, count - 1), waves.narrow(axis, 0, count)
            image = torch.cat([below, above], axis)
        return image

    def image(self, spectrum: Tensor, step: int = 1) -> Tensor:
        """The inverse of ``of_image``, at every ``step``-th pixel, from the waves that fit."""
        size = self._size // step
        zero, most = self._count - 1, min(self._count - 1, (size - 1) // 2)
        above, below = slice(zero, zero + most + 1), slice(zero - most, zero)
        modes = spectrum.new_zeros(size, size)
        halves = ((above, slice(most + 1)), (below, slice(size - most, size)))
        for (rows, to_rows), (columns, to_columns) in itertools.product(halves, halves):
            modes[to_rows, to_columns] = spectrum[rows, columns]
        return torch.fft.ifft2(modes if step == 1 else modes.div_(step**2))

    def both_halves(self, even: Tensor) -> Tensor:
        """A spectrum that is even in kx and ky, from the layout (K, 1, K) of ``FourierGrid``."""
        return even[:, 0][self._signed.abs()][:, self._signed.abs()].float()

    def by_sign(self, spectrum: Tensor) -> Tensor:
        """In the layout (2, K, 1, K) of ``FourierGrid``."""
        zero = self._count - 1
        return torch.stack([spectrum[zero:, zero:], spectrum[: zero + 1, zero:].flip(0)])[
            :, :, None
        ]

    def parts(self, spectrum: Tensor) -> Tensor:
        """Of an image's real and imaginary parts, ordered as by a real FFT: (2, 2K - 1, K)."""
        zero, mirrored = self._count - 1, spectrum.flip(0, 1).conj()
        parts = torch.stack([spectrum + mirrored, (spectrum - mirrored) * -1j])[..., zero:] / 2
        return parts.roll(-zero, 1)

    @cached_property
    def k_squared(self) -> Tensor:
        """Per square arcsec."""
        return self.both_halves(self.geometry.fourier.k2)

    @cached_property
    def gaussian(self) -> Tensor:
        """That of the whole smoothing, as far as the taper passes anything."""
        return self.both_halves(self.geometry.gaussian * (self.geometry.noise_weight > 0))
