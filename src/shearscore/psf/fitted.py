"""A PSF that was fitted to the stars of one image."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.psf.compact_sources import FWHM_PER_SIGMA, SIZE_AND_SHAPE, moments_of_pictures
from shearscore.psf.forms import Psf
from shearscore.psf.profile import Profile
from shearscore.psf.surface import SurfaceTerms

PROBES, PROBE_STEP = 4, 8.0
"""The model's slope is taken at this many places along each axis, over this many pixels."""
HARMLESS = (1e-3, 5e-4, 5e-4)
"""An rms change within a cell, in size, g1 and g2, that is always allowed. Its mean is 0."""


@dataclass(eq=False)
class FittedPsf(Psf):
    """The PSF of one image, from its stars. Call it with (x, y), counted from 0, for its picture
    on the image's pixels. It is that of a faint source."""

    profile: Profile
    terms: SurfaceTerms
    coefficients: NDArray  # (the profile's terms, the surface's terms)
    stars: Table
    """A row for each star: ``x``, ``y``, ``flux``, ``snr``, its ``weight`` from 0 to 1, and how it
    differs from the model that the other stars give there, as ``size_residual``, ``e1_residual``
    and ``e2_residual``."""
    size_error: float
    """The standard error of the model's mean size over the image, as a share of that size."""
    shape_error: float
    """The same for a component of its ellipticity, as a shear."""
    local_errors: tuple[float, float]
    """The rms of those two errors at a single place."""

    @property
    def image_shape(self) -> tuple[int, ...]:
        return tuple(self.terms.shape)

    def __call__(self, x: float, y: float) -> NDArray:
        terms = self.terms(np.array([x], float), np.array([y], float))[0]
        return self.profile.picture(self.coefficients @ terms)

    def at(self, x: float, y: float) -> NDArray:
        return self(x, y)

    def steady_side(self) -> float:
        """Over it, the model changes by no more than its own error at one place, as an rms."""
        if any(step.slanted for step in self.terms.steps):
            return 0.0
        y, x = ((np.arange(PROBES) + 0.5) * n / PROBES for n in self.terms.shape)
        here, *beside = (
            moments_of_pictures([self(i + dx, j + dy) for i in x for j in y])[:, SIZE_AND_SHAPE]
            for dx, dy in ((0, 0), (PROBE_STEP, 0), (0, PROBE_STEP))
        )
        slope = np.sqrt(np.square(beside - here).sum(0).mean(0)) / PROBE_STEP
        size_error, shape_error = self.local_errors
        allowed = np.maximum([size_error, shape_error, shape_error], HARMLESS)
        return float(np.sqrt(12) * (allowed / slope.clip(1e-12)).min())

    def describe(self, pixel_scale: float) -> str:
        steps = {0: "", 1: " and one step"}.get(len(self.terms.steps))
        steps = f" and {len(self.terms.steps)} steps" if steps is None else steps
        return (
            f"fitted to {np.count_nonzero(self.stars['weight'] > 0.5)} stars, with a FWHM of about "
            f'{FWHM_PER_SIGMA * self.profile.sigma * pixel_scale:.2f}"{steps}; its mean size is '
            f"known to {100 * self.size_error:.2g}%, and its ellipticity to {self.shape_error:.1g}"
        )

    def seams(self, axis: int) -> list[int]:
        along_axis = (step for step in self.terms.steps if not step.slanted)
        return [
            int(np.floor(step.offset)) + 1 for step in along_axis if (step.angle == 0) == bool(axis)
        ]
