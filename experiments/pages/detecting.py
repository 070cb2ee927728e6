from markup import plus_minus, table
from recorded import conditions, figure_of


def flux_errors() -> str:
    rows = (
        [name, *(plus_minus(figure_of(result, key), 3) for key in ("faint", "bright"))]
        for name, results in conditions("photometry").items()
        if "faint" in (result := results["lsst-field"])
    )
    return table(["scatter over error, with", "`snr` of 10 to 30", "over 30"], rows)
