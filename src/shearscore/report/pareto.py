"""The figure of a sweep's trials and their Pareto front."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from shearscore.report.style import GREY, ORANGE, new_axes

MARKERS = "os^Dv<"


class Point(NamedTuple):
    abs_m: float  # or the response's scatter, in a sweep that has no m
    merit: float  # the shape noise, or n_eff
    sigma: float  # of RDSM, or 0 in another recipe
    feasible: bool


def pareto(
    points: Sequence[Point],
    front: Sequence[Point],
    chosen: Point | None,
    max_bias: float | None,
    merit: str = "shape noise",
) -> Figure:
    """Without ``max_bias``, the points have the response's scatter in place of |m|."""
    figure, axes = new_axes(7.2, 4.2)
    unit, label = (1e3, "non-linear |m| / 1e-3") if max_bias else (1, "rms response / mean")
    sigmas = sorted({point.sigma for point in points})

    def style(sigma: float) -> dict:
        rank = sigmas.index(sigma)
        colour = colormaps["viridis"](0.85 * rank / max(1, len(sigmas) - 1))
        marker = MARKERS[rank] if len(sigmas) <= len(MARKERS) else "o"
        return {"color": colour, "marker": marker, "linestyle": ""}

    for point in points:
        fill = "full" if point.feasible else "none"
        axes.plot(unit * point.abs_m, point.merit, fillstyle=fill, **style(point.sigma))
    # A range of sigma gives each trial its own, and the legend then shows only a few.
    shown = sigmas[:: max(1, math.ceil(len(sigmas) / len(MARKERS)))]
    handles = [Line2D([], [], label=f"sigma = {each:.2g}", **style(each)) for each in shown if each]
    grey: dict[str, Any] = {"color": GREY, "marker": "o", "linestyle": ""}
    handles.append(Line2D([], [], label="feasible", **grey))
    handles.append(Line2D([], [], label="infeasible", fillstyle="none", **grey))
    steps = [unit * point.abs_m for point in front], [point.merit for point in front]
    handles += axes.step(*steps, where="post", color=GREY, zorder=1, label="feasible front")
    if max_bias:
        handles.append(axes.axvline(unit * max_bias, color=ORANGE, ls="--", label="requirement"))
    if chosen:
        ring: dict[str, Any] = {
            "marker": "o",
            "markersize": 15,
            "fillstyle": "none",
            "linestyle": "",
        }
        handles += axes.plot(unit * chosen.abs_m, chosen.merit, c="k", label="chosen", **ring)
    axes.set(xlabel=label, ylabel=f"{merit}, validation galaxies")
    axes.set_xlim(0, 1.1 * unit * max([max_bias or 0, *(point.abs_m for point in points)]))
    axes.margins(y=0.1)
    figure.legend(handles=handles, loc="outside right upper", frameon=False)
    return figure
