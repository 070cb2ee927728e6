"""Noise-free training images: pieces of the reference field, and mosaics of small scenes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from shearscore.estimators.adaptive import REFERENCE_SMOOTHING
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.colours import FILTERS
from shearscore.simulate.fields.lensing import MAX_SHEAR
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import Scene, field_scene
from shearscore.simulate.fields.sources import Sources
from shearscore.simulate.population import Population
from shearscore.training.recipes.score.conditions import Condition
from shearscore.training.recipes.score.zoo import Kind, SceneSampler

STAMP_REACH = 0.64
"""In spacings: no light goes further in a mosaic. In the next scene it would shear about the wrong
pivot."""


class Drawn(NamedTuple):
    images: Tensor  # (shears, side, side)
    psf: Tensor  # that they were drawn through
    shears: Tensor  # (shears, 2)


class Mosaic(NamedTuple):
    drawn: Drawn
    centres: Tensor  # (scenes, 2): x and y of the middle pixel of each scene's stamp
    pivots: Tensor  # (scenes, 2): where each scene is sheared about


@dataclass(frozen=True)
class Painter:
    """Draws square images of ``side`` pixels. With ``fast``, galaxies come from tables in place of
    GalSim."""

    population: Population
    condition: Condition
    side: int
    jitter: float
    fast: bool
    rng: np.random.Generator

    def field(self) -> Drawn:
        shape, seed = (self.side, self.side), int(self.rng.integers(2**63))
        scale = self.condition.drawn.pixel_scale
        scene = field_scene(self.population, shape, seed, pixel_scale=scale, max_shear=0)
        sources = replace(scene.sources, row=np.arange(len(scene.sources)))
        galaxies = self._jittered(self.population.take(scene.sources.row))
        return self._draw(replace(scene, population=galaxies, sources=sources), np.zeros((1, 2)))

    def mosaic(self, kind: Kind, shear: float, margin: int) -> Mosaic:
        """At +-``shear`` along a random direction, or once if that is 0. The stamps keep ``margin``
        pixels from the image's edge."""
        spacing, scale, rng = self.condition.spacing, self.condition.drawn.pixel_scale, self.rng
        across = (self.side - 2 * margin) // spacing
        centres = margin + spacing // 2 + spacing * np.indices((across, across)).reshape(2, -1).T
        pivots = centres + rng.uniform(-kind.offset, kind.offset, centres.shape)
        stretch = self.condition.model.preparation.smoothing / REFERENCE_SMOOTHING
        keeper = SceneSampler(self.population, len(centres), stretch, rng)
        objects, group, place, aligned = kind.members(keeper)
        objects, count = self._jittered(objects), len(objects)
        magnitudes = objects.magnitude[:, None].repeat(len(FILTERS), 1)
        angles = rng.uniform(0, 2 * np.pi, count)
        if aligned:
            angles = angles[group]
            place = place * np.exp(1j * angles)
        scene = Scene(
            population=objects,
            sources=Sources(np.arange(count), magnitudes, np.ones(count), angles),
            pivot=pivots[group],
            offset=np.stack([place.real, place.imag], 1) / scale,
            group=group,
            shape=(self.side, self.side),
            pixel_scale=scale,
            seed=0,
            max_shear=MAX_SHEAR,
            centres=centres,
        )
        angle = rng.uniform(0, 2 * np.pi)
        signs = [1, -1] if shear else [0]
        drawn = self._draw(scene, shear * np.outer(signs, [np.cos(angle), np.sin(angle)]))
        return Mosaic(drawn, torch.from_numpy(centres), torch.from_numpy(pivots))

    def _jittered(self, galaxies: Population) -> Population:
        return (
            galaxies.jittered(self.jitter, [self.rng] * len(galaxies)) if self.jitter else galaxies
        )

    def _draw(self, scene: Scene, shears: np.ndarray) -> Drawn:
        band = Band(psf=self.condition.drawn.psf)
        side = None if scene.centres is None else 2 * round(STAMP_REACH * self.condition.spacing)
        renderings = [
            Rendering(scene, g1, g2, band, fast=self.fast, max_side=side) for g1, g2 in shears
        ]
        images = np.stack([each.image for each in renderings])
        psf = renderings[0].psf(0, 0)
        return Drawn(*(torch.from_numpy(each).float() for each in (images, psf, shears)))
