"""The figures that the studies recorded in results/."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

Result = Mapping[str, float]
"""One estimator's figures in one condition. The error of `key` is `key_err`."""
Figure = tuple[float, float]
"""A value and its standard error."""


def read(study: str) -> dict[str, Any]:
    path = Path(__file__).parent / "results" / f"{study}.json"
    return json.loads(path.read_text(encoding="utf-8"))


def conditions(study: str) -> dict[str, dict[str, Result]]:
    """The study's results by condition and estimator, without its other entries."""

    def is_result(entry: object) -> bool:
        return isinstance(entry, dict) and any(key.endswith("_err") for key in entry)

    return {
        condition: results
        for condition, results in read(study).items()
        if isinstance(results, dict) and all(map(is_result, results.values()))
    }


def figure_of(result: Result, key: str) -> Figure:
    """NaN if it was not measured. A bias that is recorded by component is the mean of the two.
    So is its error, since both components come from the same galaxies."""
    by_component = key in ("m", "m_nonlinear") and key not in result
    keys = [key[0] + i + key[1:] for i in "12"] if by_component else [key]
    value, error = (
        sum(result.get(each + end, float("nan")) for each in keys) / len(keys)
        for end in ("", "_err")
    )
    return value, error
