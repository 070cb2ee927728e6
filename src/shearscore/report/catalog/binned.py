"""The pass over a catalogue that sums its shapes in each quantity's bins, and on the maps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.expression import Expression
from shearscore.catalog.reader import Usable
from shearscore.infer.selection import Bins, Selection
from shearscore.infer.sums import group_of
from shearscore.report.catalog.maps import MapSums
from shearscore.report.catalog.plane import Polar
from shearscore.report.catalog.source import PlacedChunk, ReportedCatalog
from shearscore.report.catalog.sums import BinnedSums, WeightedShapes, bin_of
from shearscore.report.catalog.trends import Binning, JackknifePatches

RESPONDING, AXES, WHOLE = ("snr", "size"), ("u", "v"), "whole"
"""The quantities that respond to shear, those of the plane, and the key of one bin for all rows."""


@dataclass(frozen=True)
class CatalogFootprint:
    """What a catalogue with positions has."""

    locate: Callable[[NDArray], Polar]  # places, about its middle
    patches: JackknifePatches
    maps: MapSums


@dataclass(frozen=True)
class BinningPass:
    source: ReportedCatalog
    columns: Mapping[str, str]  # of the quantities
    units: int
    mean_shear: NDArray
    footprint: CatalogFootprint | None
    lensing: Callable[[NDArray], NDArray] | None  # at places: a shear to leave out of the bins

    def run(self, binnings: Mapping[str, Binning]) -> dict[str, WeightedShapes]:
        """Each is (bins, units, ...)."""
        sums = {key: BinnedSums(len(each.centres), self.units) for key, each in binnings.items()}
        sums[WHOLE] = BinnedSums(1, self.units)
        responding = {key: self._in_bins(key, binnings[key]) for key in RESPONDING if key in sums}
        for part in self.source.parts():
            points = self._add_to_maps(part)
            lensing = self.lensing(part.places) if self.lensing else np.zeros((len(points), 2))
            rows, units = self._terms(part.usable, points, lensing)
            sums[WHOLE].add(rows, 0, units)
            on_plane = dict(zip(AXES, (points.real, points.imag), strict=True))
            for key in binnings.keys() - responding.keys():
                values = on_plane[key] if key in AXES else part.column(self.columns[key])
                sums[key].add(rows, bin_of(values[part.usable.where], binnings[key].edges), units)
            for key, read in responding.items():
                _, *by_bin = read(part.table)
                for number, usable in enumerate(by_bin):
                    rows, units = self._terms(usable, points, lensing)
                    sums[key].add(rows, number, units)
        return {key: each.terms for key, each in sums.items()}

    def _in_bins(self, key: str, binning: Binning) -> Selection:
        """The edges of these bins respond to shear, as a cut does."""
        quantity = Expression(f"`{self.columns[key]}`", condition=False)
        catalog, layout, select, _ = self.source
        return Selection(catalog, layout, select, Bins(quantity, binning.edges.tolist()))

    def _terms(
        self, usable: Usable, points: NDArray, lensing: NDArray
    ) -> tuple[WeightedShapes, NDArray]:
        """The rows, and the unit of each."""
        units = group_of(usable, self.units)
        if self.footprint:
            units = self.footprint.patches.of(points[usable.where], units)
        return WeightedShapes.of(usable).less(lensing[usable.where]), units

    def _add_to_maps(self, part: PlacedChunk) -> NDArray:
        """Returns every row's point on the plane."""
        if not self.footprint:
            return np.full(len(part.table), np.nan)
        polar, maps = self.footprint.locate(part.places), self.footprint.maps
        rows, where, points = WeightedShapes.of(part.usable), part.usable.where, polar.point
        shapes = rows.residual(self.mean_shear) @ [1, 1j] * polar.turn[where]
        maps.add_shapes(points[where], shapes, rows.mean_response)
        if name := self.columns.get("mask_fraction"):
            maps.add_masked(points, part.column(name))
        return points
