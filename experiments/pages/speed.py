from markup import table
from recorded import read

CASES = {
    "stamps, one PSF": "a stamp",
    "stamps, a PSF each": "a stamp",
    "field, one PSF": "a pixel",
    "field, a PSF for each cell": "a pixel",
}


def ratios() -> str:
    times, rows = read("speed"), []
    for case, unit in CASES.items():
        one, two = times[f"{case}, 1"], times[f"{case}, 2"]
        for name in two:
            is_peer = name == "anacal"
            rows.append(
                [
                    case.replace("each cell", "each 150 pixels") if is_peer else "",
                    f"`{name}`",
                    f"{one[name]:.3g}" + f" {unit}" * is_peer,
                    f"{one[name] / one['anacal']:.2f}",
                    "" if is_peer else f"{one[f'{name}, floor'] / one['anacal']:.2f}",
                    f"{one[name] / two[name]:.2f}",
                ]
            )
    header = ["case", "estimator", "µs on one core", "over AnaCal's", "floor", "speed-up on two"]
    return table(header, rows)


def commands() -> str:
    rows = (
        [f"`{command}`", size, f"{cost['seconds']:.0f}", f"{cost['peak_MB']:,}"]
        for key, cost in sorted(read("scale").items(), key=lambda item: item[0].split(",")[0])
        if "peak_MB" in cost
        for command, size in [key.split(", ", 1)]
    )
    return table(["command", "size", "seconds", "peak memory, MB"], rows)


def small_field() -> str:
    times = read("speed")["small field, 1"]
    return f"{times['lsst-field'] / times['anacal']:.2f}"


def over_kernel() -> str:
    costs = read("scale")
    return f"{costs['measure, 1,000,000 rows']['seconds'] / costs['in_memory']['seconds']:.1f}"


def starting() -> str:
    times = read("scale")["starting"]
    return f"{times['later'] / times['import torch']:.1f}"


def compiling() -> str:
    times = read("scale")["starting"]
    return f"{times['first'] - times['later']:.0f} s"


def drawing() -> str:
    times = read("speed")["drawing, 1"]
    return f"{times['galsim'] / times['fourier']:.0f}"


def checks() -> str:
    times = read("speed")["checks, 1"]
    plain = next(iter(times.values()))
    rows = ([name, f"{each:.2f}", f"{each / plain:.2f}"] for name, each in times.items())
    return table(["`lsst-field`, with", "µs a pixel", "ratio"], rows)
