"""White noise that each source of a scene carries with it, as the scene is turned and sheared.

Source k has its own patch n_k of white noise, which turns and moves with it and is not stretched.
With a weight w_k that falls away from the source, and a field n_0 that stays where it is,

    noise = sum(w_k n_k) / sqrt(sum(w_k^2))

The n_k are independent, so every pixel has unit variance and no two are correlated, whatever the
turn and the shear. Yet a source meets nearly the same noise under each of them.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from shearscore.simulate.fields import warping
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.lensing import shear_matrix
from shearscore.simulate.fields.scene import Scene
from shearscore.simulate.fields.streams import Part, generator

SIDE, WIDTH = 36, 4.0
"""In pixels: a patch's side, and the width of its Gaussian weight."""
FLUX_POWER = 0.7
"""A weight goes as this power of the flux, so the brighter of two neighbours has more room."""
EMPTY_SKY = 1e-3
"""The weight of n_0, over that of the faintest source at its centre."""


class CarriedNoise:
    """Independent fields for one scene: (*count, ny, nx)."""

    def __init__(self, scene: Scene, count: tuple[int, ...]) -> None:
        self._scene, rng = scene, generator(scene.seed, Part.CARRIED_NOISE)
        self._fixed = rng.standard_normal((*count, *scene.shape), np.float32)
        self._patches = rng.standard_normal((len(scene.sources), *count, SIDE, SIDE), np.float32)
        magnitudes = scene.sources.magnitudes[:, Band().number]
        self._heights = 10 ** (0.4 * FLUX_POWER * (magnitudes.max(initial=0) - magnitudes))

    def under(self, angle: float, shears: Sequence[complex]) -> Iterator[NDArray]:
        """The fields of the scene turned by ``angle``, under each shear."""
        scene, patches = self._scene.turned(angle), warping.turned(self._patches, angle)
        for g in shears:
            yield self._placed(patches, scene.pivot + scene.offset @ shear_matrix(g.real, g.imag))

    def _placed(self, patches: NDArray, places: NDArray) -> NDArray:
        corners = np.round(places - (SIDE - 1) / 2).astype(int)
        shifts = places - (SIDE - 1) / 2 - corners
        patches = warping.shifted(patches, shifts)
        x, y = (np.arange(SIDE) - (SIDE - 1) / 2 - shifts[:, :, None]).swapaxes(0, 1)
        r2 = (x[:, None, :] ** 2 + y[:, :, None] ** 2).astype(np.float32)
        # A patch turns truly only within its inscribed circle.
        weights = np.exp(-r2 / (2 * WIDTH**2)) * (1 - r2 / (SIDE / 2 - 1) ** 2).clip(0) ** 2
        weights *= self._heights[:, None, None]

        ny, nx = self._scene.shape
        total, squares = EMPTY_SKY * self._fixed, np.full((ny, nx), EMPTY_SKY**2)
        for (left, low), patch, weight in zip(corners.tolist(), patches, weights, strict=True):
            if -SIDE < left < nx and -SIDE < low < ny:
                on_image = np.s_[..., max(low, 0) : low + SIDE, max(left, 0) : left + SIDE]
                on_patch = np.s_[..., max(-low, 0) : ny - low, max(-left, 0) : nx - left]
                total[on_image] += (weight * patch)[on_patch]
                squares[on_image] += np.square(weight[on_patch])
        return total / np.sqrt(squares).astype(np.float32)
