"""Add noise to training images, and take from them what a measurement would give a network.

The tangents are those of the noise-free image, which need no correction. The noise is that which a
network meets: made symmetric, and raised by the noise correction's own draw.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from shearscore.calibrate.modes import STAMP_AXIS
from shearscore.calibrate.tangents import SHEAR
from shearscore.detect.cell_filter import CellFilter, Planes
from shearscore.detect.centring import Pivot
from shearscore.detect.matching import Blends
from shearscore.measure.fields.detection import BLEND_LINK, WINGS
from shearscore.measure.fields.peaks import FoundPeaks, PeakFinder, Sides
from shearscore.noise.correction import PreparedNoise
from shearscore.training.recipes.score.conditions import Condition
from shearscore.training.recipes.score.images import Drawn, Mosaic, Painter
from shearscore.training.recipes.score.sample import NetworkRows, Sample
from shearscore.training.recipes.score.zoo import (
    FIELD_KINDS,
    GROUPS,
    LONE,
    NEIGHBOURED,
    PATCHES,
    STAMP_KINDS,
    Kind,
)

NEIGHBOURED_SHARE = 0.2
"""Of the stamps whose shape noise is minimised."""
SCENE_REACH = 0.45
"""In spacings: a peak further from its scene's pivot is none of that scene's."""


@dataclass(frozen=True)
class InputSampler(ABC):
    """For images of ``side`` pixels, each in ``copies`` draws of the noise."""

    KINDS: ClassVar[tuple[Kind, ...]]
    JUDGED_KINDS: ClassVar[tuple[Kind, ...]]
    condition: Condition
    side: int
    copies: int
    rng: np.random.Generator

    @abstractmethod
    def unsheared(self, painter: Painter, training: bool) -> Sample:
        """Blends or stamps, with their true tangents to g1 and g2."""

    @abstractmethod
    def pairs(self, mosaic: Mosaic, bias_class: int) -> Sample:
        """Each group is a scene at both shears in one draw of the noise. The tangent is along each
        row's own shear, and its mean is that which a measurement gives."""

    @property
    def margin(self) -> int:
        """Between a mosaic's stamps and its edge, in pixels."""
        return 0

    @property
    def area(self) -> float | None:
        """That ``unsheared`` covers, in square arcmin, if it is a field."""
        return None

    @cached_property
    def _noise(self) -> PreparedNoise:
        return self.condition.preparer(self.condition.psf).noise

    def _noise_level(self) -> Tensor:
        return self._noise.level(torch.tensor([self.condition.sigma]))

    def _rows(self, inputs: Tensor, gate: Tensor, shear: Tensor) -> NetworkRows:
        count, smoothing = len(inputs), self.condition.model.preparation.smoothing
        level = self._noise_level().expand(count, -1)
        return NetworkRows(inputs, gate.float(), level, torch.full((count, 1), smoothing), shear)


class FieldSampler(InputSampler):
    KINDS, JUDGED_KINDS = FIELD_KINDS, (GROUPS, PATCHES)

    @property
    def border(self) -> int:
        """In pixels: no peak is sought this near the image's edge."""
        model = self.condition.model
        reach = PeakFinder.reach(model) + WINGS * model.preparation.smoothing
        return math.ceil(reach / self.condition.drawn.pixel_scale)

    @property
    def area(self) -> float:
        side = (self.side - 2 * self.border) * self.condition.drawn.pixel_scale / 60
        return self.copies * side**2

    @property
    def margin(self) -> int:
        return max(0, self.border - int((0.5 - SCENE_REACH) * self.condition.spacing))

    def unsheared(self, painter: Painter, training: bool) -> Sample:
        found, rows = self._find(painter.field())
        places = found.position.numpy() + self.side * found.points.image.numpy()[:, None]
        smoothing, scale = (
            self.condition.model.preparation.smoothing,
            self.condition.drawn.pixel_scale,
        )
        blends = Blends(BLEND_LINK * math.sqrt(2) * smoothing / scale)(places)
        return Sample.of(rows, torch.from_numpy(blends))

    def pairs(self, mosaic: Mosaic, bias_class: int) -> Sample:
        def nearest(position: Tensor) -> tuple[Tensor, Tensor]:
            return torch.cdist(position, mosaic.pivots).min(1)

        found, rows = self._find(mosaic.drawn, lambda place: mosaic.pivots[nearest(place)[1]])
        distance, scene = nearest(found.position)
        near = distance < SCENE_REACH * self.condition.spacing
        group = scene * self.copies + found.points.image // 2
        return Sample.of(rows.along_shear().take(near), group[near], bias_class)

    def _find(
        self, drawn: Drawn, pivot: Callable[[Tensor], Tensor] | None = None
    ) -> tuple[FoundPeaks, NetworkRows]:
        """Images are numbered by their copy of the noise, and then by their shear."""
        condition, model = self.condition, self.condition.model
        finder = PeakFinder(model, self.side, condition.drawn.pixel_scale, (SHEAR,))
        clean = CellFilter.each(finder.geometry, drawn.psf[None])[0](drawn.images)
        (of_noise,) = CellFilter.each(finder.geometry, condition.psf[None])
        noise = of_noise(self._white())
        if not of_noise.is_symmetric:
            noise += of_noise.addition(self._white())
        noisy = clean.add(noise[:, None], alpha=condition.sigma * model.correction.inflation)
        stacks = (each.flatten(0, 1).unbind(1) for each in (noisy, clean.expand_as(noisy)))
        region, level = slice(self.border, self.side - self.border), self._noise_level().double()
        found = finder.find(
            Sides(*(Planes(*each) for each in stacks)),
            (region, region),
            lambda position: level.numpy().repeat(len(position), 0),
            level[0, 0].item(),
            pivot,
        )
        gate = torch.cat([found.gate.value, found.gate.response[:, 0]], 1)
        shear = drawn.shears[found.points.image % len(drawn.images)]
        return found, self._rows(found.inputs, gate, shear)

    def _white(self) -> Tensor:
        shape = (self.copies, self.side, self.side)
        return torch.from_numpy(self.rng.standard_normal(shape, np.float32))


class StampSampler(InputSampler):
    KINDS, JUDGED_KINDS = STAMP_KINDS, (LONE,)

    def unsheared(self, painter: Painter, training: bool) -> Sample:
        """The tangents are about each galaxy's true centre, since its offset does not shear."""
        kind = NEIGHBOURED if training and self.rng.random() < NEIGHBOURED_SHARE else LONE
        mosaic = painter.mosaic(kind, 0.0, self.margin)
        rows, lost = self._centre(mosaic, offset_shears=False)
        return Sample.of(rows.take(~lost), torch.arange(len(lost))[~lost])

    def pairs(self, mosaic: Mosaic, bias_class: int) -> Sample:
        rows, lost = self._centre(mosaic, offset_shears=True)
        kept = ~lost.view(-1, 2).any(1).repeat_interleave(2)
        group = torch.arange(len(kept)) // 2
        return Sample.of(rows.along_shear().take(kept), group[kept], bias_class)

    def _centre(self, mosaic: Mosaic, offset_shears: bool) -> tuple[NetworkRows, Tensor]:
        """Rows are by the copy of the noise, the scene and the shear. Also which are off centre."""
        condition, (images, psf, shears) = self.condition, mosaic.drawn
        side, model = condition.spacing, condition.model
        x, y = (mosaic.centres - side // 2).T
        stamps = images.unfold(1, side, 1).unfold(2, side, 1)[:, y, x].transpose(0, 1)
        preparer = condition.preparer(psf)
        clean = torch.cat([preparer.modes(stamps.flatten(0, 1))] * self.copies, STAMP_AXIS)
        sigma = torch.full((len(x) * self.copies,), condition.sigma * model.correction.inflation)
        draw = self._noise.draw(sigma, int(self.rng.integers(2**63)), 0)
        noise = draw.copy if draw.addition is None else draw.copy + draw.addition
        noisy = clean + noise.repeat_interleave(len(images), STAMP_AXIS)
        count = noisy.shape[STAMP_AXIS]
        level = self._noise_level().expand(count, -1)
        offset = (mosaic.pivots - mosaic.centres) * condition.drawn.pixel_scale
        pivot = Pivot(
            offset.repeat(self.copies, 1).repeat_interleave(len(images), 0), offset_shears
        )
        modes, _, lost = preparer.centred_modes(model, noisy, [clean], level, pivot)
        gate = torch.tensor([1.0, 0.0, 0.0]).expand(count, -1)
        return self._rows(modes, gate, shears.repeat(len(sigma), 1)), lost


SAMPLERS: dict[str, type[InputSampler]] = {"field": FieldSampler, "stamp": StampSampler}
"""By recipe."""
