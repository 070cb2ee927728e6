from markup import cell, plus_minus, table, verdict
from recorded import conditions, figure_of, read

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


def vista() -> str:
    rows = (
        [frames, cell(result, "n_eff"), cell(result, "ratio") if result["ratio_err"] else "1"]
        for frames, result in read("real_exposures")["frames"].items()
    )
    return table(["frames", "n_eff", "over the best one's"], rows)


def vista_halves() -> str:
    found = read("real_exposures")["halves"]
    g1, g2 = (plus_minus(figure_of(found, key), 3) for key in ("g1", "g2"))
    return (
        f"shears that differ by ({g1}, {g2}) on {found['galaxies']} galaxies. Their shapes differ "
        f"by {plus_minus(figure_of(found, 'scatter'), 2)} times what their noise gives"
    )
