"""Stamps to be measured, with what their catalogue says of each."""

import shlex
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.chunks import Catalog
from shearscore.errors import InputError
from shearscore.images.masks import MaskBits
from shearscore.images.stamps import Stack, StampArrays

KEPT = 1000
"""The rows whose losses are recorded. A run may be of any length."""


class Losses:
    """Why stamps have bad pixels, to tell a user whose run measured nothing."""

    def __init__(self, bits: MaskBits) -> None:
        self.bits, self._causes = bits, dict[int, set[str]]()

    def add(self, row: int, cause: str) -> None:
        if row in self._causes or len(self._causes) < KEPT:
            self._causes.setdefault(row, set()).add(cause)

    def add_mask(self, row: int, mask: NDArray) -> None:
        if found := self.bits.bad_in(mask):
            option = f"--bad-bits {shlex.quote(self.bits.choice_without(found))}"
            cause = f"{self.bits.names(found)} (if such pixels are sound, give {option})"
        else:
            cause = "a value that is not a whole number (check that this is the mask)"
        self.add(row, f"are masked by {cause}")

    def describe(self) -> list[str]:
        counts = Counter(cause for causes in self._causes.values() for cause in causes)
        among = f" of the first {KEPT}" if len(self._causes) == KEPT else ""
        return [f"{n}{among} {cause}" for cause, n in counts.most_common(4)]


@dataclass(frozen=True)
class StampSet:
    name: str
    arrays: StampArrays
    losses: Losses
    table: Catalog | None  # the user's, with a row for each stamp
    jacobian: Callable[[slice], NDArray] | None  # d(west, north) / d(x, y), for the sky's frame
    positions: Callable[[slice], dict[str, NDArray]] = field(default=lambda rows: {})
    meta: dict[str, Any] = field(default_factory=dict)  # for the catalogue, with any doubts


def on_sky(frame: str | None, has_axes: bool, name: str) -> bool:
    """Whether shapes are to be turned to the sky's axes."""
    if frame not in (None, "sky", "pixels"):
        raise InputError(f"frame is {frame!r}; give 'sky' or 'pixels'")
    if frame == "sky" and not has_axes:
        raise InputError(f"{name} has no WCS to give the sky's axes; drop --frame sky")
    return has_axes and frame != "pixels"


def stacks(
    shape: tuple[int, ...], read: Callable[[slice], tuple[NDArray, NDArray]]
) -> tuple[Stack, Stack]:
    """The stamps and their noise sigmas, which ``read`` gives together."""

    @lru_cache(maxsize=1)
    def both(start: int, stop: int) -> tuple[NDArray, NDArray]:
        return read(slice(start, stop))

    return (
        Stack(shape, lambda rows: both(rows.start, rows.stop)[0]),
        Stack(shape[:1], lambda rows: both(rows.start, rows.stop)[1]),
    )


def sigma_of(variance: NDArray) -> NDArray:
    """Of stamps (..., ny, nx). The median leaves out the galaxy's own photon noise."""
    return np.sqrt(np.median(variance, (-2, -1)).clip(0))
