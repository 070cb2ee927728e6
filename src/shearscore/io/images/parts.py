"""The arrays in a file, which are read a few images or a box at a time."""

import math
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shearscore.errors import InputError
from shearscore.io.opening import naming_damage

Header = Mapping[str, Any]
"""With upper-case keys, and none without a value."""
Index = tuple[int | slice, ...]

STRIP_PIXELS = 2**22


class Scratch:
    """A temporary file, which lasts as long as this object."""

    def __init__(self) -> None:
        folder = tempfile.mkdtemp(prefix="shearscore-")
        self.path = Path(folder) / "data"
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)


@dataclass(frozen=True)
class Part:
    """One extension, dataset or array."""

    name: str
    labels: tuple[str, ...]  # by which a user may choose it. The first is its own alone
    shape: tuple[int, ...]
    header: Callable[[], Header]
    read: Callable[[Index], NDArray]  # takes an index for every axis
    content: str = ""  # what its header says that it holds
    whole_numbers: bool = False
    compressed: bool = False

    def without(self, axis: int, index: int) -> "Part":
        """The part at one index along an axis."""
        shape = self.shape[:axis] + self.shape[axis + 1 :]
        return replace(
            self, shape=shape, read=lambda at: self.read((*at[:axis], index, *at[axis:]))
        )


@dataclass(frozen=True)
class Images:
    """One part of a file, or several 2-D parts as a cube."""

    path: Path
    kind: str
    parts: Sequence[Part]
    keeps: Any = field(default=None, repr=False)  # the scratch file that the parts are read from

    @classmethod
    def of_array(cls, array: Any) -> "Images":
        part = Part("", ("",), tuple(array.shape), dict, array.__getitem__)
        return cls(Path("that was given"), "an array", [part])

    @property
    def shape(self) -> tuple[int, ...]:
        first = self.parts[0].shape
        return first if len(self.parts) == 1 else (len(self.parts), *first)

    @property
    def label(self) -> str:
        name = self.parts[0].name
        return f"{self.path.name}[{name}]" if name else self.path.name

    @cached_property
    def header(self) -> Header:
        return next(self.headers())

    def headers(self) -> Iterator[Header]:
        """One, or one for each image."""
        for part in self.parts:
            with naming_damage(self.path, self.kind):
                header = part.header()
            yield header

    def __getitem__(self, index: int | slice | Index) -> NDArray:
        index = index if isinstance(index, tuple) else (index,)
        index += (slice(None),) * (len(self.shape) - len(index))
        with naming_damage(self.path, self.kind):
            if len(self.parts) == 1:
                array = self.parts[0].read(index)
            elif isinstance(index[0], slice):
                array = np.stack([part.read(index[1:]) for part in self.parts[index[0]]])
            else:
                array = self.parts[index[0]].read(index[1:])
        if array.dtype.kind not in "fiub":
            raise InputError(f"{self.path} holds {array.dtype}; give images of real numbers")
        return array

    def without(self, axis: int, index: int) -> "Images":
        """The images at one index along an axis."""
        axis %= len(self.shape)
        if len(self.parts) > 1:
            return replace(self, parts=[self.parts[index]])
        return replace(self, parts=[self.parts[0].without(axis, index)])

    def squeezed(self) -> "Images":
        """Without the axes of length 1 that come before the last two."""
        leading = self.shape[:-2]
        return self.without(leading.index(1), 0).squeezed() if 1 in leading else self

    def for_boxes(self) -> "Images":
        """A compressed image is unpacked once, since each box would unpack whole rows again."""
        (part,), (ny, nx) = self.parts, self.shape
        if not part.compressed:
            return self
        scratch, step = Scratch(), math.ceil(STRIP_PIXELS / nx)
        dtype = self[:1].dtype
        with scratch.path.open("wb") as stream:
            for start in range(0, ny, step):
                self[start : start + step].astype(dtype, copy=False).tofile(stream)
        read = mapped(scratch.path, dtype, (ny, nx), 0)
        return replace(self, parts=[replace(part, read=read, compressed=False)], keeps=scratch)


def mapped(
    path: Path, dtype: Any, shape: tuple[int, ...], offset: int
) -> Callable[[Index], NDArray]:
    """The file is mapped anew each time, since a map keeps in memory each page it has shown."""
    return lambda index: np.array(np.memmap(path, dtype, "r", offset, shape)[index])


def physical(raw: NDArray, scale: float, zero: float, blank: Any) -> NDArray:
    """zero + scale * raw, and NaN where raw is ``blank``."""
    if blank is None and scale == 1:
        if zero == 0:
            return raw
        if raw.dtype.kind == "i" and zero == 2 ** (8 * raw.itemsize - 1):
            # FITS stores unsigned integers in this way. They stay integers, as a mask needs.
            unsigned = raw.astype(f"u{raw.itemsize}")
            return unsigned + unsigned.dtype.type(zero)
    values = zero + scale * raw.astype(float)
    return values if blank is None else np.where(raw == blank, np.nan, values)
