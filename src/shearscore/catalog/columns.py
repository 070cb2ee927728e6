"""Which of a catalogue's columns hold the shapes, responses, weights and flags."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from shearscore.errors import InputError, check_range, listed, note

FORMAT, FORMAT_KEY = 1, "shearscore_format"
"""The version of the catalogues that we write, and its key in their metadata."""
FRAME_KEY = "frame"
"""In the metadata: "pixels" or "sky", for the axes that the shapes refer to."""

SHAPE_COLUMNS = ("e1", "e2")
RESPONSE_COLUMNS = ("de1_dg1", "de1_dg2", "de2_dg1", "de2_dg2")
SIDES = ("_plus", "_minus")
"""The suffixes of a two-sided noise correction's columns. The plain columns are their mean."""

KNOWN_SHAPES = ("e{}", "fpfs1_e{}", "fpfs2_e{}", "fpfs_e{}", "e_{}", "mcal_g{}", "g{}", "g_{}")
KNOWN_RESPONSES = ("R{}{}", "R_{}{}", "mcal_R{}{}")
KNOWN_FLAGS = ("flags", "flag", "mcal_flags")
KNOWN_WEIGHTS = ("wsel", "fpfs_w", "weight", "w")
ROLES = (*SHAPE_COLUMNS, *RESPONSE_COLUMNS, "flags")
"""The names that a user may map other columns onto."""
AUTO = "auto"


def meta_value(meta: Mapping[str, Any], key: str) -> Any:
    """An entry of the metadata in any case, since FITS writes keys as capitals. None if absent."""
    return next((value for name, value in meta.items() if str(name).lower() == key), None)


class Quantity(NamedTuple):
    """The names of a column and of its responses to g1 and g2. A missing response is None."""

    value: str
    responses: tuple[str | None, str | None]

    @property
    def names(self) -> list[str]:
        return [name for name in (self.value, *self.responses) if name]

    @property
    def responds(self) -> bool:
        return any(self.responses)


class Names:
    """A catalogue's column names, found in any case and without their padding."""

    def __init__(self, names: Iterable[str]) -> None:
        self.all = list(names)

    def first(self, *candidates: str) -> str | None:
        for wanted in candidates:
            if wanted in self.all:
                return wanted
            found = [name for name in self.all if name.strip().lower() == wanted.strip().lower()]
            if len(found) > 1:
                raise InputError(
                    f"the columns {' and '.join(found)} could both be {wanted}; name one exactly"
                )
            if found:
                return found[0]
        return None

    def require(self, name: str) -> str:
        if found := self.first(name):
            return found
        close = difflib.get_close_matches(name, self.all, 5, 0.5) or self.all
        raise InputError(f"the catalogue has no column {name!r}; it has {listed(close)}")

    def response(self, name: str, direction: int) -> str | None:
        """dNAME_dg1, or with the d after a prefix, as AnaCal has it in fpfs1_dm00_dg1."""
        parts = name.strip().split("_")
        spellings = (
            "_".join([*parts[:i], "d" + parts[i], *parts[i + 1 :]]) for i in range(len(parts))
        )
        return self.first(*(f"{each}_dg{direction}" for each in spellings))

    def spin0(self, name: str) -> Quantity:
        value = self.require(name)
        quantity = Quantity(value, (self.response(value, 1), self.response(value, 2)))
        if len(quantity.names) == 2:
            raise InputError(
                f"{value} has the response {quantity.names[1]} and none to the other component of "
                "the shear; give both, or neither"
            )
        return quantity


@dataclass(frozen=True)
class Layout:
    shapes: tuple[Quantity, Quantity]
    spin0: tuple[Quantity, ...]
    weight: Quantity | None
    flags: str | None
    sides: Mapping[str, tuple[str, str]]
    """For each column that is the mean of two sides, the names of those."""
    cut: tuple[Quantity, float] | None = None
    """The signal-to-noise ratio, and its threshold."""

    @property
    def diagonal_only(self) -> bool:
        return self.shapes[0].responses[1] is None

    @property
    def two_sided(self) -> bool:
        return self.shapes[0].value in self.sides

    @classmethod
    def find(
        cls,
        colnames: Iterable[str],
        columns: Mapping[str, str] | None = None,
        weight: str | None = AUTO,
        on: Sequence[str] = (),
        min_snr: float | None = None,
    ) -> "Layout":
        """``columns`` maps ``ROLES`` to other names, and ``on`` names spin-0 columns."""
        names, columns = Names(colnames), dict(columns or {})
        for role in columns.keys() - set(ROLES):
            raise InputError(f"{role!r} is not a role for a column; use {', '.join(ROLES)}")
        given = {role: names.require(name) for role, name in columns.items()}
        shapes = _shapes(names, given)
        spin0 = tuple(map(names.spin0, on))
        taken = [shape.value for shape in shapes]
        for quantity in spin0:
            if quantity.value in taken:
                raise InputError(f"{quantity.value} is a shape, or is named twice; leave it out")
            taken.append(quantity.value)

        if weight == AUTO and (weight := names.first(*KNOWN_WEIGHTS)):
            note(f"rows are weighted by the column {weight}; a weight of none leaves it out")
        weights = names.spin0(weight) if weight else None
        if weights and not weights.responds:
            note(
                f"the weight {weights.value} has no d{weights.value}_dg1 and _dg2, so it is taken "
                "as independent of shear; if it was made from the image, the shear is biased"
            )
        flags = given.get("flags") or names.first(*KNOWN_FLAGS)
        cut = None if min_snr is None else _cut(names, min_snr)
        others = [each for each in (*spin0, weights, cut and cut[0]) if each]
        return cls(shapes, spin0, weights, flags, _sides(names, shapes, others), cut)


def _cut(names: Names, min_snr: float) -> tuple[Quantity, float]:
    if not (snr := names.spin0("snr")).responds:
        raise InputError(
            f"{snr.value} has no d{snr.value}_dg1 and _dg2, without which a cut on it biases the "
            "shear; add them, or make no cut"
        )
    return snr, check_range("min_snr", min_snr, 0, above=True)


def _shapes(names: Names, given: Mapping[str, str]) -> tuple[Quantity, Quantity]:
    pairs = [(names.first(each.format(1)), names.first(each.format(2))) for each in KNOWN_SHAPES]
    known = next(filter(all, pairs), pairs[0])
    values = [given.get(role, name) for role, name in zip(SHAPE_COLUMNS, known, strict=True)]

    for role in (role for role, name in zip(SHAPE_COLUMNS, values, strict=True) if not name):
        raise InputError(
            f"the catalogue has no column {role!r}, nor AnaCal's or metacalibration's name for it; "
            f"it has {listed(names.all)}. Name the column, as in --column {role}=NAME"
        )
    first, second = map(str, values)

    # All four come from one family of names, since a catalogue may hold several estimators.
    elements = [(1, 1), (1, 2), (2, 1), (2, 2)]
    families = [[names.response((first, second)[i - 1], j) for i, j in elements]]
    families += [[names.first(each.format(*ij)) for ij in elements] for each in KNOWN_RESPONSES]
    if not any(pairs[0]):
        families.append([names.first(name) for name in RESPONSE_COLUMNS])
    family = zip(RESPONSE_COLUMNS, next(filter(any, families), families[0]), strict=True)
    r11, r12, r21, r22 = (given.get(role, name) for role, name in family)
    e1, e2 = Quantity(first, (r11, r12)), Quantity(second, (r21, r22))

    found = dict(zip(RESPONSE_COLUMNS, (*e1.responses, *e2.responses), strict=True))
    if found["de1_dg2"] is None and found["de2_dg1"] is None:
        del found["de1_dg2"], found["de2_dg1"]
    for role in (role for role, name in found.items() if name is None):
        raise InputError(
            f"the catalogue has no column {role!r} or 'R{role[2]}{role[-1]}' for the response of "
            f"{values[int(role[2]) - 1]}; name it, as in --column {role}=NAME"
        )
    if not given and tuple(values) != pairs[0]:
        note(f"the shapes are {e1.value} and {e2.value}")
    return e1, e2


def _sides(
    names: Names, shapes: Sequence[Quantity], others: Sequence[Quantity]
) -> dict[str, tuple[str, str]]:
    def of(quantities: Sequence[Quantity]) -> dict[str, tuple[str, str]]:
        wanted = [name for quantity in quantities for name in quantity.names]
        if not any(names.first(name + side) for name in wanted for side in SIDES):
            return {}
        plus, minus = SIDES
        return {name: (names.require(name + plus), names.require(name + minus)) for name in wanted}

    if not (sides := of(shapes)):
        return {}
    for quantity in others:
        sides |= of([quantity])
        if quantity.responds and quantity.value not in sides:
            note(
                f"the shapes have two sides and {quantity.value} has one; if it was made from the "
                "mean of two sides, the shear is biased, so make it on each, as NAME_plus and "
                "NAME_minus"
            )
    return sides
