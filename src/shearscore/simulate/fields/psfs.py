"""A field's PSF: what blurs the sources, and the images that a measurement is given.

The profile is faded to 0 inside its image, and sources are drawn with that same faded profile. So
the image is the whole PSF, and no wings are missing from it.

A PSF that varies is a weighted mean of four, whose sizes and ellipticities lie at the corners of a
tetrahedron. Only their weights depend on the place.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import galsim
import numpy as np
from numpy.typing import NDArray

from shearscore.errors import InputError
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.pointing import Pointing
from shearscore.simulate.fields.stamps import Modes, smooth_step, synthesise
from shearscore.simulate.fields.streams import FieldStream, generator
from shearscore.simulate.survey import AIRY_FWHM, PSF

RADIUS_PIXELS, RADIUS_FWHM, FADING = 32, 8, 0.25
"""The PSF ends at the larger of these two radii, and fades over that last share of it."""
FWHM_PIXELS = (1.5, 30.0)
"""Stamps hold waves down to one pixel long. A diffraction pattern has none shorter than
lambda / D, so it may be narrower than this: down to a lambda / D of one pixel."""
OVERSAMPLING = 3
CORNERS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) * [1, 1 / 3, 1 / 3]
"""The change in (size, g1, g2) of each of the four, in units of ``psf_variation``."""
ACCURATE = galsim.GSParams(maxk_threshold=1e-5, folding_threshold=1e-3)


class Profiles:
    """The one or four PSFs that a band's is a mean of. Lengths are in pixels.

    The PSF is defined on the sky, and lies on the pixels as the ``pointing`` has them.
    """

    def __init__(
        self, psf: PSF, variation: float, pixel_scale: float, pointing: Pointing | None = None
    ) -> None:
        width = psf.fwhm / pixel_scale
        narrowest, widest = (AIRY_FWHM, FWHM_PIXELS[1]) if psf.profile == "airy" else FWHM_PIXELS
        if psf.path is None and not narrowest <= width <= widest:
            low, high = narrowest * pixel_scale, widest * pixel_scale
            raise InputError(
                f"the PSF's FWHM is {psf.fwhm:g} arcsec, or {width:.3g} pixels; for a field give "
                f"from {low:g} to {high:g} arcsec"
            )
        self.radius = max(RADIUS_PIXELS, math.ceil(RADIUS_FWHM * width))
        self._centre = self.radius + psf.picture_offset
        count = self.radius * OVERSAMPLING
        self._places = np.arange(-count, count + 1) / OVERSAMPLING
        from_sky = np.linalg.inv(pointing.distortion) if pointing else None
        blur = psf.with_pixel(pixel_scale, from_sky).withGSParams(ACCURATE)
        changes = variation * CORNERS if variation else np.zeros((1, 3))
        self._samples = np.stack(
            [
                self._sample(blur.dilate(1 + size).shear(g1=g1, g2=g2), pixel_scale)
                for size, g1, g2 in changes
            ]
        )
        self._transfers: dict[Modes, NDArray] = {}

    def _sample(self, blur: galsim.GSObject, pixel_scale: float) -> NDArray:
        side, scale = len(self._places), pixel_scale / OVERSAMPLING
        samples = blur.drawImage(
            nx=side, ny=side, scale=scale, method="no_pixel", dtype=float
        ).array
        distance = np.hypot(self._places, self._places[:, None])
        samples = samples * smooth_step((1 - distance / self.radius) / FADING)
        return samples / samples.sum()

    def transfer(self, modes: Modes) -> NDArray:
        """Their Fourier transforms: (1 or 4, ky, kx)."""
        if modes not in self._transfers:
            along_y = np.exp(-1j * np.outer(modes.ky, self._places))
            along_x = np.exp(-1j * np.outer(self._places, modes.kx))
            self._transfers[modes] = (along_y @ (self._samples @ along_x)).astype(np.complex64)
        return self._transfers[modes]

    def modes(self, side: int, truncation: float) -> Modes:
        """Enough modes that those left out hold the share ``truncation`` of a star's peak."""
        enough = int(np.searchsorted(self._enclosed, 1 - truncation))
        return Modes(side, min(math.ceil(enough * side / self._all_modes.side), side - 1))

    @property
    def _all_modes(self) -> Modes:
        return Modes(2 * self.radius + 2, 2 * self.radius + 1)

    @cached_property
    def _enclosed(self) -> NDArray:
        """The share of the transform within each reach."""
        reach = self._all_modes.reach
        ring = np.maximum(np.abs(np.arange(-reach, reach + 1))[:, None], np.arange(reach + 1))
        size = np.abs(self.transfer(self._all_modes)).max(0)
        enclosed = np.bincount(ring.ravel(), size.ravel()).cumsum()
        return enclosed / enclosed[-1]

    @cached_property
    def images(self) -> NDArray:
        """On the middle pixel of an odd side, but for the PSF's offset: (1 or 4, ny, nx)."""
        spectra = self.transfer(self._all_modes).copy()
        centres = np.full((len(spectra), 2), self._centre)
        return synthesise(spectra, self._all_modes, centres)[:, :-1, :-1]


profiles_of = lru_cache(maxsize=32)(Profiles)


@dataclass(frozen=True)
class FieldPSF:
    """The PSF at every place of an image. Beyond the border it is that of the nearest place."""

    band: Band
    shape: tuple[int, int]
    pixel_scale: float
    seed: int
    pointing: Pointing | None = None

    def __post_init__(self) -> None:
        cells = self.band.psf_cells
        if cells and (cells[0] > self.shape[0] or cells[1] > self.shape[1]):
            raise InputError(f"{cells} PSF cells do not fit in {self.shape} pixels; give fewer")

    @property
    def profiles(self) -> Profiles:
        return profiles_of(self.band.psf, self.band.psf_variation, self.pixel_scale, self.pointing)

    def weights(self, positions: NDArray) -> NDArray:
        """Of the profiles, at positions (n, 2): (n, 1 or 4)."""
        if not self.band.psf_variation:
            return np.ones((len(positions), 1))
        exposure = (self.pointing.number,) if self.pointing else ()
        rng = generator(self.seed, FieldStream.PSF, self.band.number, *exposure)
        (ny, nx), (x, y) = self.shape, positions.T
        if cells := self.band.psf_cells:
            by_cell = rng.dirichlet(np.full(len(CORNERS), 0.5), cells)
            return by_cell[_cell(y, ny, cells[0]), _cell(x, nx, cells[1])]
        u, v = (x / (nx - 1)).clip(0, 1), (y / (ny - 1)).clip(0, 1)
        bilinear = np.stack([(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v], 1)
        return bilinear[:, rng.permutation(len(CORNERS))]

    @property
    def typical(self) -> NDArray:
        """With its peak on the middle pixel of an odd side."""
        return profiles_of(self.band.psf, 0.0, self.pixel_scale, self.pointing).images[0]

    def modes(self, side: int, truncation: float) -> Modes:
        return self.profiles.modes(side, truncation)

    def point_spectra(self, modes: Modes, positions: NDArray, flux: NDArray) -> NDArray:
        """The transforms of points at ``positions`` (n, 2), each about itself: (n, ky, kx)."""
        weights = self.weights(positions) * flux[:, None]
        return np.tensordot(weights.astype(np.complex64), self.profiles.transfer(modes), 1)

    def __call__(self, x: float, y: float) -> NDArray:
        return self._images(np.array([[x, y]]))[0]

    def by_cell(self, cells: tuple[int, int]) -> NDArray:
        """The PSF at the centre of each cell: (cells_y, cells_x, ny, nx)."""
        edges = [_edges(side, count) for side, count in zip(self.shape, cells, strict=True)]
        y, x = np.meshgrid(*((each[:-1] + each[1:] - 1) / 2 for each in edges), indexing="ij")
        images = self._images(np.stack([x.ravel(), y.ravel()], 1))
        return images.reshape(*cells, *images.shape[1:])

    @cached_property
    def given(self) -> NDArray | Callable[[float, float], NDArray]:
        """As an ``Observation`` takes it: one image, an image for each cell, or a function."""
        if self.band.psf_cells:
            return self.by_cell(self.band.psf_cells)
        return self if self.band.psf_variation else self(0, 0)

    def _images(self, positions: NDArray) -> NDArray:
        return np.tensordot(self.weights(positions).astype(np.float32), self.profiles.images, 1)


def _edges(side: int, cells: int) -> NDArray:
    """Cell i spans the pixels from floor(i side / cells) up to the next cell's first."""
    return np.arange(cells + 1) * side // cells


def _cell(coordinate: NDArray, side: int, cells: int) -> NDArray:
    """The cell of the nearest pixel."""
    return np.searchsorted(_edges(side, cells)[1:-1], coordinate + 0.5, side="right")
