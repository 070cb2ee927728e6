"""The search space: config keys, each with its choices or its range."""

import json
from typing import Any, Self

from optuna.trial import Trial
from pydantic import StrictInt, model_validator

from shearscore.errors import InputError
from shearscore.training.config import Section, parse

FORMS = "{choices: [a, b]} or {low: a, high: b, log: false}"


class Dimension(Section):
    choices: list[Any] | None = None
    low: StrictInt | float | None = None
    high: StrictInt | float | None = None
    log: bool = False

    @model_validator(mode="after")
    def _is_one_form(self) -> Self:
        # Hydra merges an override into what is there, so choices may arrive beside a range.
        if self.choices is not None:
            if not self.choices or any(isinstance(each, list | dict) for each in self.choices):
                raise InputError(f"choices is {self.choices}; give one or more plain values")
        elif self.low is None or self.high is None:
            raise InputError(f"give {FORMS}")
        elif self.low > self.high or (self.log and self.low <= 0):
            raise InputError(
                f"the range is {self.low} to {self.high}; give low <= high, and low > 0 with log"
            )
        return self

    @property
    def extremes(self) -> list[Any]:
        return self.choices or [self.low, self.high]

    def suggest(self, trial: Trial, key: str) -> None:
        """Have the study's sampler choose this trial's value, unless it has one already."""
        if self.choices:
            trial.suggest_categorical(key, self.choices)
            return
        low, high = self.extremes
        whole = isinstance(low, int) and isinstance(high, int)
        (trial.suggest_int if whole else trial.suggest_float)(key, low, high, log=self.log)


def read_space(tree: dict[str, Any], prefix: str = "") -> dict[str, Dimension]:
    """Dimensions by dotted config key, from a tree laid out as the config is. Null drops one."""
    space: dict[str, Dimension] = {}
    for name, node in tree.items():
        key = prefix + name
        if isinstance(node, dict) and not node.keys() & Dimension.model_fields.keys():
            space |= read_space(node, f"{key}.")
        elif isinstance(node, dict):
            try:
                space[key] = parse(Dimension, node)
            except InputError as error:
                raise InputError(f"sweep.space.{key}: {error}") from None
        elif node is not None:
            raise InputError(f"sweep.space.{key} is {node!r}; give {FORMS}, or null")
    return space


def as_overrides(point: dict[str, Any]) -> list[str]:
    return [f"{key}={json.dumps(value)}" for key, value in point.items()]
