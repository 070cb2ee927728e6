"""The figures of a catalogue's stars."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from shearscore.conventions import ZERO_POINT
from shearscore.report.catalog.axes import WIDTH, MapAxes
from shearscore.report.catalog.stars import Correlation, StarFindings
from shearscore.report.style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    legend_above,
    new_axes,
    plain_log_ticks,
)

MARKS = (("o", BLUE), ("s", ORANGE), ("^", GREEN), ("v", "#cc79a7"), ("D", GREY))


def star_figures(stars: StarFindings, frame: MapAxes) -> dict[str, Figure]:
    unit, shapes = frame.plane.unit, stars.model + stars.residual
    return {
        "size_magnitude": _size_magnitude(*stars.sizes),
        "whiskers": _whiskers(frame, stars.points, shapes, None),
        "residual_whiskers": _whiskers(frame, stars.points, stars.residual, stars.size_residual),
        "rho": _correlations(stars.radii, stars.rho, unit),
        "tau": _correlations(stars.radii, stars.tau, unit),
    }


def _size_magnitude(flux: NDArray, size: NDArray, kind: NDArray) -> Figure:
    figure, axes = new_axes(WIDTH, 3.4)
    shown = (flux > 0) & np.isfinite(size)
    magnitude, size, kind = ZERO_POINT - 2.5 * np.log10(flux[shown]), size[shown], kind[shown]
    kinds = (("others", 2, GREY), ("point-like", 10, BLUE), ("PSF stars", 10, ORANGE))
    for number, (label, area, colour) in enumerate(kinds):
        chosen = kind == number
        axes.scatter(magnitude[chosen], size[chosen], area, colour, linewidths=0, label=label)
    top = np.quantile(np.abs(size), 0.8) if len(size) else 1
    axes.set(xlabel="magnitude", ylabel="size (square arcsec)")
    axes.set_ylim(-0.3 * top, top or 1)
    legend_above(axes, 3)
    return figure


def _whiskers(frame: MapAxes, points: NDArray, shapes: NDArray, sizes: NDArray | None) -> Figure:
    """Each lies along its ellipse's long axis, and is as long as its ellipticity."""
    figure, axes = frame.new()
    key = float(f"{np.quantile(np.abs(shapes), 0.8):.1g}") or 1e-3
    span = max(np.diff(frame.extent)[::2])
    half = np.abs(shapes) * np.exp(0.5j * np.angle(shapes)) * span / 40 / key
    ends = np.stack([points - half, points + half])
    if sizes is not None:
        top = 100 * np.quantile(np.abs(sizes), 0.9) or 1
        dots = axes.scatter(
            points.real, points.imag, 22, 100 * sizes, cmap="RdBu_r", vmin=-top, vmax=top
        )
        figure.colorbar(dots, label="size residual (%)", shrink=0.9)
    axes.plot(ends.real, ends.imag, color="black", linewidth=0.9, scalex=False, scaley=False)
    left, _, _, top = frame.extent
    start, height = left + span / 20, top + span / 25
    axes.plot(
        [left, start], [height, height], color="black", clip_on=False, scalex=False, scaley=False
    )
    axes.annotate(f"  e = {key:g}", (start, height), va="center", annotation_clip=False)
    return figure


def _correlations(radii: NDArray, statistics: dict[str, Correlation], unit: str) -> Figure:
    figure, axes = new_axes(WIDTH, 3.4)
    axes.axhline(0, color=GREY, linewidth=0.8)
    for i, ((name, each), (marker, colour)) in enumerate(
        zip(statistics.items(), MARKS, strict=False)
    ):
        label = rf"$\{name[:-1]}_{name[-1]}$"
        axes.errorbar(radii * 1.05**i, *each, fmt=marker, color=colour, markersize=4, label=label)
    axes.set(
        xscale="log",
        xlim=(radii[0] / 1.5, radii[-1] * 1.8),
        xlabel=f"separation ({unit})",
        ylabel="correlation",
    )
    axes.ticklabel_format(axis="y", scilimits=(-2, 2))
    plain_log_ticks(axes)
    legend_above(axes, 5)
    return figure
