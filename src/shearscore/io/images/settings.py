"""The pixel scale, zero point, noise and sky axes of images: the user's, or else the headers'."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from shearscore.conventions import ZERO_POINT
from shearscore.errors import InputError, check_range, note
from shearscore.images.projection import Projection, of_header, scale_of
from shearscore.io.images import headers
from shearscore.io.images.headers import Stated
from shearscore.io.images.options import Options
from shearscore.io.images.parts import Header, Images

SCALE_TOLERANCE = 0.02
"""The scale sets only the width of the smoothing, so stamps may differ by this much."""
SAME_MAGNITUDE = 0.01
SATURATION_KEYS = ("SATURATE", "SATLEVEL", "SATUR")


class HeaderSettings:
    """Arrays have a row for each header. ``calibration`` outranks the headers' zero points."""

    def __init__(self, image: Images, given: Options, calibration: Stated | None = None) -> None:
        self.path, self._given, self._first = image.path, given, image.header
        self.taken: list[str] = []  # from the headers, in words
        self.projection: Projection | None = None
        scales, zero_points, sigmas, jacobians = [], [], [], []
        for number, header in enumerate(image.headers()):
            stated = headers.pixel_scales(header)
            if projection := self._projection(header, number):
                self.projection = projection
                jacobians.append(projection.central_jacobian(image.shape))
                stated.insert(0, Stated(scale_of(jacobians[-1]), "WCS"))
            scale = given.pixel_scale or (stated[0].value if stated else 1)
            scales.append(stated)
            zero_points.append([*filter(None, [calibration]), *headers.zero_points(header, scale)])
            sigmas.append(headers.noise_sigmas(header))
        self.jacobians = np.array(jacobians)  # at the centre of each image
        self._sigmas = sigmas
        self.pixel_scale = self._pixel_scale(scales)
        self.scales = [self.pixel_scale, *(each.value for each in scales[0])]  # all that are stated
        self.zero_points = self._zero_points(zero_points)

    @property
    def header_sigma(self) -> float | None:
        return self._sigmas[0][0].value if self._sigmas[0] else None

    def noise_sigmas(self) -> NDArray | None:
        if self._given.noise_sigma is not None:
            return np.array([check_range("noise_sigma", self._given.noise_sigma, 0)])
        if self._given.noise_image is not None or self._given.noise_power is not None:
            return None
        return self._values(self._sigmas, "noise", "--noise-sigma")

    def saturation(self) -> float | None:
        stated = (each for each in headers.numbers(self._first, *SATURATION_KEYS) if each.value > 0)
        if (level := next(stated, None)) is None:
            return None
        self.taken.append(f"saturation {level.value:.5g} ({level.source})")
        return level.value

    def _projection(self, header: Header, number: int) -> Projection | None:
        optional = self._given.frame == "pixels" and self._given.pixel_scale is not None
        try:
            projection = None if optional and number else of_header(header)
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

    def _pixel_scale(self, stated: Sequence[list[Stated]]) -> float:
        if self._given.pixel_scale is not None:
            return check_range("pixel_scale (arcsec)", self._given.pixel_scale, 0.01, 10)
        if (scales := self._values(stated, "pixel scale", "--pixel-scale")) is None:
            raise InputError(
                f"{self.path} states no pixel scale, by a WCS or by {headers.SCALE_KEYS[0]}; give "
                "--pixel-scale, in arcsec"
            )
        if not np.ptp(scales) <= SCALE_TOLERANCE * abs(scales[0]):
            raise InputError(
                f"{self.path} states pixel scales from {scales.min():.4g} to {scales.max():.4g}; "
                "measure each scale apart, or give --pixel-scale"
            )
        if not 0.01 <= scales[0] <= 10:
            raise InputError(
                f'{self.path} states a pixel scale of {scales[0]:.4g}" ({stated[0][0].source}); '
                "correct it, or give --pixel-scale, and --frame pixels if the WCS is at fault"
            )
        self._note_rivals(stated[0], "pixel scale", SCALE_TOLERANCE * scales[0], "--pixel-scale")
        return float(f"{scales[0]:.7g}")

    def _zero_points(self, stated: Sequence[list[Stated]]) -> NDArray:
        if self._given.zero_point is not None:
            return np.array([check_range("zero_point", self._given.zero_point, 0, 60)])
        if (found := self._values(stated, "zero point", "--zero-point")) is None:
            note(
                f"{self.path} states no zero point, so {ZERO_POINT:g} is assumed; if a flux of 1 "
                "is another magnitude, give --zero-point"
            )
            return np.array([ZERO_POINT])
        for each in (found.min(), found.max()):
            check_range("the header's zero point", each.item(), 0, 60)
        self._note_rivals(stated[0], "zero point", SAME_MAGNITUDE, "--zero-point")
        seconds = next(headers.numbers(self._first, "EXPTIME"), Stated(1, "")).value
        if stated[0][0].source == "MAGZPT" and seconds > 1 and not headers.is_rate(self._first):
            note(
                f"MAGZPT is often for one second, and {self.path} has EXPTIME = {seconds:g}; if "
                f"it is, give --zero-point {found[0] + 2.5 * np.log10(seconds):.3f}"
            )
        return found

    def _note_rivals(self, stated: list[Stated], what: str, tolerance: float, flag: str) -> None:
        used, *others = stated
        if rivals := [each for each in others if abs(each.value - used.value) > tolerance]:
            said = " and ".join(f"{each.value:.5g} ({each.source})" for each in (used, *rivals))
            note(f"{self.path} states the {what} as {said}; the first is used (or give {flag})")

    def _values(self, found: Sequence[list[Stated]], what: str, flag: str) -> NDArray | None:
        if not (stated := [each[0] for each in found if each]):
            return None
        if len(stated) < len(found):
            raise InputError(
                f"stamp {found.index([])} has no {stated[0].source}, and others have; give {flag}"
            )
        self.taken.append(f"{what} {stated[0].value:.5g} ({stated[0].source})")
        return np.array([each.value for each in stated])
