from markup import cell, table, verdict
from recorded import conditions, read

FOUND, COSTS = conditions("exposures"), read("exposures")
GROUND, DITHERS = "n_eff of three exposures from the ground", "n_eff of four dithers of Euclid"


def _information(condition: str) -> str:
    rows = (
        [way, cell(result, "n_eff"), cell(result, "ratio") if "ratio" in result else ""]
        for way, result in FOUND[condition].items()
    )
    return table(["measured", "n_eff", "gain of measuring together"], rows)


def ground() -> str:
    return _information(GROUND)


def dithers() -> str:
    return _information(DITHERS)


def ground_gain() -> str:
    return cell(FOUND[GROUND]["a mean coadd"], "ratio")


def dithers_gain() -> str:
    return cell(FOUND[DITHERS]["one image"], "ratio")


def multiplicative() -> str:
    rows = (
        [name, f'{result["smoothing"]:.2f}"', cell(result, "m_exact"), verdict(result, "m_exact")]
        for name, results in FOUND.items()
        if (result := results.get("lsst-field"))
    )
    return table(["images", "smoothing", "exact m / 1e-3", "verdict"], rows)


def additive() -> str:
    rows = (
        [name.removeprefix("n_eff of "), *(cell(FOUND[name]["together"], c) for c in ("c1", "c2"))]
        for name in (GROUND, DITHERS)
    )
    return table(["images", "c1 / 1e-3", "c2 / 1e-3"], rows)


def time_with_checks() -> str:
    return f"{COSTS['time_ratio']['with the checks']:.1f}"


def time_without_checks() -> str:
    return f"{COSTS['time_ratio']['without the checks']:.1f}"


def memory() -> str:
    (few, least), (many, most) = COSTS["peak_MB"].items()
    side = COSTS["side"]
    return f"{least} MB for {few} exposures of {side} x {side} pixels, and {most} MB for {many}"
