"""One image with all that a measurement needs to know of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from shearscore.clean.bright_stars import Discs
from shearscore.clean.sky import MESH, Sky, sky_left_in
from shearscore.conventions import ZERO_POINT
from shearscore.errors import InputError, check_range, note
from shearscore.images.image import Image
from shearscore.images.masks import MaskBits
from shearscore.images.planes import Plane, central_box, pixels_of
from shearscore.images.positions import as_positions, pixel_positions
from shearscore.images.stamps import scalar
from shearscore.noise import pixel_noise
from shearscore.psf.forms import as_psf

NOISE_SIDE = 2048
"""No more of a noise image is read for its correlation. This gives the power to 0.5%."""
LEAST_SKY_BOX = 16
"""In pixels."""


class Observation(Image):
    """One image in one band, with its PSF, noise, mask and WCS.

    The arrays are never changed or copied whole, so they may be memory maps or HDF5 datasets.

    Args:
        image: (ny, nx), indexed [y, x], or a GalSim image.
        psf: On the image's pixels, with their response: one image, an array (cells_y, cells_x,
            ny, nx) whose cells tile the image, or a function of (x, y), counted from 0. A
            GalSim image that states another pixel scale is resampled. With None or "stars", it
            is fitted to the image's stars, as by ``fit_psf``.
        pixel_scale: In arcsec. By default, that of the WCS.
        noise_sigma: The standard deviation of a pixel's noise. 0 means noise-free.
        zero_point: The magnitude of a flux of 1.
        variance: Of each pixel. Where it is not positive and finite, there are no data. It gives
            the noise unless ``noise_sigma`` does.
        weight: Or its inverse.
        mask: True or not 0 where a pixel is bad, unless the next two say otherwise.
        mask_planes: The bit of each name, as in ``{"BAD": 0, "DETECTED": 5}``, or "rubin",
            "des" or "decam". Bits such as DETECTED are then not bad.
        bad_bits: The bad ones, by name or by value: ``["BAD", "SAT"]``, ``3`` or ``"~DETECTED"``.
        noise_image: Pure noise, which gives its correlation.
        noise_power: Or its spectrum, the mean of ``abs(fft2(noise)) ** 2 / noise.size``.
        wcs: An astropy WCS, a FITS header or a GalSim WCS.
        band: The filter's name.
        subtract_sky: Estimate the sky, and subtract it from what is read.
        sky_box: The side of the boxes in which that is done, in arcsec. It implies the last.
        find_defects: Search for defects that the mask does not list, and for diffuse light, and
            remove them. An image without noise is never searched.
        saturation: The pixel value at which the detector saturates.
        bright_stars: A table of stars to mask, with x and y or ra and dec, and with a ``radius``
            in arcsec or a ``mag``.
        stars: The stars to fit or check the PSF with, as (n, 2) of x and y or as a table. By
            default they are found. With False, the PSF is not checked.
        parent_origin: The (x, y) of the first pixel in the image that this one was cut from.
        name: For messages and metadata.

    Raises:
        ValueError: For a bad argument.
    """

    def __init__(
        self,
        image: Any,
        psf: Any = None,
        *,
        pixel_scale: float | None = None,
        noise_sigma: float | None = None,
        zero_point: float = ZERO_POINT,
        variance: Any = None,
        weight: Any = None,
        mask: Any = None,
        mask_planes: Mapping[str, int] | str | None = None,
        bad_bits: Any = None,
        noise_image: Any = None,
        noise_power: Any = None,
        wcs: Any = None,
        band: str | None = None,
        subtract_sky: bool = False,
        sky_box: float | None = None,
        find_defects: bool = True,
        saturation: float | None = None,
        bright_stars: Any = None,
        stars: Any = None,
        parent_origin: tuple[float, float] = (0, 0),
        name: str = "the image",
    ) -> None:
        if mask is None and bad_bits is not None:
            raise InputError(f"bad bits are chosen, and {name} has no mask; give one")
        super().__init__(
            image,
            pixel_scale=pixel_scale,
            noise_sigma=noise_sigma,
            zero_point=zero_point,
            variance=variance,
            weight=weight,
            mask=mask,
            mask_bits=MaskBits(mask_planes, bad_bits),
            wcs=wcs,
            parent_origin=parent_origin,
            name=name,
        )
        self.band = None if band is None else str(band)
        self.psf = as_psf(psf, self.shape, self.pixel_scale)
        self._set_correlation(noise_image, noise_power)
        self.find_defects, self.sky_box = bool(find_defects), sky_box
        self.saturation = None
        if saturation is not None:
            self.saturation = check_range("saturation", scalar(saturation), 0, above=True)
        self.discs = None if bright_stars is None else Discs(bright_stars, self)
        self.checks_psf, self.listed_stars = stars is not False, None
        if stars is not None and self.checks_psf:
            self.listed_stars = pixel_positions(as_positions(stars, "stars"), self, None)
        if sky_box is not None:
            check_range("sky_box (arcsec)", sky_box, LEAST_SKY_BOX * self.pixel_scale)
        self.sky_subtracted = bool(subtract_sky or sky_box)
        if self.sky_subtracted:
            self._skies = (Sky(self, sky_box or MESH).under,)
        elif (level := self.statistics.sky()) is not None:
            note(sky_left_in(name, level / self.to_counts, self.is_searched))

    @property
    def is_searched(self) -> bool:
        """Whether a measurement looks for defects and diffuse light in it."""
        return self.find_defects and self.statistics.noisy

    def _set_correlation(self, image: Any, power: Any) -> None:
        if len(getattr(image := pixels_of(image), "shape", ())) == 2:
            plane = Plane("the noise image", image)
            box = central_box(plane.shape, NOISE_SIDE)
            image = plane.read(box)
            if plane.shape == self.shape:
                patch, self._noise = self.read(*box), plane
                image[patch.bad] = np.nan
                if patch.variance is not None:  # so that a depth that varies is no outlier
                    image /= np.sqrt(np.where(patch.bad, 1, patch.variance))
        sigma, self.correlation = pixel_noise.resolve(self.noise_sigma, image, power)
        if not self.has_variance:
            self.noise_sigma = sigma
