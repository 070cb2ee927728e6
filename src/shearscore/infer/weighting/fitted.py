"""Fit a weighting by any method, and keep it in a file."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np

from shearscore import files
from shearscore.catalog.rows import Rows
from shearscore.errors import InputError, check_range
from shearscore.infer.weighting import basis, hierarchy
from shearscore.infer.weighting.weight import Weight

FORMAT = 1
KIND = "shearscore weighting"
HIERARCHY = ("iv", "jacobian", "flux", "full")
METHODS = (*HIERARCHY, "basis", "rdsm")
MAX_COLUMNS = 6
"""The basis grows as the square of this."""


@dataclass(frozen=True)
class Method:
    """An option that is None, or False, has its default."""

    name: str
    variance: hierarchy.Variance | None = None
    as_printed: bool = False
    max_bias: float | None = None
    sigma: float | None = None

    def __post_init__(self) -> None:
        if self.name not in METHODS:
            raise InputError(f"method is {self.name!r}; choose one of {', '.join(METHODS)}")
        users = {
            "variance": HIERARCHY,
            "as_printed": HIERARCHY,
            "max_bias": ("basis",),
            "sigma": ("rdsm",),
        }
        for option, names in users.items():
            given = getattr(self, option)
            if given is not None and given is not False and self.name not in names:
                raise InputError(
                    f"{option} has no effect on {self.name}; drop it, or use {', '.join(names)}"
                )
        if self.variance not in (None, *get_args(hierarchy.Variance)):
            raise InputError(f"variance is {self.variance!r}; choose spline or power")
        if self.max_bias not in (None, math.inf):
            check_range("max_bias", self.max_bias, 0, 1)
        if self.sigma is not None:
            check_range("sigma", self.sigma, 0.05, 5)

    def check_columns(self, count: int) -> None:
        if self.name in HIERARCHY and count != 1:
            raise InputError(
                f"{self.name} weights by one column, and {count} are given; name one with --on, or "
                "use the method basis"
            )
        if count > MAX_COLUMNS:
            raise InputError(f"{count} columns are given to weight by; give at most {MAX_COLUMNS}")

    def fit(self, rows: Rows, seed: int) -> Weight:
        if self.name == "basis":
            return basis.fit(rows, basis.MAX_BIAS if self.max_bias is None else self.max_bias)
        if self.name == "rdsm":
            from shearscore.infer.weighting import rdsm  # only this method needs torch

            return rdsm.fit(rows, self.sigma or 0.5, seed)
        return hierarchy.fit(rows, self.name, self.variance or "spline", self.as_printed)


@dataclass(frozen=True)
class Weighting:
    method: str
    on: list[str]  # the spin-0 columns
    responds: list[bool]  # whether each had a response in the fit
    weight: Weight
    gain: float  # the factor that keeps the mean response what it was
    medians: list[float]  # of |e|^2 and each column, to tell a catalogue in other units

    def apply(self, rows: Rows) -> Rows:
        new = self.weight.apply(rows)
        return new._replace(
            shape=self.gain * new.shape, shape_response=self.gain * new.shape_response
        )

    def save(self, path: Path) -> None:
        weight = {"kind": self.weight.kind, **self.weight.state()}
        document = {"kind": KIND, "format": FORMAT, **vars(self), "weight": weight}
        files.write_text(path, json.dumps(document) + "\n")

    @classmethod
    def load(cls, path: Path) -> "Weighting":
        try:
            document = json.loads(path.read_bytes())
        except OSError as error:
            raise InputError(f"cannot read the weighting {path}: {error.strerror}") from error
        except ValueError:
            document = None
        if not isinstance(document, dict) or document.pop("kind", None) != KIND:
            raise InputError(f"{path} is not a weighting, or is cut short; give a file from --save")
        files.check_format(path, document.pop("format", None), FORMAT)
        try:
            document["weight"] = _build(document["weight"])
            weighting = cls(**document)
            weight, _ = weighting.weight(np.array([weighting.medians], float))
            check_range("its weight", weighting.gain * weight.item())
        except (KeyError, TypeError, ValueError, IndexError, RuntimeError) as error:
            raise InputError(f"{path} is damaged ({error!r}); fit and save it again") from error
        return weighting


def _build(state: dict[str, Any]) -> Weight:
    if state["kind"] == "rdsm":
        from shearscore.infer.weighting import rdsm  # noqa: F401  (it defines that kind)
    return {kind.kind: kind for kind in Weight.__subclasses__()}[state["kind"]].from_state(state)
