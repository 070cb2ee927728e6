from markup import bias, cell, plus_minus, table
from recorded import Result, conditions, figure_of, read

FOUND, KIDS = conditions("star_psf"), read("kids")


def _errors(result: Result) -> list[str]:
    return [cell(result, key) for key in ("m", "m_rms", "c_rms")]


def fitted() -> str:
    rows = (
        [
            name,
            f"{result['stars']:.0f}",
            *_errors(result),
            f"{1e3 * result['m_stated']:.1f}, {1e3 * result['c_stated']:.1f}",
            f"{result['doubted']:.0%}",
        ]
        for name, result in FOUND["fitted"].items()
    )
    header = ["stars", "used", "mean m", "rms of m", "rms of c", "stated errors of m, c", "doubted"]
    return table(header, rows)


def piff() -> str:
    found = FOUND["the same stars"]
    return f"{cell(found['Piff'], 'm_rms')} with Piff, and {cell(found['ours'], 'm_rms')} with ours"


def wrong_models() -> str:
    found = FOUND["wrong models"]
    shares = [f"{result['doubted']:.0%}" for result in found.values()]
    return table(["the model is", *found], [["images with a doubt", *shares]])


def colour() -> str:
    rows = (
        [name, *(bias(figure_of(result, key)) for key in ("m_red", "m_blue", "m"))]
        for name, result in FOUND["colour"].items()
    )
    return table(["", "m of the red", "m of the blue", "their difference"], rows)


def _chance(p: float) -> str:
    return f"{p:.2f}" if p >= 0.005 else "under 0.005"


def kids_bands() -> str:
    rows = (
        [
            name,
            f"{band['stars']:.0f}",
            _chance(band["pattern_p"]),
            *(plus_minus(figure_of(band, key), 3) for key in ("m", "g1", "g2")),
            f"{band['n_eff']:.0f}",
        ]
        for name, band in KIDS["bands"].items()
    )
    return table(["band", "stars", "p of no pattern", "implied m", "g1", "g2", "n_eff"], rows)


def kids_pairs() -> str:
    rows = (
        [
            name,
            f"{pair['galaxies']:,.0f}",
            plus_minus(figure_of(pair, "worst"), 3),
            f"{pair['chi2']:.1f}",
            _chance(pair["p"]),
        ]
        for name, pair in KIDS["pairs"].items()
    )
    return table(["bands", "galaxies", "the worst difference", "χ² of 6", "p"], rows)
