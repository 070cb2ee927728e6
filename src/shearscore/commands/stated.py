"""The pixel scale, zero point, noise and sky axes of a file of stamps: flags, or else headers."""

from argparse import Namespace
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from shearscore.conventions import ZERO_POINT
from shearscore.errors import InputError, check_range, note
from shearscore.io.images import headers
from shearscore.io.images.files import Images
from shearscore.io.images.headers import Projection, Stated

SCALE_TOLERANCE = 0.02
"""The scale sets only the width of the smoothing, so stamps may differ by this much."""


class Settings:
    """``given`` are the arguments of ``shearscore measure``. Arrays have a row for each header."""

    def __init__(self, image: Images, given: Namespace) -> None:
        self.path, self.given = image.path, given
        self.sources: list[str] = []  # what was taken from headers, in words
        self.projection: Projection | None = None
        centre = np.array(image.shape[:-3:-1])[:, None] / 2 - 0.5
        readers = (headers.pixel_scales, headers.zero_points, headers.noise_sigmas)
        stated, jacobians = [], []
        for number, header in enumerate(image.headers()):
            stated.append([next(read(header), None) for read in readers])
            if projection := self._projection(header, number):
                self.projection = projection
                jacobians.append(projection.jacobian(*centre)[0])
        self.jacobians = np.array(jacobians)  # at the centre of each image
        self._scales, self._zero_points, self._sigmas = zip(*stated, strict=True)
        if given.frame == "sky" and self.projection is None:
            raise InputError(f"{self.path} has no WCS to give the sky's axes; drop --frame sky")

    def pixel_scale(self, psf: Images) -> float:
        scale = self.given.pixel_scale
        scale = self._header_scale() if scale is None else scale
        check_range("pixel_scale (arcsec)", scale, 0.01, 10)
        # Where a flag corrects the stamps' header, the PSF's may share its fault.
        allowed = np.array([scale, self._scales[0].value if self._scales[0] else scale])
        for of_psf, key in headers.pixel_scales(next(psf.headers())):
            if (np.abs(of_psf - allowed) > SCALE_TOLERANCE * allowed).all():
                raise InputError(
                    f'the PSF has pixels of {of_psf:.4g}" ({key}) and the stamps of {scale:.4g}"; '
                    "draw the PSF on the stamps' pixels, with their response"
                )
        return scale

    def zero_points(self) -> NDArray:
        if self.given.zero_point is not None:
            return np.array([check_range("zero_point", self.given.zero_point, 0, 60)])
        if (found := self._values(self._zero_points, "zero point", "--zero-point")) is None:
            note(
                f"{self.path} states no zero point, so {ZERO_POINT:g} is assumed; if a flux of 1 "
                "is another magnitude, give --zero-point"
            )
            return np.array([ZERO_POINT])
        for each in (found.min(), found.max()):
            check_range("the header's zero point", each.item(), 0, 60)
        return found

    def noise_sigma(self) -> NDArray | None:
        if self.given.noise_sigma is not None:
            return np.array([self.given.noise_sigma])
        if self.given.noise_image or self.given.noise_power:
            return None
        return self._values(self._sigmas, "noise", "--noise-sigma")

    def _projection(self, header: headers.Header, number: int) -> Projection | None:
        optional = self.given.frame == "pixels" and self.given.pixel_scale is not None
        try:
            projection = None if optional and number else Projection.of(header)
        except InputError:
            if optional:
                return None
            raise
        if number and not optional and (projection is None) != (self.projection is None):
            raise InputError(
                f"of the stamps 0 and {number}, only one has a WCS; give all one, or give --frame "
                "pixels and --pixel-scale"
            )
        return projection

    def _header_scale(self) -> float:
        scales = self._values(self._scales, "pixel scale", "--pixel-scale")
        if self.projection:
            by_wcs = np.abs(np.linalg.det(self.jacobians)) ** 0.5
            self.sources.append(f"pixel scale {by_wcs[0]:.4g} (WCS)")
            scales = by_wcs if scales is None else np.concatenate([scales, by_wcs])
        if scales is None:
            raise InputError(
                f"{self.path} states no pixel scale, by a WCS or by {headers.SCALE_KEYS[0]}; give "
                "--pixel-scale, in arcsec"
            )
        if not np.ptp(scales) <= SCALE_TOLERANCE * abs(scales[0]):
            raise InputError(
                f"{self.path} states pixel scales from {scales.min():.4g} to {scales.max():.4g}; "
                "measure each scale apart, or give --pixel-scale"
            )
        return float(f"{scales[0]:.7g}")

    def _values(self, found: Sequence[Stated | None], what: str, flag: str) -> NDArray | None:
        if not (stated := [each for each in found if each]):
            return None
        if len(stated) < len(found):
            raise InputError(
                f"stamp {found.index(None)} has no {stated[0].source}, and others have; give {flag}"
            )
        self.sources.append(f"{what} {stated[0].value:.4g} ({stated[0].source})")
        return np.array([each.value for each in stated])
