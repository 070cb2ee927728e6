from markup import bias, cell, table
from recorded import conditions, figure_of, read

from pages.results import HST, stamp_estimators
from pages.results import gain_on_stamps as gain_on_stamps

ON_FIELDS = ("fpfs-field", "lsst-field")


def _over_anacal(estimator: str) -> str:
    ratio = read("fields")["n_eff, over anacal's"][estimator]["ratio"]
    return f"{ratio:.1f}"


def learned_over_anacal() -> str:
    return _over_anacal("lsst-field")


def fpfs_over_anacal() -> str:
    return _over_anacal("fpfs-field")


def fields() -> str:
    found = conditions("fields")
    n_eff, reference = found["n_eff, over anacal's"], found["the reference field"]
    anacal = n_eff["anacal, best"]
    rows = [["AnaCal, at the best settings that we found", cell(anacal, "n_eff"), "", ""]]
    for name in ON_FIELDS:
        of_m = (cell(reference[name], key) for key in ("m", "verdict"))
        rows.append([f"`{name}`", cell(n_eff[name], "n_eff"), *of_m])
    return table(["whole fields", "n_eff per square arcmin", "m / 1e-3", "|m| < 2e-3"], rows)


def stamps() -> str:
    found = {name: each for name, each in stamp_estimators().items() if "reweight" not in name}
    rows = (
        [name, *(cell(each, key) for key in ("shape_noise", "m", "verdict"))]
        for name, each in found.items()
    )
    return table(["isolated stamps", "shape noise", "m / 1e-3", "|m| < 2e-3"], rows)


def on_hst() -> str:
    found = read("strangers")[HST]

    def m(estimator: str, key: str) -> str:
        return f"({bias(figure_of(found[estimator], key))})e-3"

    return (
        f"`lsst-i` has m = {m('lsst-i', 'm')}, "
        f"of which {m('lsst-i', 'm_nonlinear')} is non-linear. "
        f"For `lsst-field` only that part is measured, and is {m('lsst-field', 'm_nonlinear')}"
    )


def wrong_psf() -> str:
    m, _ = figure_of(read("psf")["ellipticity 0.05, model 1% too large"]["fpfs"], "m")
    return f"{m:.2f}"
