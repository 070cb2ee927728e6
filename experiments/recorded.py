"""The figures that the studies recorded in results/."""

import json
from pathlib import Path
from typing import Any

import provenance

from shearscore.evaluate.verdict import Result as Result
from shearscore.evaluate.verdict import figure_of as figure_of

FOLDER = Path(__file__).parent / "results"
Figure = tuple[float, float]
"""A value and its standard error."""


def read(study: str, folder: Path = FOLDER) -> dict[str, Any]:
    entries = json.loads((folder / f"{study}.json").read_text(encoding="utf-8"))
    return {key: value for key, value in entries.items() if key != provenance.KEY}


def conditions(study: str) -> dict[str, dict[str, Result]]:
    """The study's results by condition and estimator, without its other entries."""

    def is_result(entry: object) -> bool:
        return isinstance(entry, dict) and any(key.endswith("_err") for key in entry)

    return {
        condition: results
        for condition, results in read(study).items()
        if isinstance(results, dict) and all(map(is_result, results.values()))
    }
