from markup import UNIT, by_condition, by_estimator, cell, percent_less, table
from recorded import conditions, read

from pages.results import by_weight

COLUMNS = ("shape_noise", "m", "m_nonlinear")
OURS = {"fpfs": "FPFS", "d4cnn_fpfs": "CNN on FPFS labels", "d4cnn_rdsm": "RDSM"}


def headline() -> str:
    found = read("headline")["mean of the retrains"]
    results = {name: found[key] for key, name in OURS.items()}
    return by_estimator(results, "shape_noise", "m1", "m2", heading="ours, COSMOS")


def headline_gain() -> str:
    found = read("headline")["mean of the retrains"]
    return percent_less(found["d4cnn_rdsm"]["shape_noise"], found["fpfs"]["shape_noise"])


def spread() -> str:
    found = read("headline")["spread"]["d4cnn_rdsm"]
    return (
        f"{found['shape_noise']:.4f} in shape noise, "
        f"{found['m1'] / UNIT:.1f} in m1 and {found['m2'] / UNIT:.1f} in m2"
    )


def trials() -> str:
    found = read("headline")
    (chosen,) = (trial for trial in found["front"] if trial["number"] == found["chosen"])
    return (
        f"{found['trials']['all']} trials, {found['trials']['feasible']} are feasible and "
        f"{len(found['front'])} lie on the front. The choice has a sigma of "
        f"{chosen['parameters']['score.sigma']}"
    )


def least_rho() -> str:
    return f"{min(read('headline')['median_rho'].values()):.2f}"


def depth() -> str:
    return by_condition("noise", conditions("depth"), "shape_noise", "n_eff_gain", *COLUMNS[1:])


def _share_of_iv(source: str) -> str:
    """Of the variance that RDSM removes."""
    found = read("reweighting")[source]
    plain, iv, rdsm = (found[name]["shape_noise"] ** 2 for name in ("fpfs", "iv", "rdsm"))
    return f"{(plain - iv) / (plain - rdsm):.0%}"


def share_of_iv() -> str:
    return _share_of_iv("ours, noise-free")


def share_of_iv_at_large_c() -> str:
    return _share_of_iv("large C, noise-free")


def large_c() -> str:
    sources = {"C = 8.7": "ours, noise-free", "C = 217": "large C, noise-free"}
    return by_weight(sources, {"fpfs": "none", "iv": "`iv`", "rdsm": "`rdsm`"})


def calibration() -> str:
    sources = {"doubled noise": "best settings, Y10", "two-sided": "best settings, Y10 two-sided"}
    return by_weight(sources, {"fpfs": "none", "iv": "`iv`"})


def front() -> str:
    return by_estimator(read("front")["Y10"], *COLUMNS, "response_scatter")


def on_fields() -> str:
    found = read("field_networks")
    groups = read("bias")["groups"] | found["groups"]
    rows = (
        [
            name,
            cell(each, "n_eff"),
            cell(each, "ratio") if each["ratio_err"] else "1",
            cell(groups[name], "m"),
        ]
        for name, each in found["the reference field"].items()
    )
    return table(["estimator", "n_eff", "over `fpfs-field`", "m"], rows)


def populations() -> str:
    return by_condition("galaxies", conditions("populations"), "n_galaxies", *COLUMNS)


def psfs() -> str:
    found = {name: each for name, each in conditions("psf").items() if "0.05," not in name}
    return by_condition("PSF", found, "n_galaxies", *COLUMNS, "c1", "c2")


def neighbours() -> str:
    return by_condition("neighbour", conditions("blends"), *COLUMNS)
