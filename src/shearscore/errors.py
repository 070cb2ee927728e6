"""The error for bad input, the warnings for notes and for doubts, and a shared range check."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real


class InputError(ValueError):
    """A bad argument, setting or file. The message names the value, the cause and the remedy."""


class InputWarning(UserWarning):
    """Something was assumed about the input, or left out of it. Commands print it as a note."""


class DoubtWarning(InputWarning):
    """There is evidence, well beyond chance, of a bias over the requirement or of a wrong error
    bar. The message says how much, why, and what to do. Commands print it as a doubt."""


_RECORDS = ContextVar[tuple[list[str], ...]]("the lists that gather doubts", default=())


def note(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def doubt(*messages: str) -> None:
    for message in messages:
        for record in _RECORDS.get():
            if message not in record:
                record.append(message)
        warnings.warn(message, DoubtWarning, stacklevel=2)


@contextmanager
def recorded_doubts(record: list[str]) -> Iterator[list[str]]:
    """Add to ``record`` each doubt that this thread raises, whatever the filters on warnings."""
    token = _RECORDS.set((*_RECORDS.get(), record))
    try:
        yield record
    finally:
        _RECORDS.reset(token)


@contextmanager
def unremarked() -> Iterator[None]:
    """For work whose notes and doubts are not about the user's result."""
    token = _RECORDS.set(())
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            yield
    finally:
        _RECORDS.reset(token)


def check_range(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """Return ``value`` if it is a finite number in [low, high], or in (low, high] if ``above``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and low <= number <= high and not (above and number == low):
            return number
    bounds = []
    if low > -math.inf:
        bounds.append(f" above {low:g}" if above else f" of at least {low:g}")
    if high < math.inf:
        bounds.append(f" no greater than {high:g}")
    raise InputError(f"{name} is {value!r}; give a finite number{' and'.join(bounds)}")


def check_interval(name: str, ends: tuple[float, float], high: float = math.inf) -> None:
    """Both ``ends`` must be positive, at most ``high``, and in order."""
    first, second = (check_range(name, end, 0, high, above=True) for end in ends)
    if first > second:
        raise InputError(f"{name} is [{first:g}, {second:g}]; give the lower end first")


def listed(names: Sequence[str], most: int = 12) -> str:
    shown = ", ".join(map(repr, names[:most])) or "no columns"
    return shown + (f" and {len(names) - most} more" if names[most:] else "")
