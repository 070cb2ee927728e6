"""The instrument: PSF, pixels, noise and stamp size."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import galsim
import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from shearscore.conventions import SIDE_RANGE, ZERO_POINT
from shearscore.errors import InputError, check_range

AIRY_FWHM = 1.029
"""Of the diffraction pattern of a clear circular pupil, in units of lambda / D."""


@dataclass(frozen=True)
class PSF:
    """An analytic profile, or an image that has the survey's pixel scale and pixel response.

    "airy" is the diffraction pattern of a circular pupil. Its ``fwhm`` is 1.029 lambda / D, which
    is its width before the obscuration and the jitter.
    """

    profile: Literal["moffat", "kolmogorov", "gaussian", "airy", "image"] = "moffat"
    fwhm: float = 0.8  # arcsec; not used for an image
    beta: float = 2.5  # Moffat's index
    g1: float = 0.0  # the PSF's ellipticity, applied as a shear
    g2: float = 0.0
    path: Path | None = None  # the image, as FITS or .npy
    obscuration: float = 0.0  # of an Airy pattern: the share of the pupil's diameter
    jitter: float = 0.0  # arcsec: the sigma of a Gaussian that blurs it, charge diffusion included

    def __post_init__(self) -> None:
        check_range("fwhm (arcsec)", self.fwhm, 0.02, 5)
        check_range("beta", self.beta, 1.5, 50)
        check_range("the ellipticity |g1 + i g2|", math.hypot(self.g1, self.g2), 0, 0.5)
        check_range("obscuration", self.obscuration, 0, 0.9)
        check_range("jitter (arcsec)", self.jitter, 0, self.fwhm)
        if self.profile != "airy" and (self.obscuration or self.jitter):
            raise InputError(
                f"obscuration is {self.obscuration:g} and jitter is {self.jitter:g}, which a "
                f"profile of {self.profile!r} does not have; set both to 0, or profile to 'airy'"
            )
        if self.profile == "image" and self.path is None:
            raise InputError("profile is 'image' and path is not set; give a FITS or .npy file")
        if self.profile != "image" and self.path is not None:
            raise InputError(
                f"path is {self.path} and profile is {self.profile!r}; set profile to 'image' to "
                "use the file"
            )

    @property
    def picture_offset(self) -> float:
        """In pixels along each axis: how far off centre the PSF's picture is drawn.

        Space telescopes are undersampled. The aliases of a picture that is centred on x go as
        cos(2 pi x), and give it the wrong size unless x is a quarter of a pixel.
        """
        return 0.25 if self.profile == "airy" else 0.0

    def with_pixel(self, pixel_scale: float, from_sky: NDArray | None = None) -> galsim.GSObject:
        """The whole blur, pixel response included, on the axes of the pixels.

        ``from_sky`` (2, 2) takes a step on the sky to one on those axes, and keeps areas. An image
        is on the pixels already.
        """
        if self.path is not None:
            image = galsim.Image(_read_image(self.path.expanduser()), scale=pixel_scale)
            # GalSim's default, a quintic, aliases enough to give FPFS an m of several 1e-3.
            profile = galsim.InterpolatedImage(image, flux=1.0, x_interpolant="lanczos15")
            # An image may be centred anywhere, and its offset must not move the galaxies.
            y, x = (
                np.indices(image.array.shape) - (np.array(image.array.shape) - 1)[:, None, None] / 2
            )
            centre = [np.average(axis, weights=image.array**2) * pixel_scale for axis in (x, y)]
            return profile.shift(-centre[0], -centre[1]).shear(g1=self.g1, g2=self.g2)
        if self.profile == "moffat":
            profile = galsim.Moffat(beta=self.beta, fwhm=self.fwhm)
        elif self.profile == "kolmogorov":
            profile = galsim.Kolmogorov(fwhm=self.fwhm)
        elif self.profile == "airy":
            profile = galsim.Airy(self.fwhm / AIRY_FWHM, obscuration=self.obscuration)
            if self.jitter:
                profile = galsim.Convolve(profile, galsim.Gaussian(sigma=self.jitter))
        else:
            profile = galsim.Gaussian(fwhm=self.fwhm)
        profile = profile.shear(g1=self.g1, g2=self.g2)
        if from_sky is not None:
            profile = profile.transform(*from_sky.ravel())
        return galsim.Convolve(profile, galsim.Pixel(pixel_scale))


@dataclass(frozen=True)
class Survey:
    """The defaults are the i band of LSST after ten years."""

    psf: PSF = PSF()
    pixel_scale: float = 0.2  # arcsec
    stamp_size: int = 64  # pixels along one side
    noise_sigma: float = 0.594  # white noise per pixel, in counts at zero_point
    zero_point: float = 30.0

    def __post_init__(self) -> None:
        check_range("pixel_scale (arcsec)", self.pixel_scale, 0.01, 10)
        check_range("stamp_size", self.stamp_size, 16, SIDE_RANGE[1])
        check_range("noise_sigma", self.noise_sigma, 0)
        check_range("zero_point", self.zero_point, 0, 60)

    @property
    def noise_counts(self) -> float:
        """The noise in the package's units, in which stamps are drawn."""
        return self.noise_sigma * 10 ** (0.4 * (ZERO_POINT - self.zero_point))

    @cached_property
    def blur(self) -> galsim.GSObject:
        return self.psf.with_pixel(self.pixel_scale)

    @cached_property
    def psf_image(self) -> NDArray:
        """The PSF as a measurement is given it: (stamp_size, stamp_size), float32."""
        return self.draw(self.blur, (self.psf.picture_offset, self.psf.picture_offset))

    def draw(self, blurred: galsim.GSObject, offset: tuple[float, float] = (0, 0)) -> NDArray:
        """Sample a profile that includes ``blur``, ``offset`` (x, y) pixels off the true centre."""
        image = galsim.ImageF(self.stamp_size, self.stamp_size, scale=self.pixel_scale)
        return blurred.drawImage(image, method="no_pixel", offset=offset).array


def _read_image(path: Path) -> NDArray:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a truncated file warns, and then fails
            data = np.load(path) if path.suffix.lower() == ".npy" else fits.getdata(path)
            image = np.array(data, dtype=np.float64, order="C").squeeze()
    except FileNotFoundError as error:
        raise InputError(f"the PSF image {path} does not exist; check its path") from error
    except (OSError, ValueError, TypeError, IndexError, EOFError) as error:
        raise InputError(f"{path} holds no readable image; give a FITS or .npy file") from error
    if image.ndim != 2 or not np.isfinite(image).all() or image.sum() <= 0:
        raise InputError(
            f"the PSF in {path} has shape {image.shape} and sums to {image.sum():g}; give one 2-D "
            "image of finite pixels with a positive sum"
        )
    return image
