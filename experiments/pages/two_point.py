from markup import plus_minus, table
from recorded import Result, conditions, figure_of


def percent(result: Result, key: str) -> str:
    value, error = figure_of(result, key)
    return plus_minus((100 * value, 100 * error), 2 if error < 0.00995 else 1)


def halves() -> str:
    keys = ("m", "m_without_k", "m_one_response")
    rows = (
        [half, f"`{name}`", *(percent(result, key) for key in keys)]
        for half in ("deep half", "shallow half")
        for name, result in conditions("two_point")[half].items()
    )
    return table(["half", "estimator", "exact", "without `k`", "with one response for all"], rows)


def masses() -> str:
    found, keys = conditions("two_point"), ("ratio", "ratio_without_q")
    rows = (
        [tiles, f"`{name}`", *(plus_minus(figure_of(result, key), 4) for key in keys)]
        for tiles in ("paired groups", "paired stamps", "whole fields")
        for name, result in found[tiles].items()
    )
    return table(["tiles", "estimator", "by the exact profile", "by NG / NK"], rows)


def correlations() -> str:
    found, keys = conditions("cosmic_shear"), ("xi_plus", "xi_minus")
    rows = (
        [name, *(percent(found[name]["lsst-field"], key) for key in keys)]
        for name in found
        if "bins" in name
    )
    return table(["of", "xi+", "xi-"], rows)


def jackknife() -> str:
    found = conditions("cosmic_shear")
    keys = ("xi_plus", "xi_minus", "widest_xi_plus", "b_modes_alarms")
    rows = (
        [name, *(plus_minus(figure_of(found[name]["lsst-field"], key), 2) for key in keys)]
        for name in ("images", "catalogues")
    )
    return table(
        ["surveys", "xi+", "xi-", "xi+ in the widest bin", "share with B at p < 0.05"], rows
    )


def redshifts() -> str:
    found, keys = conditions("photometry"), ("true", "offset", "offset_by_rows")
    rows = (
        [name, *(plus_minus(figure_of(found[name]["lsst-field"], key), 3) for key in keys)]
        for name in ("blue bin", "red bin")
    )
    return table(
        ["bin", "by shearing slices", "n(z), less that", "a count of rows, less that"], rows
    )
