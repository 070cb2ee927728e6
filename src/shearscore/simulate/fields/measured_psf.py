"""The PSF of a real image, as the blur of a simulated one.

Each picture is taken to hold no wave shorter than two pixels. What its pixels have aliased cannot
be recovered from them, so an image drawn with it has no aliasing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from shearscore.simulate.fields.stamps import Modes


@dataclass(frozen=True)
class MeasuredPSF:
    """``pictures`` is (squares_y, squares_x, ny, nx), on the image's pixels, with their response.

    Each holds in one square of ``step`` pixels. Their flux and centring are free.
    """

    pictures: NDArray
    step: int

    @classmethod
    def fixed(cls, picture: NDArray) -> Self:
        return cls(picture[None, None], 1)

    @classmethod
    def sampled(cls, function: Callable[[float, float], NDArray], across: int, step: int) -> Self:
        """From a function of (x, y), at the centres of ``across`` squares along each axis."""
        centres = (np.arange(across) * step + step // 2).tolist()
        found = [function(x, y) for y in centres for x in centres]
        ny, nx = np.max([each.shape for each in found], 0)
        padded = [np.pad(each, [(0, ny - len(each)), (0, nx - len(each.T))]) for each in found]
        return cls(np.reshape(padded, (across, across, ny, nx)), step)

    @cached_property
    def typical(self) -> NDArray:
        """Their mean, with its peak on the middle pixel of an odd side."""
        mean = self._flat.mean(0)
        before = np.unravel_index(mean.argmax(), mean.shape)
        after = np.subtract(mean.shape, before) - 1
        half = max(*before, *after)
        return np.pad(mean, [(half - b, half - a) for b, a in zip(before, after, strict=True)])

    def modes(self, side: int, truncation: float) -> Modes:
        return Modes(side, side // 2 - 1)

    def point_spectra(self, modes: Modes, positions: NDArray, flux: NDArray) -> NDArray:
        """The transforms of points at ``positions`` (n, 2), each about itself: (n, ky, kx)."""
        squares, which = np.unique(self._square(positions), return_inverse=True)
        pictures = self._flat[squares]
        # The centre is the centroid of the picture's square, as it is in a measurement.
        weight = pictures**2 / (pictures**2).sum((1, 2), keepdims=True)
        waves = []
        for profile, k in ((weight.sum(2), modes.ky), (weight.sum(1), modes.kx)):
            pixels = np.arange(profile.shape[1])
            from_centre = pixels - (profile @ pixels)[:, None]
            waves.append(np.exp(-1j * from_centre[:, :, None] * k))
        along_y, along_x = waves
        transfers = (along_y.swapaxes(1, 2) @ (pictures @ along_x)).astype(np.complex64)
        return transfers[which] * flux.astype(np.float32)[:, None, None]

    @cached_property
    def _flat(self) -> NDArray:
        flat = self.pictures.reshape(-1, *self.pictures.shape[2:])
        return flat / flat.sum((1, 2), keepdims=True)

    def _square(self, positions: NDArray) -> NDArray:
        """Beyond the image, the nearest."""
        column, row = np.floor((positions.T + 0.5) / self.step).astype(int)
        return np.ravel_multi_index((row, column), self.pictures.shape[:2], mode="clip")
