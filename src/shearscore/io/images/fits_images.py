"""FITS images, in any extension, scaled or tile-compressed.

astropy keeps every extension that it has passed in memory. So it is shown only one at a time.
"""

import io
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from shearscore.errors import InputError
from shearscore.images.wcs_cards import GEOMETRY_KEYS
from shearscore.io.images import panstarrs
from shearscore.io.images.parts import Header, Index, Part, mapped, physical
from shearscore.io.opening import reading

TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
CONTENT_KEYS = ("UTYPE", "EXTTYPE", "DES_EXT", "IMTYPE", "IMAGETYP")
"""In which astropy's CCDData, Rubin, DES and the Legacy Survey say what an extension holds."""
SMALL = 2**24
"""A compressed extension of up to this many bytes is read whole."""


class Extension(NamedTuple):
    number: int
    header: fits.Header
    start: int
    data_start: int
    end: int


def extensions(path: Path, label: Path) -> Iterator[Extension]:
    """``label`` is the file's name for the user."""
    size, number = path.stat().st_size, 0
    with path.open("rb") as stream:
        # The standard lets other records follow the last extension.
        while (start := stream.tell()) < size and stream.read(8) in (b"SIMPLE  ", b"XTENSION"):
            stream.seek(start)
            header = fits.Header.fromfile(stream)
            data_start = stream.tell()
            if (needed := data_start + header.data_size) > size:
                raise InputError(
                    f"{label} is cut short, at {size} of {needed} bytes; copy it again"
                )
            end = stream.seek(header.data_size_padded, io.SEEK_CUR)
            yield Extension(number, header, start, data_start, end)
            number += 1


def parts(path: Path, label: Path) -> list[Part]:
    found, primary, primary_is_image = [], {}, False
    for extension in extensions(path, label):
        header = extension.header
        if extension.number == 0:
            primary, primary_is_image = plain(header), bool(header.data_size)
        prefix = "Z" if header.get("ZIMAGE") else ""
        if not prefix and header.get("XTENSION", "IMAGE") not in ("IMAGE", "IUEIMAGE"):
            continue
        axes = range(header[f"{prefix}NAXIS"], 0, -1)
        shape = tuple(header[f"{prefix}NAXIS{axis}"] for axis in axes)
        if len(shape) > 1 and all(shape[-2:]):
            inherits = header.get("INHERIT") is True or not primary_is_image
            found.append(_part(path, label, extension, shape, primary if inherits else {}))
    return found


def plain(header: fits.Header) -> dict[str, Any]:
    """The cards that have a value which can be read. Of two with one key, the first counts."""
    values: dict[str, Any] = {}
    for card in header.cards:
        try:
            key, value = card.keyword.upper(), card.value
        except fits.VerifyError:
            continue
        if key not in ("COMMENT", "HISTORY", "") and not isinstance(value, fits.Undefined):
            values.setdefault(key, value)
    return values


def _part(
    path: Path, label: Path, extension: Extension, shape: tuple[int, ...], primary: Header
) -> Part:
    number, header, start, data_start, end = extension
    compressed = bool(header.get("ZIMAGE"))
    dtype = np.dtype(TYPES[header["ZBITPIX" if compressed else "BITPIX"]])
    scale, zero = header.get("BSCALE") or 1, header.get("BZERO") or 0
    blank = header.get("BLANK", header.get("ZBLANK")) if dtype.kind != "f" else None
    unpacked = partial(_unpacked, path, number, start, end)
    raw = unpacked if compressed else mapped(path, dtype, shape, data_start)
    content = next((str(header[key]) for key in CONTENT_KEYS if header.get(key)), "")
    name = str(header.get("EXTNAME") or "").replace("COMPRESSED_IMAGE", "") or content
    whole_numbers = dtype.kind != "f" and scale == 1
    softening = {key: header.get(key, primary.get(key)) for key in ("BSOFTEN", "BOFFSET")}
    softened = not whole_numbers and panstarrs.is_softened(softening)

    def read(index: Index) -> NDArray:
        values = physical(raw(index), scale, zero, blank)
        return panstarrs.linear(values, softening, label) if softened else values

    return Part(
        name=name,
        labels=(str(number), name, content, f"{name},{header.get('EXTVER') or 1}"),
        shape=shape,
        header=partial(_header, path, start, primary),
        read=read,
        content=content,
        whole_numbers=whole_numbers,
        compressed=compressed,
    )


def _header(path: Path, start: int, primary: Header) -> Header:
    with path.open("rb") as stream, reading(path, "fits"):
        stream.seek(start)
        own = plain(fits.Header.fromfile(stream))
    if "CTYPE1" in own:  # the terms of two WCSs must not mix
        primary = {key: value for key, value in primary.items() if not GEOMETRY_KEYS.fullmatch(key)}
    return {**primary, **own}


def _unpacked(path: Path, number: int, start: int, end: int, index: Index) -> NDArray:
    source: Path | io.BytesIO = path
    if end - start <= SMALL:
        with path.open("rb") as stream:
            stream.seek(start)
            content = stream.read(end - start).ljust(end - start, b"\0")
        source, number = io.BytesIO(fits.PrimaryHDU().header.tostring().encode() + content), 1
    with fits.open(source, do_not_scale_image_data=True, uint=False) as hdus:
        return np.array(hdus[number].section[index])
