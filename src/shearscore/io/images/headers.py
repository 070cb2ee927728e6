"""What an image's header says of its pixel scale, zero point, noise, origin and mask."""

import math
import re
from collections.abc import Iterator
from numbers import Real
from typing import NamedTuple

from astropy import units

from shearscore.images.masks import CODED
from shearscore.io.images.parts import Header

SCALE_KEYS = ("PIXSCALE", "PIXEL_SCALE", "PIXSCL", "PIXELSCL", "PIXSCAL1", "SECPIX", "GS_SCALE")
ZERO_POINT_KEYS = ("MAGZERO", "ZERO_POINT", "MAGZP", "MAGZPT", "ZEROPT", "ZP", "PHOTZP", "MAG_ZP")
NOISE_KEYS = ("NOISE", "NOISE_SIGMA", "NOISESIG", "SKYSIGMA", "SKYSIG", "SKYRMS", "BKGRMS")
FIRST_WITH_CODES = (3, 5)
EARLY_DECAM_BITS = {"BAD": 0, "SAT": 1, "INTRP": 2, "CR": 4, "BLEED": 6, "TRANSIENT": 7}
AB_ZERO = 8.9
"""The AB magnitude of 1 Jy."""
HST_ZERO = -2.408
"""An AB magnitude is this, less 2.5 log10 of f_lambda lambda^2 in erg / s / cm^2 Angstrom."""


class Stated(NamedTuple):
    value: float
    source: str


def pixel_scales(header: Header) -> list[Stated]:
    """In arcsec, by each keyword that gives one."""
    found = [each for each in numbers(header, *SCALE_KEYS) if each.value > 0]
    if str(header.get("CTYPE1", "")).strip() or header.get("CUNIT1", "deg") != "deg":
        return found
    # Axes of no type are no WCS. Their steps are taken as degrees if that gives a likely pixel.
    for keys in (("CD1_1", "CD2_1"), ("CDELT1",)):
        step = 3600 * math.hypot(*(each.value for each in numbers(header, *keys)))
        if 0.002 < step < 2:
            return [*found, Stated(step, keys[0])]
    return found


def noise_sigmas(header: Header) -> list[Stated]:
    return list(numbers(header, *NOISE_KEYS))


def zero_points(header: Header, pixel_scale: float) -> list[Stated]:
    """The surest comes first. A magnitude may be for one second, and the others cannot be."""
    found = [
        Stated(2.5 * math.log10(flux), key) for flux, key in numbers(header, "FLUXMAG0") if flux > 0
    ]
    if jansky := _jansky(str(header.get("BUNIT", "")), pixel_scale):
        found.append(Stated(magnitude_of(jansky), "BUNIT"))
    # Pipelines write 0 or 99 where they have no calibration.
    found += [each for each in numbers(header, *ZERO_POINT_KEYS) if 0 < abs(each.value) < 90]
    hst = [each.value for each in numbers(header, "PHOTFLAM", "PHOTPLAM") if each.value > 0]
    if len(hst) == 2 and is_rate(header):
        found.append(Stated(HST_ZERO - 2.5 * math.log10(hst[0] * hst[1] ** 2), "PHOTFLAM"))
    # Pan-STARRS states it for one second, and its pixels are sums.
    panstarrs = [each.value for each in numbers(header, "FPA.ZP", "EXPTIME") if each.value > 0]
    if len(panstarrs) == 2:
        per_second, seconds = panstarrs
        found.append(Stated(per_second + 2.5 * math.log10(seconds), "FPA.ZP and EXPTIME"))
    return found


def magnitude_of(jansky: float) -> float:
    return round(AB_ZERO - 2.5 * math.log10(jansky), 9)


def is_rate(header: Header) -> bool:
    return bool(re.search(r"/\s*s(ec)?\b|s\W*-1", str(header.get("BUNIT", "")), re.I))


def _jansky(text: str, pixel_scale: float) -> float | None:
    """The flux of a pixel that holds 1 of this unit."""
    text = text.strip().removesuffix("/pixel").removesuffix("/pix")
    if text.lower() in ("nanomaggy", "nanomaggies", "nmgy"):
        return 10 ** (0.4 * (AB_ZERO - 22.5))
    unit = units.Unit(text, parse_strict="silent")
    if unit.is_equivalent(units.Jy / units.sr):
        return unit.to(units.Jy / units.arcsec**2) * pixel_scale**2
    return unit.to(units.Jy) if unit.is_equivalent(units.Jy) else None


def parent_origin(header: Header) -> tuple[float, float]:
    """The (x, y) of the first pixel in the image that this one was cut from, counted from 0."""

    def along(axis: int) -> float:
        def get(key: str) -> float | None:
            return next((each.value for each in numbers(header, key.format(axis))), None)

        if header.get(f"CTYPE{axis}A") == "LINEAR" and (value := get("CRVAL{}A")) is not None:
            return value + 1 - (get("CRPIX{}A") or 1)  # Rubin's XY0
        if (shift := get("LTV{}")) is not None and get("LTM{0}_{0}") in (None, 1):
            return 0 - shift  # IRAF's: a pixel here is the parent's plus LTV
        corner = get(f"GS_{'XY'[axis - 1]}MIN")  # GalSim's, which counts from 1
        return 0 if corner is None else corner - 1

    return along(1), along(2)


def mask_planes(header: Header) -> dict[str, int] | str | None:
    """The bit of each name, from the cards of any of these:

    - Rubin's ``ExposureF``: MP_NAME = bit;
    - Rubin's ``lsst.images``: MSKNbit = NAME. These outrank any MP cards that the file has kept;
    - the Legacy Survey: MBIT_bit = NAME;
    - Pan-STARRS: MSKNAMnn = NAME and MSKVALnn = value.
    """
    keys = [key for key in header if key.startswith("MP_") and "MSKN0000" not in header]
    planes = {key[3:]: int(bit) for bit, key in numbers(header, *keys) if bit in range(64)}
    for key, name in header.items():
        if not isinstance(name, str):
            continue
        if match := re.fullmatch(r"(?:MBIT_|MASKB_|MSKN)(\d+)", key):
            planes[name.strip().upper()] = int(match[1])
        elif key.startswith("MSKNAM"):
            value = header.get(key.replace("NAM", "VAL"))
            if isinstance(value, int) and value.bit_count() == 1:  # others name sets of bits
                planes[name.strip().upper()] = value.bit_length() - 1
    return planes or _pipeline_planes(header)


def _pipeline_planes(header: Header) -> dict[str, int] | str | None:
    """DECam's Community Pipeline, whose version is PLVER, keeps DES's cards and not its bits."""
    if "PLVER" not in header:
        return "des" if "DES_EXT" in header else None
    version = re.search(r"(\d+)\.(\d+)", str(header["PLVER"]))
    if not version or not ("DES_EXT" in header or "PROCTYPE" in header):
        return None
    return CODED if (int(version[1]), int(version[2])) >= FIRST_WITH_CODES else EARLY_DECAM_BITS


def is_coadd(header: Header) -> bool:
    """Rubin's name their data model, or list their inputs in the file's archive."""
    if "coadd" in str(header.get("DATAMODL")):
        return True
    return any(each.value for each in numbers(header, "COADD_INPUTS_ID", "ARCHIVE_ID_COADD_INPUTS"))


def numbers(header: Header, *keys: str) -> Iterator[Stated]:
    for key in keys:
        value = header.get(key)
        if isinstance(value, str):
            try:
                value = float(value)
            except ValueError:
                continue
        if isinstance(value, Real) and not isinstance(value, bool):
            yield Stated(float(value), key)
