"""Learned, analytically calibrated weak-lensing shear estimators.

The names in ``__all__`` are the public interface. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from shearscore.estimators.storage import load
    from shearscore.infer.shear import mean_shear

__all__ = ["load", "mean_shear"]

_HOMES = {"load": "shearscore.estimators.storage", "mean_shear": "shearscore.infer.shear"}


def __getattr__(name: str) -> Any:
    # Importing torch takes over a second, which `shearscore --help` should not pay.
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'shearscore' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
