"""Random squares of a real field, as the cameras that its simulations are seen through."""

import math

import numpy as np
from numpy.typing import NDArray

from shearscore.errors import InputError
from shearscore.measure.fields.arrangement import Arrangement
from shearscore.observations.canvas import Canvas
from shearscore.simulate.fields.conditions import ObservingConditions, Square

MAX_BAD = 0.95
"""An image has no use in a square where a larger share of its pixels is bad."""
CANDIDATES = 256
"""The places in each image from which a square's centre is drawn."""


class Squares:
    """A scene has the axes and the pixel scale of the grid on which the ``images`` are measured."""

    def __init__(self, images: Arrangement, noise_from_sky: bool) -> None:
        self._images = images
        self._conditions = [
            ObservingConditions(each.observation, noise_from_sky) for each in images.inspections
        ]

    def draw(self, across: int, step: int, rng: np.random.Generator) -> list[Square]:
        """For a scene of ``across`` times ``step`` pixels: a square of each image that has a use
        there. The list is empty if a band has none."""
        side, squares = across * step, list[Square | None]()
        if canvas := self._images.canvas:
            place, scale = self._place(canvas, rng), canvas.pixel_scale
            for conditions, placement in zip(self._conditions, canvas.placements, strict=True):
                if not placement.covers(place).item():
                    squares.append(None)
                    continue
                pixel = placement.to_pixels(place)
                jacobian = scale * placement.jacobian(pixel)[0]
                squares.append(conditions.square_around(pixel[0], jacobian, across, side * scale))
        else:
            corner = rng.integers(self._images.shape[::-1]) - side // 2
            squares = [each.square(corner, across, step) for each in self._conditions]
        squares = [each if each and each.bad.mean() < MAX_BAD else None for each in squares]
        in_every_band = all(map(any, self._images.by_band(squares)))
        return [each for each in squares if each] if in_every_band else []

    def _place(self, canvas: Canvas, rng: np.random.Generator) -> NDArray:
        """(1, 2) on the canvas, evenly over the sky that every band covers."""
        places, areas = [], []
        for each in canvas.placements:
            pixels = rng.uniform(0, np.subtract(each.shape[::-1], 1), (CANDIDATES, 2))
            places.append(each.to_canvas(pixels))
            areas.append(math.prod(each.shape) * np.abs(np.linalg.det(each.jacobian(pixels))))
        candidates = np.concatenate(places)
        covered = [each.covers(candidates) for each in canvas.placements]
        in_every_band = np.all([np.any(band, 0) for band in self._images.by_band(covered)], 0)
        # Where n images overlap, the candidates are n times as dense.
        weights = in_every_band * np.concatenate(areas) / np.sum(covered, 0).clip(1)
        if not weights.any():
            raise InputError(
                "next to none of the sky is in every band; check their WCS, or validate each by "
                "itself"
            )
        return candidates[rng.choice(len(candidates), 1, p=weights / weights.sum())]
