"""The error raised for bad input, the warning for doubtful input, and a shared range check."""

import math
import warnings
from collections.abc import Sequence
from numbers import Real


class InputError(ValueError):
    """A bad argument, setting or file. The message names the value, the cause and the remedy."""


class InputWarning(UserWarning):
    """Something was assumed about the input, or left out of it. Commands print it as a note."""


def note(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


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
