from markup import plus_minus, table
from recorded import figure_of, read

LSST_MEGAPIXELS, OVERLAP, IMAGE_MEGAPIXELS, BYTES_A_PIXEL, CORES = 6e6, 1.2, 16, 12, 1000
"""The assumptions that the page lists."""
OWNED = 0.95**2
"""The share of the benchmark's middle image that is its own."""
MEASURING = {"one PSF": "measure_s", "a PSF for each cell of 150 pixels": "measure_psf_cells_s"}

REAL, EMPTY, RATIOS = (
    read("survey_overhead")[key] for key in ("a real task", "empty tasks", "ratios")
)


def real_task() -> str:
    steps = {
        "locate": "locate_s",
        **{f"measure, with {psf}": key for psf, key in MEASURING.items()},
        "trim, with eight neighbours": "trim_s",
        "for comparison: reading and `detect` alone, with one PSF": "detect_alone_s",
    }
    rows = ([step, plus_minus(figure_of(REAL, key), 2)] for step, key in steps.items())
    return table(["a real task", "CPU seconds"], rows)


def empty_tasks() -> str:
    parts = {
        "the scheduler": EMPTY["scheduler_s_a_task"],
        "the workers": EMPTY["workers_s_a_task"],
        "the command, with its planning": EMPTY["client_s_a_task"] + EMPTY["planning_s_a_task"],
    }
    parts["all"] = sum(parts.values())
    task = _task_seconds("measure_s")
    rows = ([name, f"{1e3 * each:.0f}", f"{each / task:.1%}"] for name, each in parts.items())
    return table(["overhead", "CPU ms a task", "of that real task"], rows)


def scheduler_memory() -> str:
    start, half, most = (EMPTY[f"scheduler_MB_{k}"] for k in ("at_start", "halfway", "at_most"))
    return f"{start:.0f} MB at the start, {half:.0f} MB halfway and {most:.0f} MB at most"


def shortest_task() -> str:
    return f"{10 * RATIOS['overhead_over_task'] * _task_seconds('measure_s'):.2f}"


def lsst() -> str:
    def column(key: str) -> list[str]:
        speed = _task_seconds(key) / REAL["megapixels"]
        hours, rate = LSST_MEGAPIXELS * OVERLAP * speed / 3600, BYTES_A_PIXEL / speed
        busy = speed * IMAGE_MEGAPIXELS / EMPTY["scheduler_s_a_task"]
        return [
            f"{speed:.2f}",
            f"{round(hours, -2):,.0f}",
            f"{hours / CORES:.1f}",
            f"{rate:.0f} MB/s",
            f"{rate * CORES / 1e3:.0f} GB/s",
            f"{round(busy, -2):,.0f}",
        ]

    names = (
        "t, core-seconds a megapixel, of all three steps",
        "core-hours: 7.2e6 t / 3600",
        "hours on 1,000 cores",
        "reading by one core: 12 MB / t",
        "reading by 1,000 cores",
        "workers that one scheduler keeps busy: 16 t / its time for a task",
    )
    columns = map(column, MEASURING.values())
    return table(["one band of LSST", *MEASURING], zip(names, *columns, strict=True))


def storage() -> str:
    images = LSST_MEGAPIXELS / REAL["megapixels"]
    rows, parts = (images * REAL[key] / OWNED for key in ("rows", "part_MB"))
    return (
        f"{rows / 1e9:.0f} billion rows in {parts / 1e6:.1f} TB, and "
        f"{images * OVERLAP * REAL['untrimmed_MB'] / 1e6:.1f} TB more in `_untrimmed/`"
    )


def _task_seconds(measuring: str) -> float:
    return REAL["locate_s"] + REAL[measuring] + REAL["trim_s"]
