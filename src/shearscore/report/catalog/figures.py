"""The figures of a catalogue's page. None holds a user's text, which matplotlib would interpret."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import ndimage

from shearscore.report.catalog.axes import WIDTH, MapAxes
from shearscore.report.catalog.binned import RESPONDING
from shearscore.report.catalog.findings import Findings
from shearscore.report.catalog.profile import ShearProfile
from shearscore.report.catalog.star_figures import star_figures
from shearscore.report.catalog.trends import Trend
from shearscore.report.style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    legend_above,
    new_axes,
    plain_log_ticks,
)

if TYPE_CHECKING:
    from shearscore.report.catalog.cutout import Cutout
    from shearscore.report.catalog.defect_view import DefectView

CONTOURS = (-7, -5, -4, -3, -2, 2, 3, 4, 5, 7, 10, 15, 20)
"""In sigma of the shape noise."""
DEFECT_COLOURS = (ORANGE, BLUE, GREEN, "#cc79a7")
UNITS = {"psf_fwhm": "arcsec"}


def all_figures(findings: Findings, cutout: "Cutout | None") -> dict[str, Figure]:
    plane = findings.plane
    units = UNITS | dict.fromkeys("uv", plane.unit if plane else "")
    figures = {each.key: _trend(each, units.get(each.key)) for each in findings.trends}
    if cutout:
        figures["cutout"] = _cutout(cutout)
    if cutout and cutout.defects:
        figures["defects"] = _defects(cutout.defects)
    if plane and findings.profile:
        figures["profile"] = _profile(findings.profile, plane.unit)
    if plane and findings.middle is not None and (maps := findings.maps):
        frame = MapAxes(plane, findings.middle, maps.extent)
        if findings.stars:
            figures |= star_figures(findings.stars, frame)
        area = f"square {plane.unit.removesuffix('s')}"
        top = max(np.nanmax(maps.response), 1e-30)
        shown: dict[str, tuple] = {}
        shown |= {"response": (maps.response, f"response per {area}", "viridis", 0.0, top)}
        if maps.masked is not None:
            top = max(np.nanmax(maps.masked), 0.01)
            shown["masked"] = (maps.masked, "masked fraction", "magma_r", 0, top)
        if findings.has_modes:
            e, b = maps.convergence.real, maps.convergence.imag
            top = max(np.nanmax(np.abs([e, b])), 1e-9)
            shown["e_mode"] = (e, "convergence, E", "RdBu_r", -top, top, maps.noise)
            shown["b_mode"] = (b, "convergence, B", "RdBu_r", -top, top, maps.noise)
        for name, settings in shown.items():
            figures[name] = _map(frame, findings.centre_point, *settings)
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
    legend_above(axes)
    return figure


def _profile(profile: ShearProfile, unit: str) -> Figure:
    figure, axes = new_axes(WIDTH, 3.2)
    axes.axhline(0, color=GREY, linewidth=0.8)
    components = (("tangential", "o", BLUE), ("cross", "x", ORANGE))
    for i, (label, marker, colour) in enumerate(components):
        g, errors = profile.g[:, i], profile.errors[:, i]
        axes.errorbar(profile.radii * 1.04**i, g, errors, fmt=marker, color=colour, label=label)
    axes.set(xscale="log", xlim=profile.edges[[0, -1]], xlabel=f"radius ({unit})", ylabel="shear")
    plain_log_ticks(axes)
    legend_above(axes)
    return figure


def _map(
    frame: MapAxes,
    centre: complex | None,
    values: NDArray,
    label: str,
    colours: str,
    low: float,
    high: float,
    noise: NDArray | None = None,
) -> Figure:
    """With ``noise``, it gets contours of significance."""
    figure, axes = frame.new()
    axes.set_facecolor("#cccccc")
    image = axes.imshow(values, colours, origin="lower", extent=frame.extent, vmin=low, vmax=high)
    figure.colorbar(image, label=label, shrink=0.9)
    if noise is not None and min(values.shape) > 1:
        sigmas = np.nan_to_num(values / noise)
        if levels := [each for each in CONTOURS if sigmas.min() < each < sigmas.max()]:
            axes.contour(
                sigmas,
                levels,
                origin="lower",
                extent=frame.extent,
                colors="black",
                linewidths=0.7,
                negative_linestyles="dashed",
            )
    if centre is not None:
        axes.plot(centre.real, centre.imag, "+", color="black", scalex=False, scaley=False)
    return figure


def _defects(found: "DefectView") -> Figure:
    ny, nx = found.shape
    figure, axes = new_axes(6.4, float(np.clip(0.6 + 5.8 * ny / nx, 2, 8)))
    extent = (
        -0.5,
        found.step * found.kinds.shape[1] - 0.5,
        -0.5,
        found.step * len(found.kinds) - 0.5,
    )
    axes.imshow(
        _stretched(found.thumbnail), "gray_r", origin="lower", extent=extent, vmin=-1, vmax=5
    )
    for (label, kinds), colour in zip(found.groups.items(), DEFECT_COLOURS, strict=True):
        if (marked := found.kinds & kinds != 0).any():
            # A single bin would be lost when the picture is shrunk.
            shown = np.ma.masked_equal(ndimage.maximum_filter(marked, 3), False)
            axes.imshow(shown, ListedColormap([colour]), alpha=0.7, origin="lower", extent=extent)
            axes.scatter([], [], 20, colour, marker="s", label=label)
    axes.set(xlim=(-0.5, nx - 0.5), ylim=(-0.5, ny - 0.5), xlabel="x (pixels)", ylabel="y (pixels)")
    if found.kinds.any():
        legend_above(axes, 4)
    return figure


def _stretched(pixels: NDArray) -> NDArray:
    finite = pixels[np.isfinite(pixels)]
    sky = np.median(finite) if finite.size else 0
    # Without noise, the brightest pixel sets the scale.
    noise = max(np.median(abs(finite - sky)), 1e-5 * np.ptp(finite)) if finite.size else 0
    return np.arcsinh((pixels - sky) / (2 * noise or 1))


def _cutout(cutout: "Cutout") -> Figure:
    rows, columns = cutout.box
    ny, nx = cutout.pixels.shape
    figure, axes = new_axes(6.4, float(np.clip(6.2 * ny / nx, 2, 8)))
    extent = (columns.start - 0.5, columns.stop - 0.5, rows.start - 0.5, rows.stop - 0.5)
    axes.imshow(_stretched(cutout.pixels), "gray_r", origin="lower", extent=extent, vmin=-1, vmax=5)
    usable = np.isfinite(cutout.response)
    response = cutout.response[usable]
    typical = np.quantile(np.abs(response), 0.8) if len(response) else 0
    areas = 120 * (response / (typical or 1)).clip(0.1, 2.5)
    x, y = cutout.places
    axes.scatter(x[usable], y[usable], areas, facecolors="none", edgecolors=ORANGE, linewidths=0.8)
    axes.scatter(x[~usable], y[~usable], 30, BLUE, marker="x", linewidths=1)
    axes.set(xlim=extent[:2], ylim=extent[2:], xlabel="x (pixels)", ylabel="y (pixels)")
    return figure
