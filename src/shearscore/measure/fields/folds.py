"""Give each peak the network of its fold, which depends on its place alone.

With a WCS, the patches are where the celestial sphere cuts a lattice of cubes. So every image of a
galaxy puts it in the same fold. Without one they are squares of the pixels, which other bands on
that grid share. The cube or the square (i, j, k) is in the fold (i + 2 j + 3 k) mod the count.

An image that was learned from is known again by a fingerprint of its pixels, and gets the patches
that it had then. Saved estimators depend on all of this.
"""

import hashlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from astropy import units
from numpy.typing import NDArray

from shearscore.calibrate.response import Measured
from shearscore.errors import note
from shearscore.estimators.folds import ON_SKY, Pattern
from shearscore.estimators.model import Model
from shearscore.images.image import Image
from shearscore.measure.fields.arrangement import Arrangement
from shearscore.measure.fields.compiled import peak_finder
from shearscore.measure.fields.peaks import PeakFinder, PeakInputs, Peaks

FOLD_STEPS = np.array([1, 2, 3])
FINGERPRINT_ROWS = 16


def fingerprint(image: Image) -> str:
    """Of where the pixels rise along a few rows, which their units and their sky do not change."""
    ny, nx = image.shape
    digest = hashlib.sha256(f"{ny} {nx}".encode())
    for row in (ny * (2 * i + 1) // (2 * FINGERPRINT_ROWS) for i in range(FINGERPRINT_ROWS)):
        (pixels,) = image.stored(slice(row, row + 1), slice(0, nx))
        digest.update(np.packbits(pixels[1:] > pixels[:-1]).tobytes())
    return digest.hexdigest()[:16]


def fingerprints(images: Arrangement) -> list[str]:
    return [fingerprint(each.observation) for each in images.inspections]


@dataclass(frozen=True)
class FoldPatches:
    """A pattern, laid on one field. Positions are (n, 2), on the grid that is measured."""

    pattern: Pattern
    images: Arrangement
    first_fold: int  # as in ``Pattern.images``

    @classmethod
    def of(cls, pattern: Pattern, images: Arrangement, learning: bool = False) -> Self | None:
        """None if the images were learned from, and their folds then cannot be told."""
        has_wcs = images.projection is not None and images.projection.wcs is not None
        marks = fingerprints(images)
        known = {pattern.images[each] for each in marks if each in pattern.images}
        if len(known) > 1 or (ON_SKY in known and not has_wcs):
            return None
        if known or has_wcs:
            return cls(pattern, images, known.pop() if known else ON_SKY)
        # Images of less than two patches would otherwise all fill the same folds.
        is_small = learning and min(images.shape) < 2 * pattern.pixel_patch
        return cls(pattern, images, int(min(marks), 16) % pattern.count if is_small else 0)

    def coordinates(self, position: NDArray) -> NDArray:
        """In the lattice, whose patches have a side of 1: (n, 3)."""
        images, pattern = self.images, self.pattern
        if not len(position):
            return np.empty((0, 3))
        if self.first_fold == ON_SKY:
            assert images.projection is not None
            directions = images.projection.position(*position.T).cartesian.xyz.value.T
            return directions * (units.rad.to(units.arcsec) / pattern.sky_patch)
        pixels = images.in_first_image(position) + images.inspections[0].observation.grid_origin
        x, y = (pixels + 0.5).T / pattern.pixel_patch
        return np.column_stack([x + self.first_fold, y, np.full(len(x), 0.5)])

    def fold(self, coordinates: NDArray) -> NDArray:
        return np.floor(coordinates).astype(int) @ FOLD_STEPS % self.pattern.count

    def folds_near(self, coordinates: NDArray, pixels: float) -> NDArray:
        """Bit k is set if fold k comes within this many pixels."""
        pattern, on_sky = self.pattern, self.first_fold == ON_SKY
        side = pattern.sky_patch / self.images.pixel_scale if on_sky else pattern.pixel_patch
        reach = min(pixels / side, 0.49)
        corners = itertools.product((-reach, reach), repeat=3)
        return np.bitwise_or.reduce([1 << self.fold(coordinates + each) for each in corners])


class CrossFit:
    """Stands in for ``PeakFinder.measure``. ``finders`` has one for each fold."""

    def __init__(self, patches: FoldPatches, finders: Sequence[PeakFinder]) -> None:
        self._patches, self._finders = patches, finders

    @classmethod
    def of(cls, finder: PeakFinder, images: Arrangement) -> Self | None:
        """None if the model's own network is to measure."""
        model, geometry = finder.model, finder.geometry
        if model.folds is None:
            return None
        if (patches := FoldPatches.of(model.folds.pattern, images)) is None:
            note(
                "the estimator has learned from these images, with a WCS that is now missing or in "
                "other sets, so the network that it started from measures them; for its full "
                "n_eff, give them as its manifest did"
            )
            return None
        models = (Model.of(model, network=each, folds=None) for each in model.folds.networks)
        grid = (geometry.size, geometry.pixel_scale, finder.tangents, finder.aperture)
        return cls(patches, [peak_finder(each, *grid) for each in models])

    def __call__(self, peaks: PeakInputs, position: NDArray) -> Peaks:
        folds = self._patches.fold(self._patches.coordinates(position))
        parts = [
            self._finders[fold].measure(PeakInputs(*(each[folds == fold] for each in peaks)))
            for fold in (np.unique(folds) if len(folds) else [0])
        ]
        order = torch.from_numpy(folds.argsort(kind="stable").argsort())

        joined = (Measured.join(torch.cat, each) for each in zip(*parts, strict=True))
        return Peaks(*(Measured(value[order], response[order]) for value, response in joined))
