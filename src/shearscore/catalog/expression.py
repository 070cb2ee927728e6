"""An expression of a catalogue's columns, such as ``size > 0.05 and flux_r / flux_i < 0.8``.

Python's parser makes the tree, and nothing is run as code: each kind of node that is allowed is
turned into one of ``operations``, and any other is refused.
"""

import ast
import itertools
import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.catalog import operations
from shearscore.catalog.operations import Cells
from shearscore.errors import InputError

MAX_LENGTH, MAX_DEPTH = 4000, 100
QUOTED = re.compile(r"""('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")|`([^`]+)`|(#)""")
"""Text, which stays as it is; a column's name between backticks; or the start of a comment."""
ODD_NAME = "put a name that is not one plain word between backticks"

Node = Callable[[Table], Cells]


class Expression:
    """A function of a table, with NaN where a value that it needs is missing.

    Args:
        condition: Whether it must be true or false. If not, it must be a number.
        functions: The user's own functions of the table, whose names stand as columns do.
    """

    def __init__(
        self,
        text: str,
        *,
        condition: bool,
        functions: Mapping[str, Callable[[Table], Any]] | None = None,
    ) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(
                f"the expression has {len(text)} characters, and the limit is {MAX_LENGTH}; "
                "shorten it, or use select= in Python"
            )
        self.text, self._condition = text, condition
        self.columns: list[str] = []
        self._functions = functions or {}
        self.calls_functions = False
        """If so, it may read any column."""
        self._quoted: dict[str, str] = {}
        try:
            self._root = self._compile(self._parse(), 0)
            if not self.columns:
                raise InputError("it names no column; write it as size > 0.05")
        except InputError as error:
            raise self._error(error) from None

    def __call__(self, table: Table) -> NDArray:
        try:
            with np.errstate(all="ignore"):
                cells = self._root(table)
                cells = operations.truth(cells) if self._condition else operations.number(cells)
        except InputError as error:
            raise self._error(error) from None
        return np.where(cells.missing, np.nan, cells.values)

    def _error(self, cause: InputError) -> InputError:
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        return InputError(f"the expression {shown!r} cannot be used: {cause}")

    def _parse(self) -> ast.expr:
        prefix = "column_"
        while prefix in self.text:
            prefix += "_"

        def plain(match: re.Match[str]) -> str:
            text, name, comment = match.groups()
            if comment:
                raise InputError(f"# would hide what follows it; {ODD_NAME}")
            if text:
                return text
            self._quoted[alias := f"{prefix}{len(self._quoted)}_"] = name
            return f" {alias} "

        source = re.sub(r"[\r\n]", " ", QUOTED.sub(plain, self.text)).strip()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Python's advice on code
                return ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            raise InputError("it is nested too deeply; simplify it") from None
        except (SyntaxError, ValueError) as error:
            raise InputError(
                f"{getattr(error, 'msg', error)}; compare with ==, join conditions with and, or "
                f"and not, and {ODD_NAME}"
            ) from None

    def _compile(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise InputError(f"it is nested over {MAX_DEPTH} deep; simplify it")

        def apply(operation: Callable[..., Cells], *operands: ast.expr) -> Node:
            parts = [self._compile(each, depth + 1) for each in operands]
            return lambda table: operation(*(part(table) for part in parts))

        match node:
            case ast.Constant(bool() | int() | float() | str() as value):
                cells = operations.constant(value)
                return lambda _: cells
            case ast.Name(name):
                return self._column(name, None)
            case ast.Subscript(ast.Name(name), ast.Constant(int() as index)):
                return self._column(name, int(index))
            case ast.UnaryOp(operator, operand):
                return apply(operations.UNARY[type(operator)], operand)
            case ast.BinOp(left, operator, right) if type(operator) in operations.BINARY:
                return apply(operations.BINARY[type(operator)], left, right)
            case ast.BoolOp(operator, operands):
                join = operations.both if isinstance(operator, ast.And) else operations.either
                return apply(lambda *each: reduce(join, each), *operands)
            case ast.Compare(left, [ast.In() | ast.NotIn() as operator], [choices]):
                if isinstance(choices, ast.Tuple | ast.List | ast.Set) and choices.elts:
                    inside = apply(operations.among, left, *choices.elts)
                    if isinstance(operator, ast.In):
                        return inside
                    return lambda table: operations.opposite(inside(table))
            case ast.Compare(left, operators, others):
                if all(type(each) in operations.COMPARISONS for each in operators):
                    _check_brackets(others[:-1])
                    return apply(partial(_chain, operators), left, *others)
            case ast.Call(ast.Name(name), arguments, []):
                return apply(
                    operations.function(self._quoted.get(name, name), len(arguments)), *arguments
                )
        raise InputError(
            f"{self._part(node)} is not allowed; use columns, numbers, quoted text, + - * / // % **"
            f", comparisons, and, or, not, in and functions such as log10, and {ODD_NAME}"
        )

    def _column(self, name: str, index: int | None) -> Node:
        self.columns.append(name := self._quoted.get(name, name))
        if function := self._functions.get(name):
            self.calls_functions = True
            return lambda table: operations.column(name, function(table), index)
        return lambda table: operations.column(name, table[name], index)

    def _part(self, node: ast.expr) -> str:
        try:
            part = ast.unparse(node)
        except (RecursionError, ValueError):
            return "a part of it"
        for alias, name in self._quoted.items():
            part = part.replace(alias, f"`{name}`")
        return repr(part[:60])


def _chain(operators: list[ast.cmpop], *operands: Cells) -> Cells:
    """a < b < c is a < b and b < c."""
    pairs = zip(operators, itertools.pairwise(operands), strict=True)
    return reduce(operations.both, (operations.compare(type(each), *pair) for each, pair in pairs))


def _check_brackets(middles: list[ast.expr]) -> None:
    """a > 1 & b < 2 would be read as a > (1 & b) < 2."""
    for node in middles:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            raise InputError("& and | bind more tightly than a comparison; write and or or instead")
