from markup import bias, by_condition, by_estimator, cell, percent_less, table, verdict
from recorded import Result, conditions, figure_of, read

WEIGHTS = {
    "fpfs": "none",
    **{name: f"`{name}`" for name in ("iv", "jacobian", "flux", "full", "rdsm")},
    "basis, max bias 1.5e-3": "`basis`, the default",
    "basis": "`basis --max-bias none`",
}


def summary() -> str:
    rows = (
        [
            "" if index else condition,
            f"`{name}`",
            cell(result, "m_exact"),
            verdict(result, "m_exact"),
            *(cell(result, key) for key in ("m1_exact", "m2_exact", "m_nonlinear")),
        ]
        for condition, results in conditions("bias").items()
        for index, (name, result) in enumerate(results.items())
    )
    return table(["condition", "estimator", "m", "verdict", "m1", "m2", "cubic term"], rows)


def plain_ratio() -> str:
    found = conditions("bias")
    shown = {name: found[name] for name in ("the reference field", "stamps")}
    return by_condition("the plain ratio at 0.02", shown, "m", "verdict")


def metadetect() -> str:
    def passes(result: Result, key: str) -> bool:
        (m, m_error), (c, c_error) = figure_of(result, key), figure_of(result, "c")
        return abs(m) < max(1e-3, 3 * m_error) and abs(c) < 3 * c_error

    rows = (
        [
            layout,
            f"`{name}`",
            *(bias(figure_of(result, key)) for key in ("m", "m_exact", "c")),
            "passed" if passes(result, "m") and passes(result, "m_exact") else "**failed**",
        ]
        for layout, results in conditions("metadetect_scenes").items()
        for name, result in results.items()
    )
    return table(["galaxies", "estimator", "plain m", "exact m", "c", "its criterion"], rows)


def _n_eff(condition: str, header: list[str]) -> str:
    found = sorted(read("fields")[condition].items(), key=lambda item: item[1]["n_eff"])
    rows = (
        [name, cell(each, "n_eff"), cell(each, "ratio") if each["ratio_err"] else "1"]
        for name, each in found
    )
    return table(header, rows)


def n_eff() -> str:
    return _n_eff("n_eff, over anacal's", ["on 30 reference fields", "n_eff", "over AnaCal's best"])


def n_eff_of_others() -> str:
    header = ["on the first 6 of them", "n_eff", "over that of `lsst-field`"]
    return _n_eff("n_eff, over lsst-field's", header)


def additive() -> str:
    found = {name: each for name, each in conditions("fields").items() if "n_eff" not in name}
    return by_condition("on the reference field", found, "c1", "c2")


def stamp_estimators() -> dict[str, Result]:
    at_y10, tuned = read("model_card")["Y10"], read("reweighting")["best settings, Y10 two-sided"]
    return {
        "`fpfs`, with AnaCal's settings": at_y10["fpfs"],
        "the best FPFS that we found": tuned["iv"],
        "that FPFS, after `reweight`": tuned["basis, max bias 1.5e-3"],
        "`lsst-i`": at_y10["lsst-i"],
    }


def stamps() -> str:
    return by_estimator(stamp_estimators(), "n_galaxies", "shape_noise", "m1", "m2")


def gain_on_stamps() -> str:
    plain, best, _, learned = (each["shape_noise"] for each in stamp_estimators().values())
    return (
        f"{percent_less(learned, plain)} less shape noise than FPFS with AnaCal's settings, "
        f"and {percent_less(learned, best)} less than the best FPFS that we found"
    )


def by_weight(sources: dict[str, str], weights: dict[str, str]) -> str:
    found = [read("reweighting")[source] for source in sources.values()]
    header = [text for source in sources for text in (f"{source}: shape noise", "m")]
    rows = (
        [name, *(cell(each[weight], key) for each in found for key in ("shape_noise", "m"))]
        for weight, name in weights.items()
    )
    return table(["weight", *header], rows)


def reweighting() -> str:
    sources = {
        "no noise": "ours, noise-free",
        "Y10": "ours, Y10 two-sided",
        "`anacal`": "anacal, Y10",
    }
    return by_weight(sources, WEIGHTS)


def large_shear() -> str:
    cubic = read("large_shear")["cubic"]
    return ", ".join(f"A = {fit['a']:.2f} for {name}" for name, fit in cubic.items())


def error_of_cubic() -> str:
    m, error = figure_of(read("large_shear")["g = 0.1"]["lsst-i"], "m_nonlinear")
    return f"{error / abs(m):.0%}"


def wrong_inputs() -> str:
    prefix = "ellipticity 0.05, "
    found = {
        name.removeprefix(prefix): each
        for name, each in conditions("psf").items()
        if name.startswith(prefix)
    }
    return by_condition("error", found, "m", "m_nonlinear", "c1", "c2")


def selection() -> str:
    keys = ("n_galaxies", "shape_noise", "m", "m_nonlinear")
    return by_condition("cut", conditions("selection"), *keys)
