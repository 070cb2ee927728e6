"""Which of a header's cards make up its WCS, and whether they can be read in only one way."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from numpy.typing import NDArray

from shearscore.errors import note
from shearscore.images import iraf_distortion

GEOMETRY_KEYS = re.compile(
    r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|CPDIS|CQDIS|D2IMDIS)[12]|(CD|PC)(00)?[12](_|00)[12]"
    r"|(PV|PS)[12]_\d+|(A|B|AP|BP)_(ORDER|\d+_\d+)|(LON|LAT)POLE|D[PQ][12]\..*|PROJP\d"
    r"|WAT[12]_\d{3}"
)
FRAME_KEYS = re.compile(r"RADEC?SYS|EQUINOX|EPOCH|(MJD|DATE)-(OBS|AVG)")
SAME_MATRIX = 1e-4
"""As a share of the pixel's side: two matrices that differ by less give the same shear."""


def read_wcs(header: Mapping[str, Any]) -> WCS:
    """It raises if the cards contradict each other, or if their distortion cannot be read."""
    cards = _cards_for_wcslib(header)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of dates and other keywords that it mends
        return WCS(fits.Header(cards), naxis=2)


def _cards_for_wcslib(header: Mapping[str, Any]) -> dict[str, Any]:
    cards = {
        key: _typed(key, header[key])
        for key in header
        if (GEOMETRY_KEYS.fullmatch(key) or FRAME_KEYS.fullmatch(key)) and header[key] is not None
    }
    _check_one_matrix(cards)
    kind = str(cards["CTYPE1"]).strip()[5:]
    cards = {key: value for key, value in cards.items() if not key.startswith("WAT")}
    if kind in iraf_distortion.PLAIN_PROJECTIONS:
        # The distortion is in degrees, which the CD cards give and the PC cards may not.
        cards = {key: value for key, value in cards.items() if not key.startswith(("PC", "CDELT"))}
        return cards | iraf_distortion.standard_cards(header, kind)

    has_iraf_terms = iraf_distortion.is_stated(header)
    latitude = 1 if str(cards["CTYPE1"]).startswith(("DEC-", "GLAT", "ELAT", "SLAT")) else 2
    has_pv_terms = any(key.startswith(f"PV{latitude}_") and cards[key] for key in cards)
    has_sip_terms = "A_ORDER" in cards
    if kind == "TAN" and has_pv_terms and not has_sip_terms:
        # TAN itself has no such terms. SCAMP writes TPV under that name.
        cards |= {key: cards[key].replace("-TAN", "-TPV") for key in ("CTYPE1", "CTYPE2")}
    elif has_sip_terms and not kind.endswith("SIP") and not has_pv_terms:
        note(
            f"the WCS has SIP terms, and CTYPE1 = {cards['CTYPE1']!r} does not end in -SIP; they "
            "are applied, so if the image has been resampled, remove A_ORDER and B_ORDER"
        )
    elif kind.endswith("SIP") and not has_sip_terms:
        note(
            f"the WCS has CTYPE1 = {cards['CTYPE1']!r} and no A_ORDER, so it is read without a "
            "distortion; if the image has one, restore its SIP cards"
        )
    elif not (has_pv_terms or has_sip_terms) and (has_iraf_terms or "AMDX1" in header):
        unused = "IRAF's WAT cards" if has_iraf_terms else "a plate solution"
        note(
            f"the header holds a distortion in {unused}, which CTYPE1 = {cards['CTYPE1']!r} does "
            "not call for, and which is not applied; if the image has it, give a TPV or SIP WCS"
        )
    return cards


def _typed(key: str, value: Any) -> Any:
    """wcslib passes over a number that is written as text, and takes its default."""
    if isinstance(value, str) and re.match(r"CR|CD|PC|PV|EQUINOX|MJD", key):
        return float(value.lstrip("JB"))
    return value


def _check_one_matrix(cards: Mapping[str, Any]) -> None:
    """FITS forbids both PC and CD. Where a header has both, wcslib takes PC, and others take CD."""
    cd, pc = _matrix(cards, "CD", np.zeros((2, 2))), _matrix(cards, "PC", np.eye(2))
    if cd is None or pc is None:
        return
    pc = pc * [[cards.get(f"CDELT{axis}", 1.0)] for axis in (1, 2)]
    if np.abs(pc - cd).max() > SAME_MATRIX * np.abs(cd).max():
        by_pc, by_cd = ((3600 * each).round(5).tolist() for each in (pc, cd))
        raise ValueError(
            f"its PC and CDELT cards give the matrix {by_pc} and its CD cards give {by_cd}, in "
            "arcsec per pixel, so one set is out of date and must be removed"
        )


def _matrix(cards: Mapping[str, Any], name: str, default: NDArray) -> NDArray | None:
    """None if no element is stated. Old headers write PC1_2 as PC001002."""
    matrix, stated = default.copy(), False
    for key, value in cards.items():
        if match := re.fullmatch(rf"{name}(?:00)?([12])(?:_|00)([12])", key):
            matrix[int(match[1]) - 1, int(match[2]) - 1], stated = value, True
    return matrix if stated else None
