"""Files of images, which are read a few images or cut-outs at a time."""

import gzip
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from shearscore.errors import InputError, listed
from shearscore.images.stamps import Stack
from shearscore.io.images import fits_images
from shearscore.io.images.headers import Header
from shearscore.io.opening import GZIP, first_bytes, reading

ROLES = {
    "psf": "psf",
    "mask": "mask|flag|^dq|bpm|^msk",
    "other": "var|weight|wgt|wht|^err|rms|seg|sigma|coverage",
    "noise": "noise",
    "stamps": "sci|image|img|stamp|gal|cutout",
}
"""What an array holds, by the first of these that is found in its name."""
SIGNATURES = {b"SIMPLE ": "fits", b"\x89HDF": "hdf5", b"\x93NUMPY": "npy", b"PK\x03\x04": "npz"}


@dataclass(frozen=True)
class Images:
    path: Path
    kind: str
    part: str  # which of the file's arrays these are
    unused: set[str | None]  # the roles of its other arrays
    shape: tuple[int, ...]
    headers: Callable[[], Iterator[Header]]  # with upper-case keys: one, or one for each image
    opener: Callable[[], AbstractContextManager[Any]]

    def read(self, indices: Sequence[Any]) -> list[NDArray]:
        """The file is opened anew each time, since a map keeps in memory each page it has shown."""
        with reading(self.path, self.kind), self.opener() as data:
            arrays = [np.array(data[index]) for index in indices]
        for array in (each for each in arrays if each.dtype.kind not in "fiub"):
            raise InputError(f"{self.path} holds {array.dtype}; give images of real numbers")
        return arrays

    def stack(self) -> Stack:
        if len(self.shape) == 2:
            return Stack((1, *self.shape), lambda rows: self.read([np.s_[:, :]])[0][None][rows])
        return Stack(self.shape, lambda rows: self.read([rows])[0])


def split_name(name: str) -> tuple[Path, str | None]:
    """FILE, or FILE[PART] for one of its extensions, datasets or arrays."""
    match = re.fullmatch(r"(.+)\[(.+)\]", name)
    if match and not Path(name).expanduser().exists():
        return Path(match[1]).expanduser(), match[2]
    return Path(name).expanduser(), None


def open_images(name: str, role: str, scratch: ExitStack) -> Images:
    """The images that serve as ``role``. Any that are unpacked last as long as ``scratch``."""
    path, wanted = split_name(name)
    source, start = path, first_bytes(path)
    if start.startswith(GZIP):
        with reading(path, "gzip"), gzip.open(path) as packed:
            source = _unpack(packed, scratch)
        start = first_bytes(source)
    kind = next((kind for mark, kind in SIGNATURES.items() if start.startswith(mark)), None)
    if kind is None:
        raise InputError(f"{path} is not FITS, HDF5, .npy or .npz; give the images as one of those")
    with reading(path, kind):
        if kind == "fits":
            extensions = fits_images.scan(source, path)
            names = [each.name for each in extensions]
            numbers = [str(each.number) for each in extensions]
        else:
            names = numbers = _array_names(source, kind)
        chosen = _choose(path, names, numbers, wanted, role)
        if kind == "fits":
            content = fits_images.combine(source, path, [extensions[i] for i in chosen])
        elif len(chosen) > 1:
            raise InputError(
                f"{path} has the arrays {listed([names[i] for i in chosen])}; choose one, as in "
                f"'{path}[{names[chosen[0]]}]'"
            )
        else:
            content = _array(source, kind, names[chosen[0]], scratch)
    unused = {_role(names[i]) for i in set(range(len(names))).difference(chosen)}
    return Images(path, kind, numbers[chosen[0]], unused, *content)


def _role(name: str) -> str | None:
    last = name.rpartition("/")[2]
    found = (role for each in (last, name) for role in ROLES if re.search(ROLES[role], each, re.I))
    return next(found, None)


def _choose(
    path: Path, names: Sequence[str], numbers: Sequence[str], wanted: str | None, role: str
) -> list[int]:
    if not names:
        raise InputError(f"{path} holds no images; check the path")
    if wanted is None:
        roles = list(map(_role, names))
        best = next((each for each in (role, None, "stamps") if each in roles), role)
        chosen = [i for i, each in enumerate(roles) if each == best]
    else:
        key = wanted.strip("/").lower()
        chosen = [i for i, each in enumerate(names) if key in (each.lower(), numbers[i])]
    if not chosen:
        labels = list(
            dict.fromkeys(name or number for name, number in zip(names, numbers, strict=True))
        )
        raise InputError(
            f"{path} has the images {listed(labels)}, and none is "
            + (f"named as the {role}" if wanted is None else f"called {wanted!r}")
            + f"; choose one, as in '{path}[{labels[0]}]'"
        )
    return chosen


def _array_names(path: Path, kind: str) -> list[str]:
    found: list[str] = []
    if kind == "hdf5":
        with h5py.File(path, "r") as file:
            file.visititems(
                lambda name, item: found.append(name) if getattr(item, "ndim", 0) > 1 else None
            )
    elif kind == "npz":
        found += [name for name, shape in _npz_shapes(path).items() if len(shape) > 1]
    else:
        found.append("")
    return found


def _array(path: Path, kind: str, name: str, scratch: ExitStack) -> tuple[Any, Any, Any]:
    """The shape, headers and opener of an array. Attributes and single numbers are its header."""
    header: dict[str, Any] = {}
    if kind == "hdf5":
        with h5py.File(path, "r") as file:
            shape, group = file[name].shape, file[name].parent
            header |= {
                key: each[()] for key, each in group.items() if getattr(each, "shape", 0) == ()
            }
            header |= {**file.attrs, **group.attrs, **file[name].attrs}

        @contextmanager
        def opener() -> Iterator[Any]:
            with h5py.File(path, "r") as file:
                yield file[name]

        return shape, _just(header), opener
    if kind == "npz":
        with np.load(path) as archive:
            header |= {key: archive[key] for key, shape in _npz_shapes(path).items() if not shape}
        with zipfile.ZipFile(path) as packed, packed.open(f"{name}.npy") as member:
            path = _unpack(member, scratch)
    return np.load(path, "r").shape, _just(header), lambda: nullcontext(np.load(path, "r"))


def _just(header: Header) -> Callable[[], Iterator[Header]]:
    plain = {
        key.upper(): np.asarray(value).item()
        for key, value in header.items()
        if np.size(value) == 1
    }
    text = {key: value.decode() for key, value in plain.items() if isinstance(value, bytes)}
    return lambda: iter([plain | text])


def _npz_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    shapes = {}
    with zipfile.ZipFile(path) as packed:
        for name in (each for each in packed.namelist() if each.endswith(".npy")):
            with packed.open(name) as member:
                old = np.lib.format.read_magic(member) == (1, 0)
                read = (
                    np.lib.format.read_array_header_1_0
                    if old
                    else np.lib.format.read_array_header_2_0
                )
                shape, _, dtype = read(member)
            if not dtype.hasobject:  # reading such an array would run code from the file
                shapes[name.removesuffix(".npy")] = shape
    return shapes


def _unpack(packed: IO[bytes] | gzip.GzipFile, scratch: ExitStack) -> Path:
    path = Path(scratch.enter_context(tempfile.TemporaryDirectory(prefix="shearscore-"))) / "data"
    with path.open("wb") as stream:
        shutil.copyfileobj(packed, stream)
    return path
