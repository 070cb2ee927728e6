import math
from collections.abc import Iterator

from markup import UNIT, bias, by_condition, by_estimator, cell, percent_less, table, verdict
from recorded import Result, conditions, figure_of, read

HST = "real HST galaxies"
SCENES = {"isolated": "lone galaxies", "groups": "groups", "the reference field": "reference field"}
WEIGHTS = {
    "fpfs": "none",
    **{name: f"`{name}`" for name in ("iv", "jacobian", "flux", "full", "rdsm")},
    "basis, max bias 1.5e-3": "`basis`, the default",
    "basis": "`basis --max-bias none`",
}
Row = tuple[str, Result, Result]
"""A condition, with the results of FPFS and of the learned estimator."""


def summary() -> str:
    groups = {
        "**`detect`: `fpfs-field`, `lsst-field`**": _on_fields(),
        "**`measure`: `fpfs`, `lsst-i`**": _on_stamps(),
    }
    header = ["condition", "FPFS: m", "verdict", "learned: m", "non-linear m", "verdict"]
    rows = []
    for title, group in groups.items():
        rows.append([title, *[""] * 5])
        for condition, fpfs, learned in group:
            of_learned = (cell(learned, key) for key in ("m", "m_nonlinear", "verdict"))
            rows.append([condition, cell(fpfs, "m"), cell(fpfs, "verdict"), *of_learned])
    return table(header, rows)


def _on_fields() -> Iterator[Row]:
    found = conditions("fields")
    for key, name in SCENES.items():
        yield name, found[key]["fpfs-field"], found[key]["lsst-field"]
    for name, results in _hardest_strangers("lsst-field").items():
        yield name, {}, results["lsst-field"]


def _on_stamps() -> Iterator[Row]:
    card, cut = conditions("model_card"), conditions("selection")
    found = {
        **{name.removeprefix("the same, "): each for name, each in card.items()},
        **{f"the survey `{name}`": each for name, each in conditions("surveys").items()},
        **_hardest_strangers("lsst-i"),
        "a cut on `snr`, by `--min-snr`": cut["with the cut's response"],
        "that cut, without its response": cut["without it"],
        "a shear of 0.05, without `--cubic`": conditions("large_shear")["g = 0.05"],
        "a PSF model 1% too large": conditions("psf")["ellipticity 0.05, model 1% too large"],
    }
    for name, results in found.items():
        yield name, results.get("fpfs") or results["the best fpfs"], results.get("lsst-i", {})


def _hardest_strangers(estimator: str) -> dict[str, dict[str, Result]]:
    """HST's galaxies, each kind of object that fails, and the kind with the largest bias."""
    found = {name: each for name, each in conditions("strangers").items() if estimator in each}

    def size(name: str) -> float:
        return abs(figure_of(found[name][estimator], "m_nonlinear")[0])

    shown = {HST, max(found.keys() - {HST}, key=lambda name: (size(name), name))}
    return {
        name: each
        for name, each in found.items()
        if name in shown or verdict(each[estimator]) == "failed"
    }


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


def _fields_with(key: str) -> dict[str, dict[str, Result]]:
    return {
        name: each
        for name, each in conditions("fields").items()
        if any(key in result for result in each.values())
    }


def parts_of_m() -> str:
    found = {SCENES.get(name, name): each for name, each in _fields_with("m").items()}
    return by_condition("scenes", found, "m", "m_nonlinear", "m_noise", "m_without_thinning")


def direct_check() -> str:
    found, rows = conditions("fields"), []
    for name, paired in found["the reference field"].items():
        plain = figure_of(found["n_eff, over anacal's"][name], "m_direct")
        nonlinear = figure_of(paired, "m_nonlinear_at_006")
        apart = abs(plain[0] - nonlinear[0]) / math.hypot(plain[1], nonlinear[1])
        rows.append([name, bias(plain), bias(nonlinear), f"{apart:.1f} sigma"])
    return table(["at |g| = 0.06", "m by the plain ratio", "non-linear m, paired", "apart"], rows)


def additive() -> str:
    return by_condition("on the reference field", _fields_with("c1"), "c1", "c2")


def changes() -> str:
    found = {name: each["fpfs-field"] for name, each in _fields_with("m_change").items()}
    return by_estimator(found, "m_change", heading="change")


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
    header = [text for name in cubic for text in (f"{name}: non-linear m", "corrected")]
    rows = []
    for index, (condition, results) in enumerate(conditions("large_shear").items()):
        rows.append([condition.removeprefix("g = ")])
        for name, fit in cubic.items():
            rows[-1] += [cell(results[name], "m_nonlinear"), f"{fit['m_left'][index] / UNIT:z.1f}"]
    of_a = (text for fit in cubic.values() for text in (f"**{fit['a']:.2f}**", ""))
    rows.append(["**A**", *of_a])
    return table(["|g|", *header], rows)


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
