"""The pixels of a cell in one image, with a fresh draw of their noise, and their repair."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from shearscore.clean.holes import find_holes
from shearscore.clean.interpolation import interpolate, thick_part
from shearscore.clean.search import MAX_COUNTS
from shearscore.detect.cell_filter import PreparedCell
from shearscore.measure.fields.tiling import Cell
from shearscore.noise.model import NoiseModel, SkyLevel
from shearscore.noise.white_noise import draw_keys
from shearscore.observations.observation import Observation

DATA, COPY, WHITE = range(3)
"""The images of a frame: the pixels, a draw of their noise, and white noise for the addition."""


class Unusable(NamedTuple):
    """Stands for a cell that cannot be measured."""

    reason: str


class Frame(NamedTuple):
    """A cell with its border, which is 0 off the image."""

    images: NDArray  # (2 or 3, size, size)
    bad: NDArray
    thick: NDArray  # the bad pixels of thick defects
    holes: NDArray
    sky_level: SkyLevel

    def repaired(self, holes: NDArray, taper: NDArray | None) -> NDArray:
        """The draws get every repair that the pixels get, and so keep the noise's covariance."""
        interpolate(self.images, self.bad & ~holes, self.thick & ~holes)
        return self.images if taper is None else self.images * taper


class PreparedBand(NamedTuple):
    """One band of a cell, as the search for peaks takes it."""

    planes: PreparedCell
    unit_level: NDArray  # ``PreparedNoise.level`` for a sigma of 1
    sky_level: SkyLevel
    noise_power: float  # of the longest waves, over that of white noise
    psf_shape: NDArray  # the numbers of ``PSFShape``
    bad: NDArray  # the share of each pixel that is filled in
    thick: NDArray  # and that lies in a thick defect
    noise_spectrum: Tensor  # the ``CellFilter``'s


class PreparedBands(NamedTuple):
    bands: list[PreparedBand]
    flags: NDArray  # of a source at each pixel of the frame, for the edges and holes near it
    blanked: NDArray | None  # the share of each pixel that a hole takes away


class FrameReader:
    """``number`` tells the image's draws from those of the others."""

    def __init__(self, observation: Observation, number: int, noise_from_sky: bool) -> None:
        self.observation, self.number, self.keys = observation, number, draw_keys(number)
        self.noise = NoiseModel(observation, noise_from_sky)

    @property
    def depth(self) -> float:
        """The typical noise of one square arcsec, in counts."""
        return self.noise.sigma * self.noise.power**0.5 / self.observation.pixel_scale

    def read(self, cell: Cell, seed: int, with_white: bool, hole_scale: float) -> Frame:
        """``hole_scale`` is the pixel scale that the lengths of ``holes`` are counted by."""
        box, place = cell.overlap(self.observation.shape)
        patch = self.observation.read(*box)
        patch = patch._replace(bad=patch.bad | ~(np.abs(patch.pixels) < MAX_COUNTS))
        sigma = self.noise.pixel_sigma(patch)
        images = np.zeros((2 + with_white, cell.size, cell.size), np.float32)
        images[DATA][place] = np.where(patch.bad, 0, patch.pixels)
        if self.noise.sigma:
            of_copy, of_addition = self.keys
            images[COPY][place] = self.noise.copy(patch, box, sigma, seed, of_copy)
            if with_white:
                images[WHITE][place] = sigma * self.noise.white(box, seed, of_addition)
        bad, holes = np.zeros((2, cell.size, cell.size), bool)
        sky_level = SkyLevel(sigma, box)
        bad[place] = patch.bad
        holes[place] = find_holes(
            patch.pixels, patch.bad, patch.saturated, sky_level.median, hole_scale
        )
        return Frame(images, bad, thick_part(bad), holes, sky_level)
