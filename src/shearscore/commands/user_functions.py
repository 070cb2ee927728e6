"""The functions that ``--function`` names in the user's own Python files."""

import runpy
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from shearscore.catalog.selector import Function
from shearscore.errors import InputError


def load_functions(texts: Sequence[str]) -> dict[str, Function]:
    """By name, from texts of the form FILE.py:NAME. Each file is run once."""
    functions, run = dict[str, Function](), dict[Path, dict[str, Any]]()
    for text in texts:
        file, _, name = text.rpartition(":")
        if not (name.isidentifier() and (path := Path(file).expanduser()).is_file()):
            raise InputError(
                f"--function is {text!r}; give a Python file that exists and a function in it, as "
                "in photoz.py:redshift"
            )
        if path not in run:
            sys.path.append(str(path.absolute().parent))  # so that it can import its neighbours
            run[path] = runpy.run_path(str(path))
        if not callable(function := run[path].get(name)):
            raise InputError(f"{path} defines no function {name}; check its name")
        functions[name] = partial(_one_for_each_row, name, function)
    return functions


def _one_for_each_row(name: str, function: Function, table: Table) -> Any:
    if (values := np.asanyarray(function(table))).shape[:1] != (len(table),):
        raise InputError(
            f"{name} returns the shape {values.shape} for {len(table)} rows; return one for each"
        )
    return values
