from markup import by_condition, cell, plus_minus, table
from recorded import conditions, figure_of, read

from shearscore.conventions import REQUIREMENT

COLUMNS = ("shape_noise", "m1", "m2", "m_nonlinear", "c1", "c2")


def model_card() -> str:
    return by_condition("condition", conditions("model_card"), "n_galaxies", *COLUMNS)


def surveys() -> str:
    best = read("surveys")["best_fpfs"]
    found = {
        f"`{survey}`": {best[survey]: results["the best fpfs"], "lsst-i": results["lsst-i"]}
        for survey, results in conditions("surveys").items()
    }
    return by_condition("survey", found, "n_galaxies", *COLUMNS)


def strangers() -> str:
    columns = (
        ("fpfs", "m_nonlinear"),
        ("lsst-i", "m_nonlinear"),
        ("lsst-field", "m_nonlinear"),
        ("lsst-i", "m"),
    )
    rows = (
        [objects, *(cell(results.get(name, {}), key) for name, key in columns)]
        for objects, results in conditions("strangers").items()
        if "neighbour" not in objects
    )
    return table(["objects", "`fpfs`", "`lsst-i`", "`lsst-field`", "`lsst-i`, the whole m"], rows)


def neighbours() -> str:
    found = {name: each for name, each in conditions("strangers").items() if "neighbour" in name}
    return by_condition("stamp", found, "n_galaxies", "shape_noise", "m", "m_nonlinear")


def stars() -> str:
    responses = read("strangers")["star_response"]
    return ", ".join(f"{plus_minus(each, 4)} with `{name}`" for name, each in responses.items())


def psf_tolerance() -> str:
    m, _ = figure_of(read("psf")["ellipticity 0.05, model 1% too large"]["fpfs"], "m")
    return f"{0.01 * REQUIREMENT / m:.2%}"
