"""The axes that all maps of a catalogue share: RA and Dec on the sky, and else distances."""

from dataclasses import dataclass

import numpy as np
from astropy.wcs import WCS
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from shearscore.report.catalog.plane import MapPlane
from shearscore.report.style import new_axes

WIDTH = 4.4


@dataclass(frozen=True)
class MapAxes:
    plane: MapPlane
    middle: NDArray  # the place from which u and v count
    extent: tuple[float, float, float, float]  # of u and v, as matplotlib takes it

    def new(self) -> tuple[Figure, Axes]:
        """What is drawn on them is placed by u and v."""
        left, right, bottom, top = self.extent
        height = float(np.clip(0.8 + 2.8 * (top - bottom) / (right - left), 2, 5))
        if self.plane.is_sky:
            figure = Figure(figsize=(WIDTH, height))
            # The layout engines misjudge these axes' labels, so the margins are fixed.
            figure.subplots_adjust(0.95 / WIDTH, 0.55 / height, 1 - 0.3 / WIDTH, 1 - 0.3 / height)
            axes = figure.add_subplot(projection=self._wcs())
            for coordinate, name in zip(axes.coords, ("RA", "Dec"), strict=True):
                coordinate.set_format_unit("deg", decimal=True)
                coordinate.set_ticks(number=4)
                coordinate.set_ticklabel(exclude_overlapping=True, size=9)
                coordinate.set_axislabel(name, minpad=0.5)
        else:
            (figure, axes), (first, second) = new_axes(WIDTH, height), self.plane.axes
            unit = self.plane.unit
            axes.set(xlabel=f"{first} ({unit})", ylabel=f"{second} ({unit})")
            figure.set_layout_engine("compressed")  # which allows for square pixels
        axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
        return figure, axes

    def _wcs(self) -> WCS:
        """The plane keeps distances and directions from its middle, which is the projection ARC."""
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---ARC", "DEC--ARC"], self.middle, [1, 1]
        wcs.wcs.cdelt, wcs.wcs.lonpole = [(1 if self.plane.east_first else -1) / 60, 1 / 60], 180
        return wcs
