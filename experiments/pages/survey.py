from markup import table
from recorded import read

LSST_MEGAPIXELS, OVERLAP, IMAGE_MEGAPIXELS, BYTES_A_PIXEL, CORES = 6e6, 1.2, 16, 12, 1000
"""The assumptions that the page lists."""
OWNED = 0.95**2
"""The share of the benchmark's middle image that is its own."""
MEASURING = {"one PSF": "measure_s", "a PSF for each cell of 150 pixels": "measure_psf_cells_s"}

REAL, EMPTY, RATIOS = (
    read("survey_overhead")[key] for key in ("a real task", "empty tasks", "ratios")
)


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
            f"{rate * CORES / 1e3:.0f} GB/s",
            f"{round(busy, -2):,.0f}",
        ]

    names = (
        "core-seconds a megapixel",
        "core-hours",
        "reading by 1,000 cores",
        "workers that one scheduler keeps busy",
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
