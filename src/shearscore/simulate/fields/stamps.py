"""From a source's Fourier transform to its pixels.

A transform is sampled as (ky, kx), with ky from -reach to reach and kx from 0 to reach, in steps of
2 pi / side radians a pixel. Modes past the Nyquist limit are kept, and alias as the sky's do.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

TAPER = 4
"""A stamp fades to 0 over this many pixels, so that nothing jumps when a source changes pixel."""


class Modes(NamedTuple):
    side: int  # of the stamp, in pixels: an even number
    reach: int  # less than side

    @property
    def step(self) -> float:
        return 2 * np.pi / self.side

    @property
    def kx(self) -> NDArray:
        return self.step * np.arange(self.reach + 1)

    @property
    def ky(self) -> NDArray:
        return self.step * np.arange(-self.reach, self.reach + 1)


def synthesise(spectra: NDArray, modes: Modes, centres: NDArray) -> NDArray:
    """Stamps (n, side, side) with sources at ``centres`` (n, 2). ``spectra`` is overwritten."""
    side, reach = modes
    x, y = centres.T
    spectra *= np.exp(-1j * np.outer(y, modes.ky)).astype(np.complex64)[:, :, None]
    folded = np.zeros((len(spectra), side, reach + 1), np.complex64)
    folded[:, : reach + 1] = spectra[:, reach:]
    folded[:, side - reach :] += spectra[:, :reach]
    rows = fft.ifft(folded, axis=1, overwrite_x=True)
    rows *= np.exp(-1j * np.outer(x, modes.kx)).astype(np.complex64)[:, None, :]
    # In a real row, the mode kx past the Nyquist limit is the conjugate of the mode side - kx.
    nyquist = side // 2
    if reach >= nyquist:
        rows[:, :, side - reach : nyquist + 1] += rows[:, :, : nyquist - 1 : -1].conj()
    return fft.irfft(rows[:, :, : nyquist + 1], side, axis=2, overwrite_x=True)


def taper(stamps: NDArray, centres: NDArray) -> None:
    """Fade each stamp to 0 at half its side from its source."""
    side = stamps.shape[-1]
    distance = np.abs(np.arange(side) - centres[:, :, None])
    along_x, along_y = smooth_step((side / 2 - distance) / TAPER).astype(np.float32).swapaxes(0, 1)
    stamps *= along_y[:, :, None]
    stamps *= along_x[:, None, :]


def smooth_step(t: NDArray) -> NDArray:
    """From 0 at t = 0 to 1 at t = 1, with two continuous derivatives."""
    t = t.clip(0, 1)
    return t**3 * (10 - 15 * t + 6 * t**2)
