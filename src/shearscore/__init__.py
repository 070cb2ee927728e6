"""Learned, analytically calibrated weak-lensing shear estimators.

The names in ``__all__`` and the modules ``shearscore.theory`` and ``shearscore.networks`` are the
public interface. Other submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from shearscore.evaluate.validation import validate
    from shearscore.infer.export import export
    from shearscore.infer.redshifts import redshift_distribution
    from shearscore.infer.reweight import reweight
    from shearscore.infer.shear import mean_shear
    from shearscore.io.images.observation import read_observation
    from shearscore.io.tables.files import read_catalog
    from shearscore.measure.loading import load
    from shearscore.observations.inspection import fit_psf
    from shearscore.observations.observation import Observation

__all__ = [
    "Observation",
    "export",
    "fit_psf",
    "load",
    "mean_shear",
    "read_catalog",
    "read_observation",
    "redshift_distribution",
    "reweight",
    "validate",
]

_HOMES = {
    "Observation": "shearscore.observations.observation",
    "export": "shearscore.infer.export",
    "fit_psf": "shearscore.observations.inspection",
    "load": "shearscore.measure.loading",
    "mean_shear": "shearscore.infer.shear",
    "read_catalog": "shearscore.io.tables.files",
    "read_observation": "shearscore.io.images.observation",
    "redshift_distribution": "shearscore.infer.redshifts",
    "reweight": "shearscore.infer.reweight",
    "validate": "shearscore.evaluate.validation",
}


def __getattr__(name: str) -> Any:
    # Importing torch takes over a second, which `shearscore --help` should not pay.
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name == "__version__":
        return import_module("importlib.metadata").version("shearscore")
    raise AttributeError(f"module 'shearscore' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__, "__version__"])
