"""FITS images: a cube, one image, or one in each extension, any of them tile-compressed.

astropy keeps every extension that it has passed in memory. So it is shown only a few at a time.
"""

import io
from collections import ChainMap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from shearscore.errors import InputError


class Extension(NamedTuple):
    number: int
    name: str
    shape: tuple[int, ...]
    start: int
    end: int


def scan(path: Path, label: Path) -> list[Extension]:
    """The extensions that hold images. ``label`` is the file's name for the user."""
    found, size, number = [], path.stat().st_size, 0
    with path.open("rb") as stream:
        while (start := stream.tell()) < size and stream.read(8).strip(b"\0 "):
            stream.seek(start)
            header = fits.Header.fromfile(stream)
            if (needed := stream.tell() + header.data_size) > size:
                raise InputError(
                    f"{label} is cut short, at {size} of {needed} bytes; copy it again"
                )
            end = stream.seek(header.data_size_padded, io.SEEK_CUR)
            key = "ZNAXIS" if header.get("ZIMAGE") else "NAXIS"
            if (key == "ZNAXIS" or header.get("XTENSION", "IMAGE") == "IMAGE") and header[key] > 1:
                shape = tuple(header[f"{key}{axis}"] for axis in range(header[key], 0, -1))
                name = str(header.get("EXTNAME", "")).replace("COMPRESSED_IMAGE", "")
                found.append(Extension(number, name, shape, start, end))
            number += 1
    return found


def combine(path: Path, label: Path, chosen: Sequence[Extension]) -> tuple[Any, Any, Any]:
    """The shape, headers and opener of one extension, or of several as a cube."""
    first, headers = chosen[0], partial(_headers, path, chosen)
    if len(chosen) == 1:
        return first.shape, headers, partial(_section, path, first.number)
    if odd := next(
        (each for each in chosen[1:] if each.shape != first.shape or len(each.shape) > 2), None
    ):
        raise InputError(
            f"{label} has images of shape {first.shape} and, in extension {odd.number}, "
            f"{odd.shape}; give 2-D images of one size, or choose by name or number, as in "
            f"'{label}[{first.name or first.number}]'"
        )
    return (len(chosen), *first.shape), headers, lambda: nullcontext(_Cube(path, chosen))


def _headers(path: Path, chosen: Sequence[Extension]) -> Iterator[ChainMap]:
    with path.open("rb") as stream:
        primary = fits.Header.fromfile(stream)
        inherited = [] if primary["NAXIS"] else [primary]
        for extension in chosen:
            stream.seek(extension.start)
            yield ChainMap(fits.Header.fromfile(stream), *inherited)


@contextmanager
def _section(path: Path, number: int) -> Iterator[Any]:
    with fits.open(path, uint=False) as hdus:
        hdu = hdus[number]
        scaled = {"BSCALE", "BZERO", "BLANK"}.intersection(hdu.header)
    # A map is far faster for cut-outs, but astropy would scale or unpack the whole of it.
    mapped = not (scaled or isinstance(hdu, fits.CompImageHDU))
    with fits.open(path, uint=False, memmap=not scaled) as hdus:
        yield hdus[number].data if mapped else hdus[number].section


@dataclass(frozen=True)
class _Cube:
    path: Path
    extensions: Sequence[Extension]

    def __getitem__(self, rows: Any) -> NDArray:
        chosen = self.extensions[rows]
        primary = b"" if chosen[0].number == 0 else fits.PrimaryHDU().header.tostring().encode()
        content = bytearray(primary)
        with self.path.open("rb") as stream:
            for extension in chosen:
                stream.seek(extension.start)
                length = extension.end - extension.start
                content += stream.read(length).ljust(length, b"\0")
        with fits.open(io.BytesIO(content), uint=False) as hdus:
            return np.stack([hdu.data for hdu in hdus[bool(primary) :]])
