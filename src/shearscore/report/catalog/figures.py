"""The figures of a catalogue's page. None holds a user's text, which matplotlib would interpret."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from numpy.typing import NDArray

from shearscore.report.catalog.binned import RESPONDING
from shearscore.report.catalog.findings import Findings
from shearscore.report.catalog.plane import Plane
from shearscore.report.catalog.profile import Profile
from shearscore.report.catalog.trends import Trend
from shearscore.report.style import BLUE, GREY, ORANGE, new_axes

if TYPE_CHECKING:
    from shearscore.report.catalog.cutout import Cutout

WIDTH = 4.4
UNITS = {"psf_fwhm": "arcsec"}


def all_figures(findings: Findings, cutout: "Cutout | None") -> dict[str, Figure]:
    plane = findings.plane
    units = UNITS | dict.fromkeys("uv", plane.unit if plane else "")
    figures = {each.key: _trend(each, units.get(each.key)) for each in findings.trends}
    if cutout:
        figures["cutout"] = _cutout(cutout)
    if plane and findings.profile:
        figures["profile"] = _profile(findings.profile, plane.unit)
    if plane and (maps := findings.maps):
        area = f"square {plane.unit.removesuffix('s')}"
        top = max(np.nanmax(maps.response), 1e-30)
        shown = {"response": (maps.response, f"response per {area}", "viridis", 0.0, top)}
        if maps.masked is not None:
            top = max(np.nanmax(maps.masked), 0.01)
            shown["masked"] = (maps.masked, "masked fraction", "magma_r", 0, top)
        if findings.has_modes:
            e, b = maps.convergence.real, maps.convergence.imag
            top = max(np.nanmax(np.abs([e, b])), 1e-9)
            shown["e_mode"] = (e, "convergence, E", "RdBu_r", -top, top)
            shown["b_mode"] = (b, "convergence, B", "RdBu_r", -top, top)
        for name, settings in shown.items():
            figures[name] = _map(plane, maps.extent, findings.centre_point, *settings)
    return figures


def _trend(trend: Trend, unit: str | None) -> Figure:
    figure, axes = new_axes(3.7, 2.7)
    by_number = trend.key in RESPONDING
    x = np.arange(len(trend.centres)) if by_number else trend.centres
    for i, (marker, colour) in enumerate((("o", BLUE), ("s", ORANGE))):
        beside = x + (i - 0.5) * np.ptp(x) / 40
        style = {"fmt": marker, "color": colour, "markersize": 4, "label": f"g{i + 1}"}
        axes.errorbar(beside, trend.g[:, i], trend.errors[:, i], **style)  # type: ignore[arg-type]
        axes.axhline(trend.mean[i], color=colour, linewidth=0.8, linestyle="--")
    if by_number:
        axes.set_xticks(x, [f"{each:.3g}" for each in trend.centres])
    else:
        axes.locator_params("x", nbins=5)
    axes.set(xlabel=trend.label + (f" ({unit})" if unit else ""), ylabel="mean shear")
    _legend_above(axes)
    return figure


def _profile(profile: Profile, unit: str) -> Figure:
    figure, axes = new_axes(WIDTH, 3.2)
    axes.axhline(0, color=GREY, linewidth=0.8)
    components = (("tangential", "o", BLUE), ("cross", "x", ORANGE))
    for i, (label, marker, colour) in enumerate(components):
        g, errors = profile.g[:, i], profile.errors[:, i]
        axes.errorbar(profile.radii * 1.04**i, g, errors, fmt=marker, color=colour, label=label)
    axes.set(xscale="log", xlim=profile.edges[[0, -1]], xlabel=f"radius ({unit})", ylabel="shear")
    decades = np.log10(profile.edges[-1] / profile.edges[0])
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    _legend_above(axes)
    return figure


def _legend_above(axes: Axes) -> None:
    axes.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), borderpad=0)


def _map(
    plane: Plane,
    extent: tuple[float, float, float, float],
    centre: complex | None,
    values: NDArray,
    label: str,
    colours: str,
    low: float,
    high: float,
) -> Figure:
    ny, nx = values.shape
    figure, axes = new_axes(WIDTH, float(np.clip(0.6 + 2.8 * ny / nx, 2, 5)))
    figure.set_layout_engine("compressed")  # which allows for square pixels
    axes.set_facecolor("#cccccc")
    image = axes.imshow(values, colours, origin="lower", extent=extent, vmin=low, vmax=high)
    figure.colorbar(image, label=label, shrink=0.9)
    if centre is not None:
        axes.plot(centre.real, centre.imag, "+", color="black", scalex=False, scaley=False)
    first, second = plane.axes
    axes.set(xlabel=f"{first} ({plane.unit})", ylabel=f"{second} ({plane.unit})")
    return figure


def _cutout(cutout: "Cutout") -> Figure:
    rows, columns = cutout.box
    ny, nx = cutout.pixels.shape
    figure, axes = new_axes(6.4, float(np.clip(6.2 * ny / nx, 2, 8)))
    finite = cutout.pixels[np.isfinite(cutout.pixels)]
    sky = np.median(finite) if finite.size else 0
    # Without noise, the brightest pixel sets the scale.
    noise = max(np.median(abs(finite - sky)), 1e-5 * np.ptp(finite)) if finite.size else 0
    extent = (columns.start - 0.5, columns.stop - 0.5, rows.start - 0.5, rows.stop - 0.5)
    stretched = np.arcsinh((cutout.pixels - sky) / (2 * noise or 1))
    axes.imshow(stretched, "gray_r", origin="lower", extent=extent, vmin=-1, vmax=5)
    usable = np.isfinite(cutout.response)
    response = cutout.response[usable]
    typical = np.quantile(np.abs(response), 0.8) if len(response) else 0
    areas = 120 * (response / (typical or 1)).clip(0.1, 2.5)
    x, y = cutout.places
    axes.scatter(x[usable], y[usable], areas, facecolors="none", edgecolors=ORANGE, linewidths=0.8)
    axes.scatter(x[~usable], y[~usable], 30, BLUE, marker="x", linewidths=1)
    axes.set(xlim=extent[:2], ylim=extent[2:], xlabel="x (pixels)", ylabel="y (pixels)")
    return figure
