"""Recorded figures as the docs show them: their digits, their verdicts and their tables."""

import math
from collections.abc import Iterable, Mapping, Sequence

from recorded import Figure, Result, figure_of

from shearscore.evaluate import verdict as rule

UNIT = 1e-3
"""Of every m and c in the docs."""
USELESS_ERROR = 1e-2
UNKNOWN = "unknown"
HEADINGS = {
    "n_galaxies": "pairs",
    "shape_noise": "shape noise",
    "n_eff_gain": "gain",
    "response_scatter": "response scatter",
    "m_exact": "exact m",
    "m_nonlinear": "non-linear m",
}
"""Other figures go by their keys."""
DECIMALS = {"shape_noise": 4, "n_eff": 1, "n_eff_gain": 2, "ratio": 2, "response_scatter": 2}


def plus_minus(figure: Figure, decimals: int) -> str:
    """An error is never rounded down to nothing."""
    value, error = figure
    return f"{value:z.{decimals}f} ± {max(error, 10**-decimals):.{decimals}f}"


def says_something(figure: Figure) -> bool:
    """Whether a bias is known to 1%, or else lies five errors from zero."""
    value, error = figure
    return error <= USELESS_ERROR or abs(value) > 5 * error


def bias(figure: Figure) -> str:
    """An m or a c, in units of 1e-3. It is blank if it was not measured."""
    value, error = figure[0] / UNIT, figure[1] / UNIT
    if math.isnan(value):
        return ""
    if not says_something(figure):
        return UNKNOWN
    return plus_minus((value, error), 2 if error < 0.995 else 1 if error < 9.95 else 0)


def verdict(result: Result, key: str = "m") -> str:
    return rule.verdict(result, key).replace("failed", "**failed**")


def cell(result: Result, key: str) -> str:
    """One figure with its error. `key` may also be "verdict"."""
    if not result:
        return ""
    if key == "verdict":
        return verdict(result)
    if key == "n_galaxies":
        return f"{result[key]:,.0f}"
    figure = figure_of(result, key)
    return plus_minus(figure, DECIMALS[key]) if key in DECIMALS else bias(figure)


def percent_less(smaller: float, larger: float) -> str:
    return f"{1 - smaller / larger:.0%}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        if len(cells) != len(header):
            raise ValueError(f"the row {cells} does not fit under {header}")
        return "|" + "".join(f" {each} |".replace("  ", " ") for each in map(_escaped, cells))

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)])


def by_estimator(results: Mapping[str, Result], *keys: str, heading: str = "estimator") -> str:
    """A row for each result, and a column for each key."""
    rows = ([name, *cells] for name, cells in _telling(results, keys).items())
    return table([heading, *_headings(keys)], rows)


def by_condition(heading: str, found: Mapping[str, Mapping[str, Result]], *keys: str) -> str:
    """A row for each condition and estimator, and a column for each key."""
    rows = (
        ["" if index else condition, name, *cells]
        for condition, results in found.items()
        for index, (name, cells) in enumerate(_telling(results, keys).items())
    )
    return table([heading, "estimator", *_headings(keys)], rows)


def _telling(results: Mapping[str, Result], keys: Sequence[str]) -> dict[str, list[str]]:
    """The cells of each result, but for those whose every m is unknown."""
    rows = {name: [cell(result, key) for key in keys] for name, result in results.items()}
    of_m = [index for index, key in enumerate(keys) if key.startswith("m")]
    return {name: row for name, row in rows.items() if {row[i] for i in of_m} - {""} != {UNKNOWN}}


def _headings(keys: Sequence[str]) -> list[str]:
    return [HEADINGS.get(key, key) for key in keys]


def _escaped(text: str) -> str:
    return text.replace("|", r"\|")
