"""How Numba compiles our loops, and keeps them for the next process."""

import hashlib
import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered. NaN and infinity keep their meaning, since flags rely on them.
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"arcp", "contract", "nsz", "reassoc"},
    "no_cfunc_wrapper": True,
}
SOURCES = ("calibrate", "compiled", "detect", "estimators", "noise")
"""The packages whose functions and constants are compiled in."""
any_int = cast(Callable[[int], int], np.intp)
"""Numba would compile a helper anew for each literal integer that it is given."""


def enabled() -> bool:
    """With NUMBA_DISABLE_JIT=1, the torch kernels measure."""
    return not vars(numba.config)["DISABLE_JIT"]


def helper(function: Function) -> Function:
    """For a function that only compiled code calls."""
    options: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True}
    return cast(Function, numba.njit(function, **options))


def kernel(function: Function) -> Function:
    """For a function that Python calls.

    Numba keeps it beside its source, or else in the user's cache folder. It would not notice a
    change in another file, so the name under which it is kept holds a digest of them all.
    """
    if not enabled():
        return function
    function.__qualname__ += f"_{_digest()}"
    compiled = numba.njit(function, nogil=True, **OPTIONS)
    with suppress(RuntimeError):  # nowhere is writable, so each process compiles for itself
        vars(compiled)["_cache"] = _OptionalCache(function)
    return cast(Function, compiled)


class _OptionalCache(FunctionCache):
    """Numba's own raises if the disk is full, or if a file is another user's or is cut short.
    Here that costs only the time to compile."""

    FAULTS = (OSError, EOFError, pickle.UnpicklingError)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(*self.FAULTS):
            if (kept := super().load_overload(sig, target_context)) is not None:
                return kept
        _explain_the_wait()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(*self.FAULTS):
            super().save_overload(sig, data)


@cache
def _explain_the_wait() -> None:
    """Once in a process. It says nothing of the input, and so is no note."""
    logging.getLogger(__name__).warning(
        "compiling the loops for this machine, which takes up to a minute; later runs reuse them"
    )


@cache
def _digest() -> str:
    root = Path(__file__).parents[1]
    paths = sorted(path for package in SOURCES for path in (root / package).glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]
