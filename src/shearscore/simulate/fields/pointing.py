"""Where an exposure's pixels lie on the sky.

The sky's axes are the scene's: u to the west and v to the north, in arcsec from its centre. The
pixel p lies at

    (u, v) = offset + J (p - centre),    J = pixel_scale R(rotation) F S(g1, g2)

where S is a shear, F mirrors x if the pixels are flipped, and R turns u towards v.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from astropy.wcs import WCS
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import polar

from shearscore.errors import check_range
from shearscore.simulate.fields.lensing import (
    image_centre,
    reduced_shear,
    rotation_matrix,
    shear_matrix,
)
from shearscore.simulate.fields.scene import Scene

SCENE_CENTRE = (150.0, 0.0)
"""Its right ascension and declination, in degrees."""
MAX_WCS_SHEAR = 0.2
MIRROR = np.diag([-1.0, 1.0])


@dataclass(frozen=True)
class Pointing:
    """Without a ``shape``, an exposure is just large enough for the scene that it is taken of."""

    pixel_scale: float = 0.2  # arcsec: the root of a pixel's area
    offset: tuple[float, float] = (0.0, 0.0)  # (u, v) of the exposure's centre
    rotation: float = 0.0  # radians
    g1: float = 0.0  # the WCS's shear, on the pixels' axes
    g2: float = 0.0
    flip: bool = False
    shape: tuple[int, int] | None = None  # (ny, nx)
    number: int = 0  # exposures that differ in it have their own noise and defects

    def __post_init__(self) -> None:
        check_range("pixel_scale (arcsec)", self.pixel_scale, 0.01, 10)
        check_range("the WCS's shear |g1 + i g2|", math.hypot(self.g1, self.g2), 0, MAX_WCS_SHEAR)
        check_range("the exposure's offset (arcsec)", math.hypot(*self.offset), 0, 3600)
        check_range("the exposure's rotation (radians)", self.rotation, -100, 100)

    @classmethod
    def of_scene(cls, scene: Scene) -> Self:
        """The scene's own pixels. North is up and east to the left."""
        return cls(scene.pixel_scale, shape=scene.shape)

    @classmethod
    def of_jacobian(cls, jacobian: NDArray) -> Self:
        """The one whose J is this, which is centred on the scene."""
        area = float(np.linalg.det(jacobian))
        orthogonal, stretch = polar(jacobian)
        (cos, _), (sin, _) = orthogonal @ MIRROR if area < 0 else orthogonal
        g, rotation = complex(reduced_shear(stretch)), math.atan2(sin, cos)
        return cls(math.sqrt(abs(area)), (0, 0), rotation, g.real, g.imag, flip=area < 0)

    def over(self, scene: Scene) -> Self:
        """With its own shape, or else with that which covers the scene's image."""
        return self if self.shape else self.covering(Pointing.of_scene(scene).corners)

    def covering(self, places: NDArray) -> Self:
        """With the smallest shape that holds these (u, v): (n, 2)."""
        steps = (places - self.offset) @ np.linalg.inv(self.jacobian).T
        nx, ny = np.ceil(2 * np.abs(steps).max(0).round(6)).astype(int).tolist()
        return replace(self, shape=(ny, nx))

    @property
    def size(self) -> tuple[int, int]:
        """The shape, once there is one."""
        assert self.shape is not None
        return self.shape

    @property
    def axes(self) -> NDArray:
        """R F, whose columns are the directions of the pixels' axes without their shear."""
        turn = rotation_matrix(np.array(self.rotation))
        return turn @ MIRROR if self.flip else turn

    @property
    def distortion(self) -> NDArray:
        """J for pixels of unit area."""
        return self.axes @ shear_matrix(self.g1, self.g2)

    @property
    def jacobian(self) -> NDArray:
        return self.pixel_scale * self.distortion

    @property
    def corners(self) -> NDArray:
        """The (u, v) of the image's outer corners: (4, 2)."""
        half = np.array(self.size[::-1]) / 2
        return self.offset + (half * [[1, 1], [1, -1], [-1, 1], [-1, -1]]) @ self.jacobian.T

    @property
    def reach(self) -> float:
        """In arcsec: the radius of the widest circle about the scene's centre on the image."""
        to_edges = np.array(self.size[::-1]) / 2 - np.abs(self.pixels((0, 0)) - self._centre)
        return float((to_edges / np.linalg.norm(np.linalg.inv(self.jacobian), axis=1)).min())

    def sky(self, pixels: ArrayLike) -> NDArray:
        """(u, v) of (x, y), which count from 0: (..., 2)."""
        return self.offset + (np.asarray(pixels) - self._centre) @ self.jacobian.T

    def pixels(self, sky: ArrayLike) -> NDArray:
        """The inverse of ``sky``."""
        return self._centre + np.subtract(sky, self.offset) @ np.linalg.inv(self.jacobian).T

    def from_scene(self, scene: Scene, positions: NDArray) -> NDArray:
        """The exposure's (x, y) of the scene's."""
        return self.pixels(Pointing.of_scene(scene).sky(positions))

    @property
    def wcs(self) -> WCS:
        """All exposures share the plane that touches the sky at the scene's centre."""
        wcs = WCS(naxis=2)
        wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
        wcs.wcs.crval = SCENE_CENTRE
        wcs.wcs.crpix = self.pixels((0, 0)) + 1
        wcs.wcs.cdelt = np.array([-1, 1]) * self.pixel_scale / 3600
        wcs.wcs.pc = self.distortion
        return wcs

    @property
    def _centre(self) -> NDArray:
        return image_centre(self.size)
