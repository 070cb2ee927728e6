from markup import cell, table, verdict
from recorded import Result, conditions, figure_of, read

from pages.results import gain_on_stamps as gain_on_stamps

ON_FIELDS = ("fpfs-field", "lsst-field")


def _over_anacal(estimator: str) -> str:
    ratio = read("fields")["n_eff, over anacal's"][estimator]["ratio"]
    return f"{ratio:.1f}"


def learned_over_anacal() -> str:
    return _over_anacal("lsst-field")


def fpfs_over_anacal() -> str:
    return _over_anacal("fpfs-field")


def _exact(result: Result) -> list[str]:
    return [cell(result, "m_exact"), verdict(result, "m_exact")]


def fields() -> str:
    n_eff, found = read("fields")["n_eff, over anacal's"], conditions("bias")["the reference field"]
    anacal = n_eff["anacal, best"]
    rows = [["AnaCal, at the best settings that we found", cell(anacal, "n_eff"), "", ""]]
    rows += [[f"`{name}`", cell(n_eff[name], "n_eff"), *_exact(found[name])] for name in ON_FIELDS]
    return table(["whole fields", "n_eff per square arcmin", "exact m / 1e-3", "|m| < 2e-3"], rows)


def stamps() -> str:
    fpfs, learned = (read("model_card")["Y10"][name] for name in ("fpfs", "lsst-i"))
    rows = [
        [
            "`fpfs`, with AnaCal's settings and the plain ratio",
            *(cell(fpfs, key) for key in ("shape_noise", "m", "verdict")),
        ],
        [
            "`lsst-i`, with `--exact`",
            cell(learned, "shape_noise"),
            *_exact(conditions("bias")["stamps"]["lsst-i"]),
        ],
    ]
    return table(["isolated stamps", "shape noise", "m / 1e-3", "|m| < 2e-3"], rows)


def on_hst() -> str:
    found = conditions("bias")["151 HST galaxies, as they were seen"]
    names = ("lsst-field", "lsst-i")
    return " and ".join(f"({cell(found[name], 'm_exact')})e-3 with `{name}`" for name in names)


def dense() -> str:
    return f"{read('dense')['in i, without shear']['lsst-field-dense']['ratio'] - 1:.0%}"


def wrong_psf() -> str:
    m, _ = figure_of(read("psf")["ellipticity 0.05, model 1% too large"]["fpfs"], "m")
    return f"{m:.2f}"
