"""IRAF's TNX and ZPX, as the TAN and ZPN projections with wcslib's polynomial distortion, TPD.

Both add lngcor(xi, eta) and latcor(xi, eta) to the intermediate coordinates, in degrees. wcslib has
its own reader for them, which passes over some valid headers and aborts the process on others.
"""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Legendre, Polynomial
from numpy.typing import NDArray

PLAIN_PROJECTIONS = {"TNX": "TAN", "ZPX": "ZPN"}
FAMILIES: dict[float, Any] = {1: Chebyshev, 2: Legendre, 3: Polynomial}
ALL_CROSS_TERMS, HALF_CROSS_TERMS = 1, 2
CARD_WIDTH = 68
MAX_DEGREE = 9
"""Of TPD."""


def text_of(header: Mapping[str, Any], axis: int) -> str:
    """IRAF cuts it anywhere into WAT cards, and FITS readers drop the spaces at a card's end."""
    keys = sorted(key for key in header if key.startswith(f"WAT{axis}_"))
    return "".join(str(header[key]).ljust(CARD_WIDTH) for key in keys)


def is_stated(header: Mapping[str, Any]) -> bool:
    return bool(re.search("(lng|lat)cor|projp", text_of(header, 1) + text_of(header, 2)))


def standard_cards(header: Mapping[str, Any], kind: str) -> dict[str, Any]:
    """The cards that take the place of the WAT cards of a TNX or ZPX header."""
    if not is_stated(header):
        raise ValueError(f"it is {kind}, and the WAT cards that hold its distortion are lost")
    has_cd = any(re.match(r"CD\d", key) for key in header)
    if not (has_cd and str(header["CTYPE1"]).startswith("RA")):
        raise ValueError(f"{kind} is read only with CD cards, and with RA as the first axis")
    cards: dict[str, Any] = {}
    for axis, name in ((1, "lngcor"), (2, "latcor")):
        text = text_of(header, axis)
        cards[f"CTYPE{axis}"] = header[f"CTYPE{axis}"].replace(kind, PLAIN_PROJECTIONS[kind])
        if kind == "ZPX":
            radial = re.findall(r"projp(\d)\s*=\s*(\S+)", text)
            cards |= {f"PV2_{power}": float(value) for power, value in radial}
        powers = np.zeros((1, 1))
        if name in text:
            quoted = re.search(rf'{name}\s*=\s*"([^"]*)"', text)
            if quoted is None:
                raise ValueError(f"the {name} of its WAT{axis} cards is cut short")
            powers = _powers(list(map(float, quoted[1].split())))
        cards |= _tpd_cards(axis, powers)
    return cards


def _powers(numbers: list[float]) -> NDArray:
    """The coefficient of xi^i eta^j at [i, j]."""
    family, x_order, y_order, cross, x_min, x_max, y_min, y_max, *coefficients = numbers
    nx, ny = int(x_order), int(y_order)
    terms = [
        (i, j)
        for j, i in itertools.product(range(ny), range(nx))
        if i * j == 0
        or cross == ALL_CROSS_TERMS
        or (cross == HALF_CROSS_TERMS and i + j < max(nx, ny))
    ]
    if family not in FAMILIES or len(terms) != len(coefficients):
        raise ValueError(
            f"its WAT cards have {len(coefficients)} coefficients of the function type {family:g}, "
            f"and need {len(terms)} of the type 1, 2 or 3"
        )

    def basis(degree: int, domain: tuple[float, float]) -> NDArray:
        is_plain = FAMILIES[family] is Polynomial  # which IRAF does not scale to the domain
        return (
            FAMILIES[family]
            .basis(degree, None if is_plain else domain)
            .convert(kind=Polynomial)
            .coef
        )

    powers = np.zeros((nx, ny))
    for (i, j), value in zip(terms, coefficients, strict=True):
        powers[: i + 1, : j + 1] += value * np.outer(
            basis(i, (x_min, x_max)), basis(j, (y_min, y_max))
        )
    return powers


def _tpd_cards(axis: int, powers: NDArray) -> dict[str, Any]:
    records = {"NAXES": 2.0, "AXIS.1": 1.0, "AXIS.2": 2.0, "DOCORR": 1.0, "TPD.FWD.0": 0.0}
    for i, j in np.argwhere(powers):
        if (degree := i + j) > MAX_DEGREE:
            raise ValueError(f"its distortion has degree {degree}, and the limit is {MAX_DEGREE}")
        # Terms are numbered degree by degree, with a radial one after each odd degree.
        records[f"TPD.FWD.{degree * (degree + 1) // 2 + degree // 2 + j}"] = float(powers[i, j])
    return {f"CQDIS{axis}": "TPD"} | {f"DQ{axis}.{key}": value for key, value in records.items()}
