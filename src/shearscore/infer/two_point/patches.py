"""A survey cut into compact patches, whose rows wait on disk until their pairs are counted."""

import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import treecorr
from numpy.typing import NDArray
from scipy.cluster.vq import kmeans2
from scipy.spatial import KDTree

from shearscore.catalog.coordinates import directions

ARCMIN_PER_RADIAN = 60 * 180 / np.pi
SAMPLE_PER_PATCH = 200
"""The rows from which the patches' centres are found."""


class Geometry(NamedTuple):
    """Places are (2, n): ra and dec in degrees, or flat ones whose unit is ``arcmin``."""

    arcmin: float | None

    def points(self, places: NDArray) -> NDArray:
        """(n, 2 or 3), in arcmin. Their distances are TreeCorr's separations."""
        return (self.arcmin * places if self.arcmin else ARCMIN_PER_RADIAN * directions(places)).T

    def catalog(self, rows: NDArray) -> treecorr.Catalog:
        """``rows`` is (6, n): the places, g1, g2, w and k."""
        first, second, *values = np.ascontiguousarray(rows)
        named = dict(zip(("g1", "g2", "w", "k"), values, strict=True))
        if self.arcmin:
            return treecorr.Catalog(x=self.arcmin * first, y=self.arcmin * second, **named)
        return treecorr.Catalog(ra=first, dec=second, ra_units="deg", dec_units="deg", **named)


class Patches:
    """At most ``count``, by k-means on ``places``, which are an even sample of the rows."""

    def __init__(self, geometry: Geometry, places: NDArray, count: int) -> None:
        self.geometry, rng = geometry, np.random.default_rng(0)
        points = rng.permutation(np.unique(geometry.points(places), axis=0))
        points, middle = points[: SAMPLE_PER_PATCH * count], points.mean(0)
        with warnings.catch_warnings(action="ignore"):  # of an empty patch, which is dropped
            centres, labels = kmeans2(points - middle, points[:count] - middle, iter=30)
        self.centres = centres[np.unique(labels)] + middle
        self._tree = KDTree(self.centres)

    def __len__(self) -> int:
        return len(self.centres)

    def nearest(self, places: NDArray) -> tuple[NDArray, NDArray]:
        """Each place's distance from the centre of its patch, and the number of that."""
        return self._tree.query(self.geometry.points(places))


class RowsByPatch:
    """Holds the rows of some bins in a temporary folder within ``folder``."""

    def __init__(self, patches: Patches, bins: int, folder: Path) -> None:
        self.patches, self._parent = patches, folder
        self.counts, self._radii = np.zeros((len(patches), bins), int), np.zeros(len(patches))

    def __enter__(self) -> Self:
        self._folder = tempfile.TemporaryDirectory(prefix=".correlate-", dir=self._parent)
        return self

    def __exit__(self, *error: object) -> None:
        self._folder.cleanup()

    def add(self, bin_number: int, rows: NDArray) -> None:
        """``rows`` is as ``Geometry.catalog`` takes it."""
        distance, patch = self.patches.nearest(rows[:2])
        np.maximum.at(self._radii, patch, distance)
        order = np.argsort(patch, kind="stable")
        numbers, starts = np.unique(patch[order], return_index=True)
        for number, own in zip(numbers, np.split(rows.T[order], starts)[1:], strict=True):
            with self._path(number, bin_number).open("ab") as stream:
                stream.write(own.astype(np.float64).tobytes())
            self.counts[number, bin_number] += len(own)

    def catalogs(self, patch: int) -> dict[int, treecorr.Catalog]:
        """Of each bin that has rows there."""
        return {
            i: self.patches.geometry.catalog(np.fromfile(self._path(patch, i)).reshape(-1, 6).T)
            for i in np.flatnonzero(self.counts[patch]).tolist()
        }

    def within(self, patch: int, separation: float) -> list[int]:
        """This patch and the later ones that may have a row so near to one of its own."""
        distance = np.linalg.norm(self.patches.centres - self.patches.centres[patch], axis=1)
        near = distance <= self._radii + self._radii[patch] + separation
        return (patch + np.flatnonzero(near[patch:])).tolist()

    def _path(self, patch: int, bin_number: int) -> Path:
        return Path(self._folder.name) / f"{patch}-{bin_number}"
