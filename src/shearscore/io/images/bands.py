"""Whether the planes of a cube are bands, and what they are called."""

import re
from typing import Any

from shearscore.errors import InputError, listed
from shearscore.io.images.parts import Header, Images

BAND_KEYS = ("BAND", "LSST BUTLER DATAID BAND", "FILTER", "FILTNAME")
LIST_KEYS = ("BANDS", "FILTERS", "BANDLIST")
LIST_IF_LETTERS_KEYS = ("BAND", "FILTER")
SPECTRAL_AXES = ("BAND", "FILT", "WAVE", "AWAV", "FREQ")
LETTERS = "ugrizyYJHK"


def band_of(header: Header) -> str | None:
    """The band of one image. DECam follows it with a description, and Rubin may not know it."""
    names = [str(header.get(key, "")).split() for key in BAND_KEYS]
    names.append(re.findall(r"^\w+", str(header.get("FPA.FILTER", ""))))  # Pan-STARRS's r.00000
    return next((each[0] for each in names if each and each[0] != "_unknown_"), None)


def one_band(image: Images, given: str | None, stated: str | None) -> str | None:
    """The user may rename the band of an image that has only one, but not ask for another."""
    if (
        stated
        and given
        and len(stated) == len(str(given)) == 1
        and stated.lower() != str(given).lower()
    ):
        raise InputError(
            f"{image.path} is in the band {stated!r}, and not {given!r}; drop --band or --bands"
        )
    return given or stated


def band_names(image: Images, given: Any, surely: bool) -> list[str] | None:
    """Of the planes along the third axis from the end, or None if they are not bands.

    Planes that are ``surely`` bands and have no names are numbered from 0.
    """
    count = image.shape[-3] if len(image.shape) > 2 else 1
    if given is not None:
        if (names := split_names(given, count)) is None:
            raise InputError(
                f"the bands are {given!r} and {image.path} has shape {image.shape}; give "
                f"{count} different names"
            )
        return names if count > 1 else None
    if count == 1:
        return None
    header = image.header
    candidates: list[Any] = [header.get(key) for key in LIST_KEYS]
    candidates += [[header.get(f"BAND{i + first}") for i in range(count)] for first in (0, 1)]
    candidates += [
        text for key in LIST_IF_LETTERS_KEYS if set(text := str(header.get(key))) <= {*LETTERS, ","}
    ]
    if len(image.parts) > 1 and count <= 64:
        candidates.append([band_of(each) for each in image.headers()])
        endings = [
            re.fullmatch(rf"(?:.*[-_.])?([{LETTERS}])", each.name, re.I) for each in image.parts
        ]
        candidates.append([match and match[1] for match in endings])
    if names := next(filter(None, (split_names(each, count) for each in candidates if each)), None):
        return names
    spectral = str(header.get("CTYPE3", "")).upper().startswith(SPECTRAL_AXES)
    return list(map(str, range(count))) if surely or spectral else None


def band_index(image: Images, names: list[str], band: str | None) -> int:
    if band is None:
        raise InputError(
            f"{image.path} holds the bands {listed(names)} of one field, and not stamps; choose "
            f"one, as in --band {names[-1]} (band={names[-1]!r})"
        )
    for spellings in (names, [name.lower() for name in names], list(map(str, range(len(names))))):
        for wanted in (str(band), str(band).lower()):
            if wanted in spellings:
                return spellings.index(wanted)
    raise InputError(
        f"{image.path} has no band {band!r}; choose one of {listed(names)}, or name its "
        f"{len(names)} planes with --bands (bands=)"
    )


def split_names(value: Any, count: int, repeats: bool = False) -> list[str] | None:
    """'grz', 'g,r,z' or a list, as ``count`` names. Without ``repeats`` they must differ."""
    if isinstance(value, str):
        value = re.findall(r"[^\s,;'\"\[\]]+", value)
        value = list(value[0]) if len(value) == 1 and count > 1 else value
    if not isinstance(value, list | tuple) or None in value:
        return None
    names = [str(each).strip() for each in value]
    return names if len(names) == count and (repeats or len(set(names)) == count) else None
