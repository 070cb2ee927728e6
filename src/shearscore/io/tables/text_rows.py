"""Tell a text table's rows from the lines of units and the rules that lie above them."""

import re
from collections.abc import Sequence
from functools import lru_cache

from astropy import units

from shearscore.catalog.angles import SEXAGESIMAL, angular_unit

NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "--", "-")
FAILED_FORMULA = r"#[^\s,;#]{2,12}[!?]|#N/?[ADV]\b|Err:\d{3}"
"""What a spreadsheet writes in place of a number, in any language: #DIV/0!, #NAME?, #WERT!."""
NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.I)
RULE = re.compile(r":?[-=]{3,}:?")
NO_UNIT = ("1", "none", "unitless", "dimensionless")
UNIT_WORDS = ("pixels", "px", "counts", "adu")


def is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not re.match(FAILED_FORMULA, line.lstrip())


def is_missing(cell: str) -> bool:
    return cell in MISSING or bool(re.fullmatch(FAILED_FORMULA, cell))


def bare_unit(cell: str) -> str:
    """Without its brackets. Empty for a pure number."""
    unit = cell.strip("[]() ")
    return "" if unit in MISSING or unit.lower() in NO_UNIT or RULE.fullmatch(unit) else unit


@lru_cache(4096)
def is_unit(cell: str) -> bool:
    if not (unit := bare_unit(cell)) or unit.lower() in UNIT_WORDS:
        return True
    if NUMBER.fullmatch(unit) or re.fullmatch(r"[A-Za-z]{1,2}\d*", unit):
        return False  # g1 and R11 would pass for powers of the gram and the rayleigh
    parsed = units.Unit(unit, parse_strict="silent")
    return angular_unit(unit) is not None or not isinstance(parsed, units.UnrecognizedUnit)


def holds_units(row: Sequence[str]) -> bool:
    """Whether most cells are units, and no number is there but 1."""
    filled = [cell for cell in row if cell]
    if any(NUMBER.fullmatch(cell) and cell != "1" for cell in filled):
        return False
    is_word = any(not NUMBER.fullmatch(cell) and not is_missing(cell) for cell in filled)
    return is_word and 2 * sum(map(is_unit, filled)) > len(filled)


def is_numeric(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or (SEXAGESIMAL.search(cell) and re.match(r"[-+]?\d", cell)))


def has_words_over_numbers(row: Sequence[str], below: Sequence[str]) -> bool:
    """Whether ``row`` cannot be a row like ``below``."""
    return any(
        is_numeric(under)
        and not (is_numeric(cell) or is_missing(cell) or NOT_FINITE.fullmatch(cell))
        for cell, under in zip(row, below, strict=True)
    )
