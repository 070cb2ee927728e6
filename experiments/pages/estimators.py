from markup import UNIT, by_condition, cell, plus_minus, table, verdict
from recorded import conditions, figure_of, read

from shearscore.conventions import REQUIREMENT

DENSE = "lsst-field-dense"
COLUMNS = ("shape_noise", "m1", "m2", "m_nonlinear", "c1", "c2")


def dense_bias() -> str:
    found = conditions("dense")["the reference field"][DENSE]
    m, cubic = (cell(found, key) for key in ("m_exact", "m_nonlinear"))
    return f"{m}, which is {verdict(found, 'm_exact')}, and its cubic term {cubic}"


def dense() -> str:
    rows = (
        [name, *(cell(each[key], "n_eff") for key in each), cell(each[DENSE], "ratio")]
        for name, each in conditions("dense").items()
        if "lsst-field" in each
    )
    return table(["n_eff", "`lsst-field`", f"`{DENSE}`", "ratio"], rows)


def band_weights() -> str:
    best = max(read("dense")["band weights"].values(), key=lambda each: each["ratio"])
    ratio, error = figure_of(best, "ratio")
    return f"({plus_minus((100 * (ratio - 1), 100 * error), 1)})%"


def dense_sweep() -> str:
    trials = [each for each in read("dense")["trials"] if each.get("n_eff")]
    n_eff, m = ([each[key] for each in trials] for key in ("n_eff", "abs_m"))
    return (
        f"an n_eff from {min(n_eff):.1f} to {max(n_eff):.1f} in {len(trials)} trials, and a cubic "
        f"term from {min(m) / UNIT:.1f} to {max(m) / UNIT:.1f}"
    )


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
