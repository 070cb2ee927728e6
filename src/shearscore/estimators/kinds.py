"""From the ``kind`` in an estimator's file to its network's class.

A file holds only that name, which is never imported. The class is one that has been imported
already, one in a module that the user names, or one that an installed package offers.
"""

import os
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any

from shearscore.errors import InputError

ENTRY_POINTS = "shearscore.networks"
"""The group in which a package offers its networks, each under its kind."""
MODULES_VARIABLE = "SHEARSCORE_NETWORKS"
"""The names of modules to import, with commas between them."""

_CLASSES: dict[str, type] = {}


class UnknownKind(InputError):
    """No class for a kind of network can be found."""


def register(kind: str, network: type) -> None:
    """A class may be defined again, as in a notebook. Another would change what files mean."""
    if _full_name(_CLASSES.get(kind, network)) != _full_name(network):
        raise InputError(
            f"{_full_name(network)} has the kind {kind!r}, which is that of "
            f"{_full_name(_CLASSES[kind])}; give it another"
        )
    _CLASSES[kind] = network


def check_registered(network: Any) -> None:
    """A subclass that only inherits its kind would be loaded as its parent."""
    if "kind" not in vars(type(network)):
        raise InputError(
            f"{_full_name(type(network))} has no kind of its own, by which a file could name it; "
            'write kind = "a name" in the class'
        )


def find(kind: str) -> Any:
    if kind not in _CLASSES:
        _import_named_modules()
    if kind not in _CLASSES:
        _load_entry_points(kind)
    if kind not in _CLASSES:
        raise UnknownKind(
            f"its network is of the kind {kind!r}, which is not known; install the package that "
            f"has it, import its module first, or name that module in {MODULES_VARIABLE}. If it is "
            "one of shearscore's own, upgrade"
        )
    return _CLASSES[kind]


def _import_named_modules() -> None:
    for name in os.environ.get(MODULES_VARIABLE, "").replace(",", " ").split():
        try:
            import_module(name)
        except (ImportError, TypeError) as error:
            raise UnknownKind(
                f"{MODULES_VARIABLE} names {name!r}, which cannot be imported ({error}); give a "
                "module's name without .py, and put its folder on PYTHONPATH"
            ) from error


def _load_entry_points(kind: str) -> None:
    for entry in entry_points(group=ENTRY_POINTS, name=kind):
        try:
            entry.load()
        except (ImportError, AttributeError) as error:
            raise UnknownKind(
                f"a package offers the network {kind!r} as {entry.value}, which cannot be loaded "
                f"({error}); install that package again"
            ) from error


def _full_name(network: type) -> str:
    return f"{network.__module__}.{network.__qualname__}"
