"""What an image's header says of its pixel scale, sky axes, zero point and noise."""

import math
import warnings
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from numpy.typing import NDArray

from shearscore.errors import InputError

SCALE_KEYS = ("PIXSCALE", "PIXEL_SCALE", "PIXSCL", "PIXSCAL1", "SECPIX", "GS_SCALE")
ZERO_POINT_KEYS = ("MAGZERO", "ZERO_POINT", "MAGZP", "MAGZPT", "ZEROPT", "ZP", "PHOTZP", "MAG_ZP")
NOISE_KEYS = ("NOISE", "NOISE_SIGMA", "NOISESIG", "SKYSIGMA", "SKYSIG", "SKYRMS", "BKGRMS")
AB_ZERO = 8.9
"""The AB magnitude of 1 Jy."""

Header = Mapping[str, Any]


class Stated(NamedTuple):
    value: float
    source: str


def pixel_scales(header: Header) -> Iterator[Stated]:
    """In arcsec, by each keyword that gives one."""
    return _numbers(header, SCALE_KEYS)


def noise_sigmas(header: Header) -> Iterator[Stated]:
    return _numbers(header, NOISE_KEYS)


def zero_points(header: Header) -> Iterator[Stated]:
    yield from _numbers(header, ZERO_POINT_KEYS)
    for flux, key in _numbers(header, ("FLUXMAG0",)):
        if flux > 0:
            yield Stated(2.5 * math.log10(flux), key)
    text = str(header.get("BUNIT", "")).strip().removesuffix("/pixel").removesuffix("/pix")
    if text.lower() in ("nanomaggy", "nanomaggies", "nmgy"):
        yield Stated(22.5, "BUNIT")
    elif (unit := units.Unit(text, parse_strict="silent")).is_equivalent(units.Jy):
        yield Stated(round(AB_ZERO - 2.5 * math.log10(unit.to(units.Jy)), 9), "BUNIT")


class Projection:
    """A header's map from pixels, counted from 0, to the sky."""

    def __init__(self, wcs: WCS | None, matrix: NDArray | None = None) -> None:
        self.wcs, self._matrix = wcs, matrix

    @classmethod
    def of(cls, header: Header) -> "Projection | None":
        own: Header = next(
            (each for each in getattr(header, "maps", [header]) if "CTYPE1" in each), {}
        )
        axes = [str(own.get(f"CTYPE{axis}", "")) for axis in (1, 2)]
        if axes[0] == "LINEAR" and own.get("GS_WCS") not in (None, "PixelScale", "OffsetWCS"):
            # GalSim's flat coordinates are arcsec to the west and to the north.
            return cls(None, np.array([[own[f"CD{i}_{j}"] for j in (1, 2)] for i in (1, 2)], float))
        if not any(each.startswith(("RA--", "GLON", "ELON")) for each in axes):
            return None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of dates and other keywords that it mends
                wcs = WCS(own if isinstance(own, fits.Header) else dict(own), naxis=2)
        except Exception as error:  # wcslib has a type for each fault
            cause = str(error).strip().splitlines()[-1]
            raise InputError(
                f"the WCS cannot be read ({cause}); correct it, or give --frame pixels and "
                "--pixel-scale"
            ) from error
        return cls(wcs)

    def position(self, x: NDArray, y: NDArray) -> SkyCoord:
        assert self.wcs is not None
        return self.wcs.pixel_to_world(x, y).icrs

    def pixel(self, ra: NDArray, dec: NDArray) -> tuple[NDArray, NDArray]:
        assert self.wcs is not None
        valid = np.isfinite(ra) & (np.abs(dec) <= 90)
        world = SkyCoord(*(np.where(valid, each, 0) for each in (ra, dec)), unit="deg")
        # Far from the image, the inverse of a distortion diverges. Such a stamp is flagged anyway.
        own = world.transform_to(self.wcs.pixel_to_world(0, 0).frame).spherical
        angles = (own.lon.deg, own.lat.deg)[:: -1 if self.wcs.wcs.lng else 1]
        x, y = self.wcs.all_world2pix(*angles, 0, quiet=True)
        return np.where(valid, x, np.nan), np.where(valid, y, np.nan)

    def jacobian(self, x: NDArray, y: NDArray) -> NDArray:
        """d(west, north) / d(x, y) in arcsec per pixel: (n, 2, 2)."""
        if self._matrix is not None:
            return np.broadcast_to(self._matrix, (len(x), 2, 2))
        steps = np.array([[0, 0.5, -0.5, 0, 0], [0, 0, 0, 0.5, -0.5]])[..., None]
        points = self.position(x + steps[0], y + steps[1])
        ra, dec = points.ra.rad, points.dec.rad
        # The others, projected on the plane that touches the sky at the first.
        west = -np.cos(dec) * np.sin(ra - ra[0])
        north = np.sin(dec) * np.cos(dec[0]) - np.cos(dec) * np.sin(dec[0]) * np.cos(ra - ra[0])
        offsets = np.stack([west, north]) * units.rad.to(units.arcsec)
        return (offsets[:, 1::2] - offsets[:, 2::2]).transpose(2, 0, 1)


def _numbers(header: Header, keys: tuple[str, ...]) -> Iterator[Stated]:
    for key in keys:
        value = header.get(key)
        if isinstance(value, str):
            try:
                value = float(value)
            except ValueError:
                continue
        if isinstance(value, Real) and not isinstance(value, bool):
            yield Stated(float(value), key)
