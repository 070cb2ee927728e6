"""The 2-D arrays of an observation, which are only ever read a box at a time."""

from threading import Lock
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.errors import InputError
from shearscore.images.stamps import numeric

Box = tuple[slice, slice]
"""Rows and columns."""


class Plane:
    """An array, a GalSim image, or anything with a shape that can be sliced, such as a dataset."""

    def __init__(self, name: str, value: Any, shape: tuple[int, ...] | None = None) -> None:
        value = pixels_of(value)
        if isinstance(value, Tensor) and value.dtype == torch.bool:
            value = value.cpu().numpy()
        sliceable = hasattr(value, "shape") and hasattr(value, "__getitem__")
        lazy = sliceable and not hasattr(value, "ravel")
        if not lazy and getattr(value, "dtype", None) != np.dtype(bool):
            value = numeric(name, value)
        self._array, self._reading = value, Lock()
        self.shape = tuple(value.shape)
        if shape is not None and self.shape != shape:
            raise InputError(
                f"{name} has shape {self.shape} and the image has {shape}; give them one shape"
            )
        if len(self.shape) != 2 or not all(self.shape):
            raise InputError(
                f"{name} has shape {self.shape}; give one 2-D image, and one Observation for "
                "each band"
            )

    def stored(self, box: Box) -> NDArray:
        """In the array's own type. It may be a view, and must not be changed."""
        with self._reading:
            return np.asanyarray(self._array[box])

    def read(self, box: Box, factor: float = 1.0) -> NDArray:
        """A float32 copy, times ``factor``. The masked pixels of a masked array are NaN."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.stored(box)
            if factor != 1 or np.ma.isMaskedArray(values):
                values = factor * np.ma.filled(values.astype(float), np.nan)
            return np.array(values, np.float32, order="C")


def pixels_of(value: Any) -> Any:
    """The array of a GalSim image. Anything else is returned as it is."""
    return value.array if hasattr(value, "array") and hasattr(value, "bounds") else value


def central_box(shape: tuple[int, ...], side: int) -> Box:
    rows, columns = (slice(max(0, (n - side) // 2), min(n, (n + side) // 2)) for n in shape)
    return rows, columns


def widened(box: Box, margin: int, shape: tuple[int, ...]) -> tuple[Box, Box]:
    """The box with a margin, as far as the image goes, and the old box's place in the new one."""
    outer = [
        slice(max(0, each.start - margin), min(n, each.stop + margin))
        for each, n in zip(box, shape, strict=True)
    ]
    inner = [
        slice(each.start - wide.start, each.stop - wide.start)
        for each, wide in zip(box, outer, strict=True)
    ]
    return (outer[0], outer[1]), (inner[0], inner[1])


def tiles(shape: tuple[int, ...], side: int) -> list[Box]:
    """Squares of ``side`` pixels that cover an image. Those at its far edges are smaller."""
    rows, columns = ([slice(i, min(i + side, n)) for i in range(0, n, side)] for n in shape)
    return [(y, x) for y in rows for x in columns]
