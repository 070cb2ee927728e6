"""How each star differs from a PSF model, in the terms in which that biases the shear.

Let the model's second moments be too large by t + q1 along x and t - q1 along y, and its cross
moment by q2, in square arcsec. Deconvolved by it, a star has the transform

    exp[(t k^2 + q1 (kx^2 - ky^2) + 2 q2 kx ky) / 2]

so t, q1 and q2 follow from a fit of that form, under the Gaussian weight that a shape is measured
with. The star's ``size`` in a catalogue is -2 t.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.calibrate.taper import SMOOTHING_PIXELS, taper_end
from shearscore.images.image import Image
from shearscore.images.overview import Overview
from shearscore.psf.compact_sources import FWHM_PER_SIGMA, LOG_SIZE, moments_of_pictures
from shearscore.psf.forms import Psf
from shearscore.psf.locus import MIN_STARS
from shearscore.psf.profile import FourierSquare, dilation
from shearscore.psf.star_images import StarImages
from shearscore.psf.stars import NOISE_FACTOR, Stars
from shearscore.psf.surface import Samples

SMOOTHING_SIGMAS = 0.95
"""The estimators' usual smoothing, over the stars' width."""
RESIDUAL_COLUMNS = ("size_residual", "e1_residual", "e2_residual")


@dataclass(frozen=True)
class Residuals:
    stars: Stars
    errors: NDArray  # (n, 3): the model's t, q1 and q2 at each star
    unit: NDArray  # (3,): those, over the model's errors in size (a share) and in g1 and g2
    flux: NDArray  # the whole of each star's, in counts
    on_canvas: NDArray | None = None  # the stars' places, if the errors are on a canvas's axes

    @classmethod
    def of(cls, image: Image, stars: Stars, images: StarImages, transfer: NDArray) -> Self:
        """``transfer`` is the model's at each star."""
        left = images.compared(transfer, rounds=2).reshape(len(transfer), -1)
        moments, transfer = MomentFit(images.square, stars.sigma), transfer.reshape(left.shape)
        errors, unit = moments.errors(left, transfer), moments.units(np.abs(transfer).mean(0))
        return cls(stars, errors * image.pixel_scale**2, unit * image.pixel_scale**2, images.flux)

    @classmethod
    def against(cls, psf: Psf, image: Image, overview: Overview, stars: Stars) -> Self | None:
        """Of a PSF that was not fitted here. None if it is missing at nearly all the stars."""
        square = FourierSquare.for_fwhm(FWHM_PER_SIGMA * stars.sigma)
        places = list(zip(stars.sources.x, stars.sources.y, strict=True))
        transfer = np.array(
            [square.transfer(psf.at(*each)) for each in places[: 1 if psf.constant else None]],
            np.complex64,
        ).repeat(len(places) if psf.constant else 1, 0)
        known = np.isfinite(transfer).all((1, 2))
        if (stars := stars.take(known)).count < MIN_STARS:
            return None
        images = StarImages(image, overview, stars, square)
        images.compared(transfer[known], rounds=2, find_neighbours=False)
        return cls.of(image, stars, images, transfer[known])

    @property
    def places(self) -> NDArray:
        """The stars' (x, y) on the grid that is measured: (n, 2)."""
        return np.column_stack(self.stars.sources[:2]) if self.on_canvas is None else self.on_canvas

    def moved(self, places: NDArray, turn: NDArray) -> Self:
        """Onto a canvas. ``turn`` takes (q1, q2) to its axes."""
        errors = np.column_stack([self.errors[:, 0], self.errors[:, 1:] @ turn.T])
        return replace(self, errors=errors, on_canvas=places)

    @property
    def relative(self) -> NDArray:
        """Each star less the model: its size as a share, and its ellipticity as a shear."""
        return -self.errors / self.unit

    def samples(self) -> Samples:
        return self.stars.samples(self.relative, (NOISE_FACTOR / self.stars.sources.snr) ** 2)

    def less(self, errors: NDArray) -> Self:
        return replace(self, errors=self.errors - errors)

    def table(self) -> Table:
        sources = self.stars.sources
        columns = {"x": sources.x, "y": sources.y, "flux": self.flux, "snr": sources.snr}
        residuals = dict(zip(RESIDUAL_COLUMNS, self.relative.T, strict=True))
        return Table(columns | {"weight": self.stars.chance} | residuals)


def unit_of(picture: NDArray, pixel_scale: float) -> NDArray:
    """``Residuals.unit``, for a PSF's picture."""
    sigma = float(np.exp(moments_of_pictures([picture])[0, LOG_SIZE]))
    square = FourierSquare.for_fwhm(FWHM_PER_SIGMA * sigma)
    size = np.abs(square.transfer(picture)).ravel()
    return MomentFit(square, sigma).units(size) * pixel_scale**2


class MomentFit:
    """The fit of t, q1 and q2, in square pixels, for stars of width ``sigma``."""

    def __init__(self, square: FourierSquare, sigma: float) -> None:
        smoothing, k = max(SMOOTHING_SIGMAS * sigma, SMOOTHING_PIXELS), square.k.ravel()
        self._k, self.gaussian = np.abs(k), np.exp(-((smoothing * np.abs(k)) ** 2))
        inside = self._k < taper_end(smoothing, 1)
        self._weight = square.multiplicity.ravel() * self.gaussian * inside
        terms = np.array([self._k**0, self._k**2 / 2, (k**2).real / 2, (k**2).imag / 2])
        self.solve = np.linalg.solve((terms * self._weight) @ terms.T, terms * self._weight)[1:]
        """From the deconvolved transform at each mode."""
        turn = np.exp(2j * np.angle(k))
        self._harmonics = np.array([turn.real**0, turn.real, turn.imag])

    def errors(self, left: NDArray, transfer: NDArray) -> NDArray:
        """From the true transform less the model's, and the model's: (..., modes) -> (..., 3)."""
        # Dividing by a model that has a zero would make one mode's noise the whole answer.
        excess = (left * transfer.conj()).real / (np.abs(transfer) ** 2 + 1e-3 * self.gaussian)
        return excess @ self.solve.T

    def units(self, size: NDArray) -> NDArray:
        """For a model with |T| = ``size``: its t if it is too large by a small share, over that
        share, and likewise its q1 and q2 if it is sheared. Only for a Gaussian are they equal."""
        return -(self.solve * self._harmonics) @ dilation(self._k, size, self._weight)
