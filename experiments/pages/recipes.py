from markup import UNIT, by_estimator, cell, percent_less, table
from recorded import conditions, read

NOISE = "shape_noise"
COLUMNS = (NOISE, "m", "m_nonlinear")
OURS = {"fpfs": "FPFS", "d4cnn_fpfs": "CNN on FPFS labels", "d4cnn_rdsm": "RDSM"}


def headline() -> str:
    found = read("headline")["mean of the retrains"]
    results = {name: found[key] for key, name in OURS.items()}
    return by_estimator(results, "shape_noise", "m1", "m2", heading="ours, swept")


def baselines() -> str:
    found = read("baselines")["Y10"]

    def gain(name: str) -> str:
        rdsm = found["RDSM, " + name.split(", ")[1]]
        return "" if rdsm is found[name] else percent_less(*(e[NOISE] for e in (rdsm, found[name])))

    rows = ([n, cell(each, NOISE), cell(each, "m"), gain(n)] for n, each in found.items())
    return table(["ours, on COSMOS", "shape noise", "m", "RDSM has less by"], rows)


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
    found = {noise: each["rdsm"] for noise, each in conditions("depth").items()}
    return by_estimator(found, NOISE, "n_eff_gain", "m", heading="RDSM, at a noise of")


def _share_of_iv(source: str) -> str:
    """Of the variance that RDSM removes."""
    found = read("reweighting")[source]
    plain, iv, rdsm = (found[name]["shape_noise"] ** 2 for name in ("fpfs", "iv", "rdsm"))
    return f"{(plain - iv) / (plain - rdsm):.0%}"


def share_of_iv() -> str:
    return _share_of_iv("ours, noise-free")


def share_of_iv_at_large_c() -> str:
    return _share_of_iv("large C, noise-free")


def front() -> str:
    return by_estimator(read("front")["Y10"], *COLUMNS)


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


def elsewhere() -> str:
    psfs = {f"PSF: {name}": each for name, each in conditions("psf").items() if "0.05," not in name}
    found = {name: each["rdsm"] for name, each in (conditions("populations") | psfs).items()}
    return by_estimator(found, *COLUMNS, heading="RDSM")


def equal_pair() -> str:
    return cell(read("blends")['2" away, 1 x the flux']["rdsm"], "m")
