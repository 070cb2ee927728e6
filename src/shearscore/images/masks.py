"""Which of a mask's bits mean that a pixel is bad, and which that it is saturated."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shearscore.errors import InputError, listed

EVERY_BIT = 2**64 - 1


def _in_order(names: str) -> dict[str, int]:
    return {name: bit for bit, name in enumerate(names.split())}


CONVENTIONS = {
    "rubin": _in_order("BAD SAT INTRP CR EDGE DETECTED DETECTED_NEGATIVE SUSPECT NO_DATA"),
    "des": _in_order(
        "BPM SATURATE INTERP BADAMP CRAY STAR TRAIL EDGEBLEED SSXTALK EDGE STREAK SUSPECT FIXED "
        "NEAREDGE TAPEBUMP"
    ),
    "decam": _in_order("BAD NO_DATA SAT BLEED CR LOW_WEIGHT TRANSIENT STREAK"),
}
"""The names of the bits, for files that do not give them. Higher bits vary from one release to
the next and mostly describe a coadd's inputs, so with these they are not bad."""
CODED = "decam"
"""The Community Pipeline's pixels hold one code, from 1, and not bits. Code n is read as bit n - 1,
and every code is bad."""
HARMLESS = re.compile(
    r"DETECTED.*|NOT_DEBLENDED|INJECTED.*|FAKE|CROSSTALK|REJECTED|SENSOR_EDGE|INEXACT_PSF"
    r"|CELL_EDGE|FIXED|NEAREDGE|TAPEBUMP|NPRIMARY|BAILOUT|GALAXY|CLUSTER|SUB_BLOB|WISE.*|RESOLVED"
    r"|MCLOUDS|OBJECT|SOURCE"
)
"""Bits that describe a pixel whose value is sound. By default, any other bit is bad."""
SATURATED = re.compile(r"SAT|SATUR.*|BRIGHT.*|STAR|STARCORE|TRAIL|.*BLEED.*")
"""Bits of saturation, or of the mask around a bright star."""
REPAIRED = re.compile(r"CR|INTRP|COSMIC_RAY|INTERPOLATED")
"""Rubin sets these in a coadd wherever one of its inputs was repaired. The pixel is sound."""


class MaskBits:
    """``planes`` gives each name's bit, counted from 0, or is one of ``CONVENTIONS``.

    ``chosen`` are the bad bits: names and values, in a list or in a text with commas. A value is
    what the pixels hold, so 5 is bits 0 and 2. With ``~`` before each, all others are bad.
    In a mask of codes, a value is one code.
    """

    def __init__(self, planes: Mapping[str, int] | str | None = None, chosen: Any = None) -> None:
        self.planes = _planes(planes)
        self._coded = isinstance(planes, str) and planes.lower() == CODED
        closed = isinstance(planes, str) and not self._coded
        known = 2 ** len(self.planes) - 1 if closed else EVERY_BIT
        self.bad = known & ~self._matching(HARMLESS) if chosen is None else self._parse(chosen)
        self.saturated = self.bad & self._matching(SATURATED)

    def split(self, mask: NDArray) -> tuple[NDArray, NDArray]:
        """Which pixels are bad, and which of those are saturated."""
        bits, unreadable = self._bits(mask)
        bad = (bits & np.uint64(self.bad) != 0) | unreadable
        return bad, bits & np.uint64(self.saturated) != 0

    def bad_in(self, mask: NDArray) -> int:
        """The bad bits that any of its pixels has."""
        return int(np.bitwise_or.reduce(self._bits(mask)[0], None)) & self.bad

    def choice_without(self, spared: int) -> str:
        """The text that, as ``chosen``, keeps all the bad bits but ``spared``."""
        bad = self.bad & ~spared
        if bad >> 63:
            return ",".join(f"~{name}" for name in self._each_name(EVERY_BIT & ~bad))
        return ",".join(self._each_name(bad)) or "0"

    def choice_for_coadd(self) -> str:
        return self.choice_without(self._matching(REPAIRED))

    def describe(self) -> str:
        if self.bad == EVERY_BIT:
            return "any value but 0 is bad"
        if self.bad >> 63:
            return f"any bit is bad but {self.names(EVERY_BIT & ~self.bad)}"
        return f"bad bits: {self.names(self.bad) or 'none'}"

    def names(self, value: int) -> str:
        """The bits of ``value``, each by its name, or else by its own value."""
        return ", ".join(self._each_name(value))

    def _each_name(self, value: int) -> list[str]:
        known = {bit: name for name, bit in self.planes.items()}
        bits = (bit for bit in range(64) if value >> bit & 1)
        return [known.get(bit, str(bit + 1 if self._coded else 1 << bit)) for bit in bits]

    def _bits(self, mask: NDArray) -> tuple[NDArray, NDArray]:
        values, unreadable = _whole_numbers(mask)
        if self._coded:
            one = np.uint64(1)
            values = np.where(values > 0, one << (values.clip(1, 64) - one), values)
        return values, unreadable

    def _matching(self, pattern: re.Pattern) -> int:
        return sum({1 << bit for name, bit in self.planes.items() if pattern.fullmatch(name)})

    def _parse(self, chosen: Any) -> int:
        items = chosen if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]
        words = [word for item in items for word in re.findall(r"[^\s,|+]+", str(item).upper())]
        spared = [word.startswith("~") for word in words]
        if any(spared) and not all(spared):
            raise InputError(
                f"the bad bits are {chosen!r}; put ~ before every one of them, or before none"
            )
        value = 0
        for word in words:
            value |= self._value(word.removeprefix("~").removeprefix("MP_"))
        return EVERY_BIT & ~value if any(spared) else value

    def _value(self, word: str) -> int:
        if word in self.planes:
            return 1 << self.planes[word]
        try:
            # A negative number is Python's ~value.
            value = (int(word) if word.isdecimal() else int(word, 0)) & EVERY_BIT
        except ValueError:
            known = f"its bits are {listed(list(self.planes), 32)}" if self.planes else ""
            raise InputError(
                f"the mask has no bit called {word!r}; "
                + (known or "it names none, so give their values, or --mask-planes (mask_planes=)")
            ) from None
        return 1 << min(value, 64) - 1 if self._coded and value else value


def _whole_numbers(mask: NDArray) -> tuple[NDArray, NDArray]:
    """A mask of any type as uint64, and the pixels that hold no whole number."""
    unreadable, values = np.ma.getmaskarray(mask), np.ma.getdata(mask)
    if values.dtype.kind == "f":
        unreadable = unreadable | ~(np.abs(values) < 2.0**63) | (values != np.round(values))
        values = np.where(unreadable, 0, values).astype(np.int64)
    # The sign of a short integer is its top bit, and must not spread to the bits above.
    return values.astype(f"u{values.itemsize}").astype(np.uint64), unreadable


def _planes(planes: Mapping[str, int] | str | None) -> dict[str, int]:
    if planes is None:
        return {}
    if isinstance(planes, str) and planes.lower() in CONVENTIONS:
        return CONVENTIONS[planes.lower()]
    if not isinstance(planes, Mapping) or not all(bit in range(64) for bit in planes.values()):
        raise InputError(
            f"the mask's planes are {planes!r}; give {', '.join(CONVENTIONS)}, or each name's "
            "bit, from 0 to 63"
        )
    return {str(name).upper(): int(bit) for name, bit in planes.items()}
