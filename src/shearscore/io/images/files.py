"""A file of images, and which of its arrays holds what."""

import bz2
import gzip
import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

import h5py

from shearscore.errors import InputError, listed
from shearscore.io.images import array_images, fits_images
from shearscore.io.images.parts import Header, Images, Part, Scratch
from shearscore.io.opening import GZIP, first_bytes, reading

ROLES = {
    "psf": "psf",
    "other": "seg|coverage|footprint|^centers$|bkg|background|mfrac|mask_?frac"
    "|^var_(poisson|rnoise|flat)$",  # JWST's terms of the variance, which its ERR sums
    "mask": "mask|flag|^dq|bpm|^msk",
    "weight": "weight|wgt|wht|inv.*var|ivar",
    "variance": "var",
    "rms": "^err|_err$|rms|sigma|stddev|uncert",
    "noise": "noise",
    "image": "sci|image|img|stamp|gal|cutout",
}
"""What an array holds, by the first of these that is found in its name."""
SIGNATURES = {b"SIMPLE ": "fits", b"\x89HDF": "hdf5", b"\x93NUMPY": "npy", b"PK\x03\x04": "npz"}
PACKERS = {GZIP: gzip, b"BZh": bz2}
READERS = {
    "fits": fits_images.parts,
    "hdf5": array_images.hdf5_parts,
    "npy": array_images.npy_parts,
    "npz": array_images.npz_parts,
}
Name = str | os.PathLike[str]


def split_name(name: Name) -> tuple[Path, str | None]:
    """FILE, or FILE[PART] for one of its extensions, datasets or arrays."""
    match = re.fullmatch(r"(.+)\[(.+)\]", os.fspath(name))
    if match and not Path(name).expanduser().exists():
        return Path(match[1]).expanduser(), match[2]
    return Path(name).expanduser(), None


def role_of(part: Part) -> str | None:
    clues = (part.content, part.name.rpartition("/")[2], part.name)
    found = [role for clue in clues for role in ROLES if re.search(ROLES[role], clue, re.I)]
    # Some pipelines give every plane the type IMAGE, and say what it is in its name.
    if found[:1] == ["image"] and part.content:
        return next((role for role in found if role != "image"), "image")
    return next(iter(found), None)


class ImageFile:
    """``source`` is where the content lies: the file itself, or its unpacked copy."""

    def __init__(self, name: Name) -> None:
        self.path, self.wanted = split_name(name)
        self.source, self._scratch = self.path.absolute(), None
        start = first_bytes(self.path)
        if packer := next((each for mark, each in PACKERS.items() if start.startswith(mark)), None):
            self._scratch = Scratch()
            self.source = self._scratch.path
            with (
                reading(self.path, packer.__name__),
                packer.open(self.path) as packed,
                self.source.open("wb") as stream,
            ):
                shutil.copyfileobj(packed, stream)
            start = first_bytes(self.source)
        kind = next((kind for mark, kind in SIGNATURES.items() if start.startswith(mark)), None)
        if kind is None and not h5py.is_hdf5(self.source):  # which may start with a user's block
            raise InputError(
                f"{self.path} is not FITS, HDF5, .npy or .npz; give the images as one of those"
            )
        self.kind = kind or "hdf5"
        with reading(self.path, self.kind):
            self.parts = READERS[self.kind](self.source, self.path)
        self._roles = list(map(role_of, self.parts))

    def tables(self) -> list[Header]:
        """The headers of a FITS file's binary tables, each with its extension's NUMBER."""
        if self.kind != "fits":
            return []
        with reading(self.path, self.kind):
            return [
                {**fits_images.plain(each.header), "NUMBER": each.number}
                for each in fits_images.extensions(self.source, self.path)
                if each.header.get("XTENSION") == "BINTABLE" and not each.header.get("ZIMAGE")
            ]

    def with_role(self, role: str | None) -> list[Part]:
        return [part for part, own in zip(self.parts, self._roles, strict=True) if own == role]

    def peers(self, part: Part) -> list[Part]:
        """The parts that have this one's role."""
        return self.with_role(role_of(part))

    def chosen(self, role: str) -> list[Part]:
        """The parts that the user named, or else those that may serve as ``role``."""
        if not self.parts:
            raise InputError(f"{self.path} holds no images, only headers or tables; check the path")
        if self.wanted is None:
            found = self.with_role(role) or self.with_role(None) or self.with_role("image")
        else:
            key = re.sub(r"\s*,\s*", ",", self.wanted.strip("/").lower())
            found = [part for part in self.parts if key in map(str.lower, part.labels)]
        if not found:
            labels = list(dict.fromkeys(part.name or part.labels[0] for part in self.parts))
            raise InputError(
                f"{self.path} has the images {listed(labels)}, and none is "
                + (f"named as the {role}" if self.wanted is None else f"called {self.wanted!r}")
                + f"; choose one, as in '{self.path}[{labels[0]}]'"
            )
        return found

    def images(self, parts: Sequence[Part]) -> Images:
        """One part, or several extensions as a cube."""
        first = parts[0]
        label = first.labels[0] if len({part.name for part in parts}) == 1 else first.name
        example = f"'{self.path}[{label or first.labels[0]}]'"
        if len(parts) > 1 and self.kind != "fits":
            names = listed([part.name for part in parts])
            raise InputError(f"{self.path} has the arrays {names}; choose one, as in {example}")
        for part in parts[1:]:
            if part.shape != first.shape or len(part.shape) > 2:
                raise InputError(
                    f"{self.path} has images of shape {first.shape} and, in extension "
                    f"{part.labels[0]}, {part.shape}; give 2-D images of one size, or choose by "
                    f"name or number, as in {example}"
                )
            if part.whole_numbers != first.whole_numbers:
                raise InputError(
                    f"of the extensions {first.labels[0]} and {part.labels[0]} of {self.path}, "
                    f"only one holds integers, as if an image and its mask; choose the "
                    f"image, as in {example}, and give the others as --mask and --variance"
                )
        return Images(self.path, self.kind, parts, self._scratch)
