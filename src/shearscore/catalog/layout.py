"""Which of a catalogue's columns hold the shapes, responses, weights and flags."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from astropy.table import Table

from shearscore.catalog import metacal, metadetect
from shearscore.catalog.columns import (
    BLEND_COLUMN,
    RESPONSE_COLUMNS,
    SHAPE_COLUMNS,
    SOURCES_KEY,
    THINNING_COLUMNS,
    Names,
    Quantity,
    meta_value,
)
from shearscore.errors import InputError, check_range, listed, note

KNOWN_SHAPES = ("e{}", "fpfs1_e{}", "fpfs2_e{}", "fpfs_e{}", "e_{}", "mcal_g{}", "g{}", "g_{}")
METADETECT_SHAPES = tuple(f"{a}_g{b}{{}}" for a in metadetect.FITTERS for b in ("", "_"))
KNOWN_RESPONSES = ("R{}{}", "R_{}{}", "mcal_R{}{}")
KNOWN_FLAGS = ("flags", "flag", "mcal_flags")
SELECTION_FLAGS = "flags_select"
KNOWN_WEIGHTS = ("wsel", "fpfs_w", "weight", "w")
KNOWN_SNRS = ("snr", "s2n", "mcal_s2n", "mcal_s2n_r")
ROLES = (*SHAPE_COLUMNS, *RESPONSE_COLUMNS, "flags")
"""The names that a user may map other columns onto."""
AUTO = "auto"
ELEMENTS = ((1, 1), (1, 2), (2, 1), (2, 2))
"""(i, j) of de_i/dg_j, in the order of ``RESPONSE_COLUMNS``."""


class Cut(NamedTuple):
    snr: Quantity
    min_snr: float


@dataclass(frozen=True)
class Layout:
    shapes: tuple[Quantity, Quantity]
    spin0: tuple[Quantity, ...]
    weight: Quantity | None
    flags: tuple[Quantity, ...]
    """A row is selected where all of these are 0."""
    cut: Cut | None
    thinning: tuple[Quantity, ...]
    """Two columns, or none."""
    blend: str | None
    step: str | None
    """The column that names each row's sheared image, if there is one."""
    sides: Mapping[str, tuple[str, str]]
    """For each column that is the mean of two sides, the names of those."""
    given: Mapping[str, str]
    """The user's own names for ``ROLES``."""

    @property
    def by_steps(self) -> bool:
        """Whether the response comes from the rows of sheared images, as metadetection's does."""
        return self.step is not None and not self.shapes[0].responds

    @property
    def diagonal_only(self) -> bool:
        e1 = self.shapes[0]
        _, de1_dg2 = e1.responses
        return de1_dg2 is None and not e1.sheared

    @property
    def two_sided(self) -> bool:
        return self.shapes[0].value in self.sides

    @classmethod
    def find(
        cls,
        head: Table,
        columns: Mapping[str, str] | None = None,
        weight: str | None = AUTO,
        on: Sequence[str] = (),
        min_snr: float | None = None,
    ) -> "Layout":
        """``columns`` maps ``ROLES`` to other names, and ``on`` names spin-0 columns."""
        names, columns = Names(head.colnames), dict(columns or {})
        if unknown := columns.keys() - set(ROLES):
            raise InputError(f"{min(unknown)!r} is not a role for a column; use {', '.join(ROLES)}")
        given = {role: names.require(name) for role, name in columns.items()}
        step = names.first(*metadetect.STEP_COLUMNS)
        shape_names = _shape_names(names, given, KNOWN_SHAPES + METADETECT_SHAPES * bool(step))
        shapes = _with_responses(names, shape_names, given, optional=bool(step))
        # Metadetection's columns share a prefix, such as wmom_, and none needs a response.
        prefix = None if shapes[0].responds else re.sub("(?i)[eg]_?1$", "", shapes[0].value)
        spin0 = _spin0(names, on, shapes)
        weights = _weight(names, weight, prefix is None)
        flags = _flags(names, given.get("flags"), prefix)
        cut = None if min_snr is None else _cut(names, min_snr, prefix)

        thinning: tuple[Quantity, ...] = ()
        if names.first(*THINNING_COLUMNS):
            thinning = tuple(Quantity(names.require(name)) for name in THINNING_COLUMNS)
        # In any other catalogue a column of that name may be a flag, or a fraction.
        detected = thinning or meta_value(head.meta, SOURCES_KEY) is not None
        blend = names.first(BLEND_COLUMN) if detected else None

        others = [each for each in (*spin0, weights, cut.snr if cut else None) if each]
        if sheared := [each.value for each in (*shapes, *others, *flags) if each.sheared]:
            note(
                f"the responses of {', '.join(sheared)} come from their _1p, _1m, _2p and _2m "
                f"columns, taken to be at shears of {metacal.STEP}"
            )
        sides = _sides(names, shapes, thinning, others)
        return cls(shapes, spin0, weights, flags, cut, thinning, blend, step, sides, given)


def _shape_names(names: Names, given: Mapping[str, str], usual: Sequence[str]) -> list[str]:
    """The user's, or else the first pair of known names."""
    pairs = [(names.first(each.format(1)), names.first(each.format(2))) for each in usual]
    ours, present = pairs[0], list(filter(all, pairs))
    chosen = []
    for role, known in zip(SHAPE_COLUMNS, present[0] if present else ours, strict=True):
        if not (name := given.get(role, known)):
            raise InputError(
                f"the catalogue has no column {role!r}, nor AnaCal's or metacalibration's name for "
                f"it; it has {listed(names.all)}. Name the column, as in --column {role}=NAME"
            )
        chosen.append(name)

    if given.keys().isdisjoint(SHAPE_COLUMNS):
        used = f"the shapes are {' and '.join(chosen)}"
        if others := [str(e1) for e1, _ in present[1:]]:
            note(
                f"{used}, and not {' or '.join(others)}; choose others with --column e1=NAME "
                "--column e2=NAME"
            )
        elif tuple(chosen) != ours:
            note(used)
    return chosen


def _with_responses(
    names: Names, shapes: Sequence[str], given: Mapping[str, str], optional: bool
) -> tuple[Quantity, Quantity]:
    e1, e2 = shapes
    # All four come from one family of names, since a catalogue may hold several estimators.
    families = [[names.response(shapes[i - 1], j) for i, j in ELEMENTS]]
    families += [[names.first(each.format(i, j)) for i, j in ELEMENTS] for each in KNOWN_RESPONSES]
    if not names.first(*SHAPE_COLUMNS):
        families.append([names.first(name) for name in RESPONSE_COLUMNS])
    family = zip(RESPONSE_COLUMNS, next(filter(any, families), families[0]), strict=True)
    r11, r12, r21, r22 = found = [given.get(role, name) for role, name in family]

    if not any(found) and names.sheared(e1) and names.sheared(e2):
        return Quantity(e1, sheared=names.sheared(e1)), Quantity(e2, sheared=names.sheared(e2))
    if not any(found) and optional:
        return Quantity(e1), Quantity(e2)
    for role, (i, j), name in zip(RESPONSE_COLUMNS, ELEMENTS, found, strict=True):
        if name is None and (i == j or r12 or r21):
            raise InputError(
                f"the catalogue has no column {role!r} or 'R{i}{j}' for the response of "
                f"{shapes[i - 1]}; name it, as in --column {role}=NAME"
            )
    return Quantity(e1, (r11, r12)), Quantity(e2, (r21, r22))


def _spin0(names: Names, on: Sequence[str], shapes: Sequence[Quantity]) -> tuple[Quantity, ...]:
    spin0 = tuple(map(names.spin0, on))
    taken = [shape.value for shape in shapes]
    for quantity in spin0:
        if quantity.value in taken:
            raise InputError(f"{quantity.value} is a shape, or is named twice; leave it out")
        taken.append(quantity.value)
    return spin0


def _weight(names: Names, name: str | None, needs_response: bool) -> Quantity | None:
    if name == AUTO and (name := names.first(*KNOWN_WEIGHTS)):
        note(f"rows are weighted by the column {name}; a weight of none leaves it out")
    weight = names.spin0(name) if name else None
    if weight and needs_response and not weight.responds:
        note(
            f"the weight {weight.value} has no d{weight.value}_dg1 and _dg2, so it is taken "
            "as independent of shear; if it was made from the image, the shear is biased"
        )
    return weight


def _flags(names: Names, given: str | None, prefix: str | None) -> tuple[Quantity, ...]:
    selection = None if given else names.first(SELECTION_FLAGS)
    if selection and prefix is None and not names.sheared(selection):
        note(
            f"rows are selected by {selection}, which has no _1p, _1m, _2p and _2m columns; "
            "without the response of that cut, the shear is biased"
        )
    of_fitter = () if given or prefix is None else (f"{prefix}flags", "mdet_flags")
    found = (given or names.first(*KNOWN_FLAGS), selection, *map(names.first, of_fitter))
    return tuple(
        Quantity(name, sheared=names.sheared(name)) for name in dict.fromkeys(found) if name
    )


def _cut(names: Names, min_snr: float, prefix: str | None) -> Cut:
    snr = names.spin0(names.first(*([f"{prefix}s2n"] if prefix else []), *KNOWN_SNRS) or "snr")
    if prefix is None and not snr.responds:
        raise InputError(
            f"{snr.value} has no d{snr.value}_dg1 and _dg2, without which a cut on it biases the "
            "shear; add them, or make no cut"
        )
    return Cut(snr, check_range("min_snr", min_snr, 0, above=True))


def _sides(
    names: Names,
    shapes: Sequence[Quantity],
    thinning: Sequence[Quantity],
    others: Sequence[Quantity],
) -> dict[str, tuple[str, str]]:
    if not names.sides(shapes):
        return {}
    sides = names.sides([*shapes, *thinning])
    for quantity in others:
        sides |= names.sides([quantity])
        if quantity.responds and quantity.value not in sides:
            note_one_side(quantity.value)
    return sides


def note_one_side(name: str) -> None:
    note(
        f"the shapes have two sides and {name} has one; if it was made from the mean of two sides, "
        "the shear is biased, so make it on each, as NAME_plus and NAME_minus"
    )
