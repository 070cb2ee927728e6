from markup import cell, table
from recorded import Result, conditions

FOUND = conditions("defects")


def _largest_c(result: Result) -> str:
    return cell(result, max(("c1", "c2"), key=lambda key: abs(result[key])))


def left() -> str:
    rows = (
        [
            name,
            f"{unsearched['m']:z.2f}, {max(unsearched['c1'], unsearched['c2'], key=abs):z.3f}",
            cell(searched, "m"),
            _largest_c(searched),
            f"{searched['n_eff_loss']:z.1%}",
        ]
        for name, ways in FOUND.items()
        if "searched" in ways
        for searched, unsearched in [(ways["searched"], ways["unsearched"])]
    )
    header = ["defect", "m, c without the search", "m / 1e-3", "c / 1e-3", "loss of n_eff"]
    return table(header, rows)


def clean() -> str:
    rows = (
        [name, cell(result, "m"), f"{result['touched']:.0%}", f"{result['doubted']:.0%}"]
        for name, ways in FOUND.items()
        if (result := ways.get("clean"))
    )
    return table(["field", "m / 1e-3", "with any pixel masked", "with a doubt"], rows)
