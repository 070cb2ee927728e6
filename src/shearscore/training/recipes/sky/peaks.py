"""From one field's images to the blends that a network may learn from.

The loss takes each peak's tangent for what gravity would do to it. A network would exploit any peak
for which that is untrue. The worst are stars under a PSF model that is slightly off, and sharp
defects: they look like galaxies that all have one shape, and so like endless information. Gravity
does nothing to them, so they get a tangent of zero, and the network learns to give them no shape.
Blends that touch a mask or an edge are left out.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from shearscore.calibrate.tangents import BY_SHEAR
from shearscore.catalog.columns import AREA_KEY
from shearscore.detect.matching import Blends
from shearscore.errors import InputError
from shearscore.estimators.folds import ON_SKY, Pattern
from shearscore.estimators.model import Model
from shearscore.measure.fields.detection import BLEND_LINK, Detection
from shearscore.measure.fields.folds import FoldPatches, fingerprints
from shearscore.measure.fields.frames import Unusable
from shearscore.measure.fields.peaks import PeakInputs
from shearscore.training.config import SkyConfig
from shearscore.training.recipes.score.sample import NetworkRows, Sample
from shearscore.training.recipes.sky.blends import BLOCKS, SkyBlends

POINT_SIZE = 0.1
"""Of the mean r^2, over the shapelet scale squared. A star has 0, and this much under a PSF model
that is about 4% too small. A cosmic ray has less than 0."""
SIZE_MARGIN = 6.0
"""Times the noise of m00: about three errors of m00 + m20."""
MAX_MASKED = 0.01
"""Of a peak's light. Filled pixels have neither the noise nor the detail that is stated."""
PARTS_PER_PATCH = 4
"""Along a side. A part is held out, or is in a block, as a whole."""
WITH_SHEAR = [0, *range(1 + BY_SHEAR.start, 1 + BY_SHEAR.stop)]
"""A peak's value, and its slopes along g1 and g2."""


class PeakReader(Detection):
    """It first measures the field as ``survey`` would, which raises the same notes and doubts."""

    def __init__(self, start: Model, images: Any, pattern: Pattern, config: SkyConfig) -> None:
        super().__init__(start, images, None, None, config.extrapolate, config.noise_from_sky)
        if (patches := FoldPatches.of(pattern, self.images, learning=True)) is None:
            raise InputError(
                "the starting estimator has learned from it, with a WCS that is now missing or in "
                "another set; list it as that run's manifest did"
            )
        self.patches, self._held_out = patches, config.held_out
        self.fingerprints = fingerprints(self.images)
        for _ in self.chunks():
            pass
        self.check_response()
        self.area: float = self.meta()[AREA_KEY]

    def blends(self, seed: int) -> SkyBlends:
        """Under the noise correction's draw of this seed."""
        self._set_cells(self._model, seed, None)
        if not (found := list(self._owned_peaks())):
            raise InputError("no cell can be measured; check its mask and its PSF")
        parts, clean = zip(*found, strict=True)
        peaks = PeakInputs(*map(np.concatenate, zip(*parts, strict=True)))
        link = BLEND_LINK * self._measure.sigma
        blend = Blends(link)(peaks.position)
        kept = ~np.isin(blend, blend[~np.concatenate(clean)])
        peaks, blend = PeakInputs(*(each[kept] for each in peaks)), blend[kept]

        _, first, group = np.unique(blend, return_index=True, return_inverse=True)
        places, near = self.patches.coordinates(peaks.position), np.zeros(len(first), np.int64)
        np.bitwise_or.at(near, group, self.patches.folds_near(places, link))
        chance, block = self._dealt(places[first]).T
        fold, held_out = self.patches.fold(places[first]), chance < self._held_out
        described = map(torch.from_numpy, (fold, near, held_out, (BLOCKS * block).astype(int)))
        return SkyBlends(Sample.of(self._sample_rows(peaks), torch.from_numpy(blend)), *described)

    def _owned_peaks(self) -> Iterator[tuple[PeakInputs, NDArray]]:
        """Of each cell, with their positions in the image, and whether each is clean."""
        for view in (each for row in self._rows for each in self._measure.views(row)):
            if view is None or isinstance(view, Unusable):
                continue
            cell, peaks, masked = view.cell, view.peaks, view.masked
            clean = masked.flags(peaks.position) == 0
            clean &= masked.fraction(peaks.position) < MAX_MASKED
            clean &= np.isfinite(peaks.inputs.sum(tuple(range(1, peaks.inputs.ndim))))
            clean &= self._extrapolate or not view.problem
            peaks = peaks._replace(position=peaks.position + cell.origin)
            owned = cell.holds(peaks.position, self.images.shape)
            yield PeakInputs(*(each[owned] for each in peaks)), clean[owned]

    def _sample_rows(self, peaks: PeakInputs) -> NetworkRows:
        """In the network's units. The shape is the mean of the sides, so each has a share."""
        model, count = self._model, len(peaks.side)
        inputs = model.units.brightness * peaks.inputs[:, WITH_SHEAR]
        gate = peaks.gate[:, WITH_SHEAR, 0] / (1 + model.correction.two_sided)
        unlensed = self._budget.star_columns(peaks.position)["is_star"] | is_point_like(peaks)
        inputs[unlensed, 1:] = gate[unlensed, 1:] = 0
        level = model.units.brightness * peaks.noise_level
        smoothing, shear = np.full((count, 1), model.network_smoothing), np.zeros((count, 2))
        columns = (inputs, gate, level, smoothing, shear)
        return NetworkRows(
            *(torch.from_numpy(np.ascontiguousarray(each, np.float32)) for each in columns)
        )

    def _dealt(self, places: NDArray) -> NDArray:
        """Two numbers from 0 to 1 for each place, (n, 2), which are the same all over its part."""
        field = 0 if self.patches.first_fold == ON_SKY else int(min(self.fingerprints), 16)
        parts = np.floor(PARTS_PER_PATCH * places).astype(int) % 2**32
        distinct, which = np.unique(parts, axis=0, return_inverse=True)
        seeds = (np.random.SeedSequence([field, *each.tolist()]) for each in distinct)
        numbers = np.array([each.generate_state(2) for each in seeds]).reshape(-1, 2)
        return numbers[which.ravel()] / 2**32


def is_point_like(peaks: PeakInputs) -> NDArray:
    """Whether a peak is surely no larger than a star. (m00 + m20) / m00 is its mean r^2."""
    m00, m20 = peaks.photometry[:, 0].T
    return m00 + m20 + SIZE_MARGIN * peaks.noise_level[:, 0] < POINT_SIZE * m00
