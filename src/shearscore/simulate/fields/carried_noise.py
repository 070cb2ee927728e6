"""White noise that each source of a scene carries with it, as the scene is turned and sheared.

Source k has its own patch n_k of white noise, which turns and moves with it and is not stretched.
With a weight w_k that falls away from the source, and a field n_0 that stays where it is,

    noise = sum(w_k n_k) / sqrt(sum(w_k^2))

The n_k are independent, so every pixel has unit variance and no two are correlated, whatever the
turn and the shear. Yet a source meets nearly the same noise under each of them. On the
pixels of an exposure, a patch also takes the WCS's shear, which keeps it white.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from shearscore.simulate.fields import warping
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.lensing import shear_matrix
from shearscore.simulate.fields.pointing import Pointing
from shearscore.simulate.fields.scene import Scene
from shearscore.simulate.fields.streams import FieldStream, generator

SIDE, WIDTH = 36, 4.0
"""In pixels: a patch's side, and the width of its Gaussian weight."""
FLUX_POWER = 0.7
"""A weight goes as this power of the flux, so the brighter of two neighbours has more room."""
EMPTY_SKY = 1e-3
"""The weight of n_0, over that of the faintest source at its centre."""


class CarriedNoise:
    """Independent fields for one scene: (*count, ny, nx).

    They lie on the scene's pixels, or on those of a ``pointing``. Those with different ``keys`` are
    independent. Patches are ``zoom`` times as wide, for pixels that are fine beside the smoothing.
    """

    def __init__(
        self,
        scene: Scene,
        count: tuple[int, ...],
        pointing: Pointing | None = None,
        keys: tuple[int, ...] = (),
        zoom: int = 1,
    ) -> None:
        self._scene, self._pointing = scene, pointing.over(scene) if pointing else None
        side = zoom * SIDE
        self._side, self._width = side, zoom * WIDTH
        shape = self._pointing.size if self._pointing else scene.shape
        rng = generator(scene.seed, FieldStream.CARRIED_NOISE, *keys)
        self._fixed = rng.standard_normal((*count, *shape), np.float32)
        self._patches = rng.standard_normal((len(scene.sources), *count, side, side), np.float32)
        magnitudes = scene.sources.magnitudes[:, Band().number]
        self._heights = 10 ** (0.4 * FLUX_POWER * (magnitudes.max(initial=0) - magnitudes))

    def under(self, angle: float, shears: Sequence[complex]) -> Iterator[NDArray]:
        """The fields of the scene turned by ``angle``, under each shear."""
        scene, pointing = self._scene.turned(angle), self._pointing
        patches = _turned_on_sky(self._patches, angle, pointing or Pointing())
        for g in shears:
            places = scene.pivot + scene.offset @ shear_matrix(g.real, g.imag)
            yield self._placed(patches, pointing.from_scene(scene, places) if pointing else places)

    def _placed(self, patches: NDArray, places: NDArray) -> NDArray:
        side, width = self._side, self._width
        corners = np.round(places - (side - 1) / 2).astype(int)
        shifts = places - (side - 1) / 2 - corners
        patches = warping.shifted(patches, shifts)
        x, y = (np.arange(side) - (side - 1) / 2 - shifts[:, :, None]).swapaxes(0, 1)
        r2 = (x[:, None, :] ** 2 + y[:, :, None] ** 2).astype(np.float32)
        # A patch turns truly only within its inscribed circle.
        weights = np.exp(-r2 / (2 * width**2)) * (1 - r2 / (side / 2 - 1) ** 2).clip(0) ** 2
        weights *= self._heights[:, None, None]

        ny, nx = self._fixed.shape[-2:]
        total, squares = EMPTY_SKY * self._fixed, np.full((ny, nx), EMPTY_SKY**2)
        for (left, low), patch, weight in zip(corners.tolist(), patches, weights, strict=True):
            if -side < left < nx and -side < low < ny:
                on_image = np.s_[..., max(low, 0) : low + side, max(left, 0) : left + side]
                on_patch = np.s_[..., max(-low, 0) : ny - low, max(-left, 0) : nx - left]
                total[on_image] += (weight * patch)[on_patch]
                squares[on_image] += np.square(weight[on_patch])
        return total / np.sqrt(squares).astype(np.float32)


def turned_whole(white: NDArray, angle: float, pointing: Pointing) -> NDArray:
    """White fields (..., n, n) that turn about the scene's centre, on an exposure's pixels.

    n is at least the exposure's longer side. Only the inscribed circle moves as the scene does.
    Pointings of one pixel scale that are given the same field show the same noise on the sky.
    """
    (ny, nx), side = pointing.size, white.shape[-1]
    shift = pointing.pixels((0, 0)) - (side - 1) / 2
    turned = _turned_on_sky(white, angle, pointing)
    return warping.shifted(turned[None], shift[None])[0, ..., :ny, :nx]


def _turned_on_sky(fields: NDArray, angle: float, pointing: Pointing) -> NDArray:
    """Fields on the scene's axes, turned by ``angle``, as the pixels see them about their centre:

    S(-g) F R(angle - rotation) = S(-g) R(rotation - angle) F, if F is a mirror
    """
    angle, g = angle - pointing.rotation, complex(pointing.g1, pointing.g2)
    if pointing.flip:
        fields, angle = fields[..., ::-1], -angle
    return warping.sheared(fields, -g, angle) if g else warping.turned(fields, angle)
