from markup import UNIT, bias, cell, plus_minus, table, verdict
from recorded import figure_of, read

FOUND = read("sky")
OF_FIELDS, OF_A_RING = "the fields that it learned from", "the ring that it learned from"
NEW_RING = FOUND["a ring of new fields"]["cross-fitted"]


def cubic() -> str:
    return f"m = {NEW_RING['m_nonlinear'] / UNIT:.0f}e-3"


def gains() -> str:
    new, start = FOUND["new fields"]["cross-fitted"], FOUND["new fields"]["lsst-field"]
    rows = {
        f"new fields, from {cell(start, 'n_eff')} to {cell(new, 'n_eff')}": new,
        "the fields that it learned from, as it reports": FOUND[OF_FIELDS]["as it reports"],
        "the real KiDS field in r, by itself, as it reports": FOUND["KiDS in r"]["as it reports"],
    }
    cells = ([name, plus_minus(figure_of(each, "n_eff_gain"), 3)] for name, each in rows.items())
    return table(["n_eff on", "over that of `lsst-field`"], cells)


def seconds() -> str:
    return f"{FOUND[OF_FIELDS]['run']['seconds']} s"


def biases() -> str:
    rows = {
        "new fields": NEW_RING,
        "the images that it learned from": FOUND[OF_A_RING]["cross-fitted"],
        "the same, not cross-fitted": FOUND[OF_A_RING]["not cross-fitted"],
    }
    cells = (
        [name, bias(figure_of(each, "m_exact")), verdict(each, "m_exact")]
        for name, each in rows.items()
    )
    return table(["on", "exact m / 1e-3", "|m| < 2e-3"], cells)


def overstated() -> str:
    ratio, error = figure_of(FOUND[OF_FIELDS]["not cross-fitted"], "response_ratio")
    return f"({plus_minus((100 * (ratio - 1), 100 * error), 1)})%"
