"""The map from an image's pixels, counted from 0, to the sky."""

import copy
from collections.abc import Mapping
from threading import Lock
from typing import Any

import erfa  # type: ignore[import-untyped]
import numpy as np
from astropy import coordinates, units
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame
from numpy.typing import NDArray

from shearscore.errors import InputError
from shearscore.images.wcs_cards import read_wcs

REMEDY = "correct it, or give --frame pixels and --pixel-scale"
MJD_ZERO = 2400000.5


def scale_of(jacobian: NDArray) -> float:
    """The side of a square that has the pixel's area."""
    return float(abs(np.linalg.det(jacobian)) ** 0.5)


class Projection:
    """``wcs`` is None for flat coordinates, which give the sky's axes and no place on it."""

    wcs: Any = None

    def position(self, x: NDArray, y: NDArray) -> SkyCoord:
        """In ICRS."""
        raise NotImplementedError

    def flat(self, x: NDArray, y: NDArray) -> NDArray:
        """The flat coordinates, in arcsec to the west and to the north: (2, n)."""
        raise NotImplementedError

    def _inverse(self, world: SkyCoord) -> tuple[NDArray, NDArray]:
        raise NotImplementedError

    def pixel(self, ra: NDArray, dec: NDArray, shape: tuple[int, ...]) -> NDArray:
        """(x, y) of ICRS degrees: (2, n). NaN for what lies far from an image of ``shape``.

        There the inverse of a distortion fails, or folds back onto the image.
        """
        valid = np.isfinite(ra) & (np.abs(dec) <= 90)
        world = SkyCoord(np.where(valid, ra, 0), np.where(valid, dec, 0), unit="deg")
        ny, nx = shape
        marks = self.position(np.array([nx / 2, 0, 0, nx, nx]), np.array([ny / 2, 0, ny, 0, ny]))
        near = valid & (marks[0].separation(world) <= 1.2 * marks[0].separation(marks).max())
        found = np.full((2, len(ra)), np.nan)
        if near.any():
            found[:, near] = self._inverse(world[near])
        return found

    def jacobian(self, x: NDArray, y: NDArray) -> NDArray:
        """d(west, north) / d(x, y) in arcsec per pixel: (n, 2, 2)."""
        steps = np.array([[0, 0.5, -0.5, 0, 0], [0, 0, 0, 0.5, -0.5]])[..., None]
        points = self.position(x + steps[0], y + steps[1])
        ra, dec = points.ra.rad, points.dec.rad
        # The others, projected on the plane that touches the sky at the first.
        west = -np.cos(dec) * np.sin(ra - ra[0])
        north = np.sin(dec) * np.cos(dec[0]) - np.cos(dec) * np.sin(dec[0]) * np.cos(ra - ra[0])
        offsets = np.stack([west, north]) * units.rad.to(units.arcsec)
        return (offsets[:, 1::2] - offsets[:, 2::2]).transpose(2, 0, 1)

    def central_jacobian(self, shape: tuple[int, ...]) -> NDArray:
        return self.jacobian(np.array([shape[-1] / 2 - 0.5]), np.array([shape[-2] / 2 - 0.5]))[0]

    def pixel_scale(self, shape: tuple[int, ...]) -> float:
        """In arcsec, at the centre of the image."""
        return float(f"{scale_of(self.central_jacobian(shape)):.7g}")


class FlatProjection(Projection):
    """GalSim's flat coordinates are arcsec to the west and to the north."""

    def __init__(self, matrix: NDArray, at_origin: Any = (0, 0)) -> None:
        self._matrix, self._at_origin = matrix, np.reshape(at_origin, (2, 1))

    def flat(self, x: NDArray, y: NDArray) -> NDArray:
        return self._matrix @ [x, y] + self._at_origin

    def jacobian(self, x: NDArray, y: NDArray) -> NDArray:
        return np.broadcast_to(self._matrix, (len(x), 2, 2))


class FitsProjection(Projection):
    def __init__(self, wcs: WCS) -> None:
        if not wcs.has_celestial:
            raise InputError(f"the WCS has the axes {list(wcs.wcs.ctype)}; give celestial ones")
        self.wcs = copy.deepcopy(wcs) if wcs.naxis == 2 else wcs.celestial
        self._using = Lock()  # wcslib keeps its working space in the WCS
        self._order = slice(None, None, -1 if self.wcs.wcs.lng else 1)
        self._date: float | None = None  # the MJD, if the coordinates are apparent places
        own = self.wcs.wcs
        if own.lngtyp == "ELON":
            equinox = own.equinox if np.isfinite(own.equinox) else 2000
            self._frame = coordinates.BarycentricMeanEcliptic(equinox=f"J{equinox}")
        elif own.lngtyp == "SLON":
            self._frame = coordinates.Supergalactic()
        elif own.radesys == "GAPPT":
            self._frame, self._date = coordinates.ICRS(), _date(self.wcs)
        else:
            try:
                self._frame = wcs_to_celestial_frame(self.wcs)
            except ValueError as error:
                raise InputError(
                    f"the WCS has RADESYS = {own.radesys!r}, which is not ICRS, FK5, FK4, "
                    f"FK4-NO-E or GAPPT; {REMEDY}"
                ) from error

    def position(self, x: NDArray, y: NDArray) -> SkyCoord:
        with self._using:
            lon, lat = np.radians(self.wcs.all_pix2world(x, y, 0)[self._order])
        if self._date is not None:
            # Apparent right ascension counts from the equinox, and ERFA's from the CIO.
            with np.errstate(invalid="ignore"):
                lon = lon + erfa.eo06a(MJD_ZERO, self._date)
                lon, lat, _ = erfa.atic13(lon, lat, MJD_ZERO, self._date)
        return SkyCoord(lon, lat, unit="rad", frame=self._frame).icrs

    def _inverse(self, world: SkyCoord) -> tuple[NDArray, NDArray]:
        own = world.transform_to(self._frame).spherical
        lon, lat = own.lon.rad, own.lat.rad
        if self._date is not None:
            lon, lat, origins = erfa.atci13(lon, lat, 0, 0, 0, 0, MJD_ZERO, self._date)
            lon = lon - origins
        with self._using:
            return self.wcs.all_world2pix(*np.degrees([lon, lat])[self._order], 0, quiet=True)


class GalsimProjection(Projection):
    """``origin`` is GalSim's (x, y) of our pixel (0, 0)."""

    def __init__(self, wcs: Any, origin: tuple[int, int]) -> None:
        self._own, self._origin = wcs, origin
        self.wcs = wcs if wcs.isCelestial() else None

    def position(self, x: NDArray, y: NDArray) -> SkyCoord:
        x, y = np.broadcast_arrays(x, y)
        own = (
            np.ravel(each + start) * 1.0 for each, start in zip((x, y), self._origin, strict=True)
        )
        ra, dec = self._own.xyToradec(*own, units="deg")
        return SkyCoord(ra.reshape(x.shape), dec.reshape(x.shape), unit="deg")

    def _inverse(self, world: SkyCoord) -> tuple[NDArray, NDArray]:
        x, y = self._own.radecToxy(world.ra.deg, world.dec.deg, units="deg")
        return x - self._origin[0], y - self._origin[1]

    def jacobian(self, x: NDArray, y: NDArray) -> NDArray:
        if self.wcs:
            return super().jacobian(x, y)
        along_x = self.flat(x + 0.5, y) - self.flat(x - 0.5, y)
        along_y = self.flat(x, y + 0.5) - self.flat(x, y - 0.5)
        return np.stack([along_x.T, along_y.T], 2)

    def flat(self, x: NDArray, y: NDArray) -> NDArray:
        return np.array(self._own.xyTouv(x + float(self._origin[0]), y + float(self._origin[1])))


def as_projection(wcs: Any, origin: tuple[int, int] = (1, 1)) -> Projection | None:
    """Of an astropy WCS, a FITS header or a GalSim WCS. None if it gives no axes on the sky."""
    if wcs is None or isinstance(wcs, Projection):
        return wcs
    if isinstance(wcs, WCS):
        return FitsProjection(wcs)
    if hasattr(wcs, "isCelestial"):
        return None if is_plain_scale(wcs) else GalsimProjection(wcs, origin)
    if hasattr(wcs, "keys"):
        return of_header(wcs)
    raise InputError(
        f"the WCS is a {type(wcs).__name__}; give an astropy WCS, a FITS header or a GalSim WCS"
    )


def is_plain_scale(wcs: Any) -> bool:
    """GalSim's PixelScale and OffsetWCS say nothing of where north is."""
    return hasattr(wcs, "isCelestial") and hasattr(wcs, "scale")


def of_header(header: Mapping[str, Any]) -> Projection | None:
    axes = [str(header.get(f"CTYPE{axis}", "")) for axis in (1, 2)]
    if axes[0] == "LINEAR" and header.get("GS_WCS") not in (None, "PixelScale", "OffsetWCS"):
        matrix = [[header[f"CD{i}_{j}"] for j in (1, 2)] for i in (1, 2)]
        pixel, world = ([header.get(f"{k}{i}", 0) for i in (1, 2)] for k in ("CRPIX", "CRVAL"))
        at_origin = world + np.array(matrix, float) @ np.subtract(1, pixel)
        return FlatProjection(np.array(matrix, float), at_origin)
    if not any(each.startswith(("RA--", "GLON", "ELON", "SLON")) for each in axes):
        return None
    try:
        wcs = read_wcs(header)
    except Exception as error:  # wcslib has a type for each fault
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"the WCS cannot be read ({cause}); {REMEDY}") from error
    return FitsProjection(wcs)


def _date(wcs: WCS) -> float:
    for date in (wcs.wcs.mjdavg, wcs.wcs.mjdobs):
        if np.isfinite(date):
            return date
    raise InputError(
        f"the WCS gives apparent places (RADESYS = 'GAPPT') and no MJD-OBS or DATE-OBS; {REMEDY}"
    )
