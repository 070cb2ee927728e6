"""What an expression may do to columns.

Arithmetic is in float64, so no number can grow without bound. Whole numbers stay whole in a
comparison and under %, //, & and |, since a float would round a long id or a field of flags.
"""

import ast
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from shearscore.errors import InputError


class Cells(NamedTuple):
    """Truth values, numbers or text: one for each row, or one for all."""

    values: NDArray
    missing: Any  # where the value is unknown. What depends on such a value is unknown too

    @property
    def kind(self) -> str:
        return self.values.dtype.kind


def constant(value: bool | int | float | str) -> Cells:
    if isinstance(value, int) and value >= 2**64:
        raise InputError("a whole number in it is over 64 bits long; write it as 1e20 is written")
    return Cells(np.asarray(value.strip() if isinstance(value, str) else value), False)


def column(name: str, cells: Any, index: int | None) -> Cells:
    if not isinstance(cells, np.ndarray) or cells.dtype.kind not in "biufUSO":
        raise InputError(f"the column {name} holds neither real numbers nor text; name another")
    width = int(np.prod(cells.shape[1:]))
    if (width > 1 if index is None else index >= width) or not width:
        raise InputError(
            f"the column {name} has {width} values in each row; choose one, from {name}[0] to "
            f"{name}[{width - 1}]"
        )
    values, missing = (
        each.reshape(len(cells), width)[:, index or 0]
        for each in (np.asarray(cells), np.ma.getmaskarray(cells))
    )
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    if values.dtype.kind in "UO":
        return Cells(np.char.strip(values.astype("U")), missing)
    return Cells(values, missing | np.isnan(values))


def number(cells: Cells) -> Cells:
    """Text becomes numbers if it spells them, as true and false do in a CSV file."""
    if cells.kind != "U":
        return cells
    words = np.where(cells.missing, "nan", np.char.lower(cells.values))
    words = np.where(words == "true", "1", np.where(words == "false", "0", words))
    try:
        return _result(words.astype(np.float64), cells)
    except ValueError as error:
        raise InputError(
            f"it uses text as a number ({error}); compare text with ==, != or in to quoted text"
        ) from None


def truth(cells: Cells) -> Cells:
    values, missing = number(cells)
    if values.dtype.kind == "f" and not (missing | (values == 0) | (values == 1)).all():
        raise InputError("it uses a number as true or false; compare it, as in size > 0.05")
    return Cells(values != 0, missing)


def opposite(cells: Cells) -> Cells:
    values, missing = truth(cells)
    return Cells(~values, missing)


def both(first: Cells, second: Cells) -> Cells:
    """False if either is known to be false, even if the other is missing."""
    first, second = truth(first), truth(second)
    false = (~first.values & np.logical_not(first.missing)) | (
        ~second.values & np.logical_not(second.missing)
    )
    return Cells(np.asarray(~false), (first.missing | second.missing) & ~false)


def either(first: Cells, second: Cells) -> Cells:
    return opposite(both(opposite(first), opposite(second)))


def compare(operator: type[ast.cmpop], first: Cells, second: Cells) -> Cells:
    if first.kind == second.kind == "U" and operator in (ast.Eq, ast.NotEq):
        return _result((first.values == second.values) == (operator is ast.Eq), first, second)
    first, second = number(first), number(second)
    # A column of float32 holds 0.1 as its own nearest value, which a written 0.1 must equal.
    values = [each.values if each.values.ndim else each.values.item() for each in (first, second)]
    return _result(COMPARISONS[operator](*values), first, second)


def among(cells: Cells, *choices: Cells) -> Cells:
    return reduce(either, (compare(ast.Eq, cells, each) for each in choices))


def function(name: str, arguments: int) -> Callable[..., Cells]:
    if name not in FUNCTIONS:
        raise InputError(f"{name} is not a known function; use {', '.join(FUNCTIONS)}")
    if arguments != (wanted := FUNCTIONS[name].nin):
        raise InputError(f"{name} is given {arguments} arguments; give it {wanted}")
    if name in ("isnan", "isfinite"):
        return partial(_test, FUNCTIONS[name])
    return partial(_in_floats, FUNCTIONS[name])


def _test(test: np.ufunc, cells: Cells) -> Cells:
    """The one way to select rows by a missing value."""
    values, missing = number(cells)
    return Cells(np.asarray(test(np.where(missing, np.nan, values))), False)


def _in_floats(operation: np.ufunc, *operands: Cells) -> Cells:
    operands = tuple(map(number, operands))
    return _result(operation(*(each.values.astype(np.float64) for each in operands)), *operands)


def _negative(cells: Cells) -> Cells:
    if cells.kind == "i":
        return Cells(np.asarray(-cells.values.astype(np.int64)), cells.missing)
    return _in_floats(np.negative, cells)


def _divided(operation: np.ufunc, first: Cells, second: Cells) -> Cells:
    if not {first.kind, second.kind} <= {*"iu"}:
        return _in_floats(operation, first, second)
    unsigned = (first.values >= 0).all() and (second.values >= 0).all()
    top, bottom = (each.values.astype("u8" if unsigned else "i8") for each in (first, second))
    return _result(operation(top, bottom), first, second, Cells(bottom, bottom == 0))


def _bitwise(
    on_bits: np.ufunc, on_truths: Callable[[Cells, Cells], Cells], first: Cells, second: Cells
) -> Cells:
    if not {first.kind, second.kind} <= {*"iu"}:
        return on_truths(first, second)
    return _result(on_bits(first.values.astype("u8"), second.values.astype("u8")), first, second)


def _result(values: Any, *operands: Cells) -> Cells:
    missing = reduce(np.logical_or, (each.missing for each in operands), np.isnan(values))
    return Cells(np.asarray(values), missing)


UNARY: dict[type[ast.unaryop], Callable[[Cells], Cells]] = {
    ast.Not: opposite,
    ast.Invert: opposite,
    ast.UAdd: number,
    ast.USub: _negative,
}
BINARY: dict[type[ast.operator], Callable[[Cells, Cells], Cells]] = {
    ast.Add: partial(_in_floats, np.add),
    ast.Sub: partial(_in_floats, np.subtract),
    ast.Mult: partial(_in_floats, np.multiply),
    ast.Div: partial(_in_floats, np.divide),
    ast.Pow: partial(_in_floats, np.power),
    ast.Mod: partial(_divided, np.remainder),
    ast.FloorDiv: partial(_divided, np.floor_divide),
    ast.BitAnd: partial(_bitwise, np.bitwise_and, both),
    ast.BitOr: partial(_bitwise, np.bitwise_or, either),
}
COMPARISONS: dict[type[ast.cmpop], np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, {"min": "minimum", "max": "maximum"}.get(name, name))
    for name in (
        *("min", "max", "abs", "sqrt", "exp", "log", "log10", "hypot", "floor"),
        *("sin", "cos", "arctan2", "radians", "isnan", "isfinite"),
    )
}
