from collections.abc import Iterator

from markup import bias, cell, plus_minus, table, verdict
from recorded import conditions, figure_of

from pages.two_point import percent


def _cut_rows(kind: str) -> Iterator[list[str]]:
    found = {
        condition.removeprefix(f"{kind}, "): results
        for condition, results in conditions("cuts").items()
        if condition.startswith(kind)
    }
    for name in found.pop("no cut"):
        for index, (cut, results) in enumerate(found.items()):
            result, first = results[name], "" if index else f"{kind}, `{name}`"
            others = (cell(result, key) for key in ("m_at_one_edge", "m_uncorrected"))
            yield [first, cut, cell(result, "m_exact"), verdict(result, "m_exact"), *others]


def cuts() -> str:
    header = ["on", "cut", "m, over nearby edges", "verdict", "m, at one edge", "uncorrected"]
    return table(header, [*_cut_rows("fields"), *_cut_rows("stamps")])


def steps() -> str:
    size = conditions("cuts")["steps on fields, size"]["fpfs-field"]
    m, variance = bias(figure_of(size, "m_at_0.01")), percent(size, "variance_at_0.01")
    return f"{m} to that cut's m, and {variance}% to its variance"


def leakage() -> str:
    found = {name: each for name, each in conditions("leakage").items() if name != "all bins"}
    rows = (
        [
            of_bin,
            *(percent(result, f"from {each}") for each in found),
            plus_minus(figure_of(result, "total"), 3),
        ]
        for of_bin, results in found.items()
        for result in results.values()
    )
    return table(["bin", *(f"from {each}" for each in found), "whole response"], rows)


def whole_response() -> str:
    (result,) = conditions("leakage")["all bins"].values()
    return plus_minus(figure_of(result, "total"), 3)
