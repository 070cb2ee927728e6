"""The colours and the axes that every figure shares."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

BLUE, ORANGE, GREY, GREEN = "#0072b2", "#d55e00", "#777777", "#009e73"


def new_axes(width: float = 5.2, height: float = 3.4) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend_above(axes: Axes, columns: int = 2) -> None:
    axes.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        borderpad=0,
        frameon=False,
        ncols=columns,
        columnspacing=1,
        handletextpad=0.3,
    )


def plain_log_ticks(axes: Axes) -> None:
    """Along x, as 0.2, 0.5, 1 and so on."""
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
