"""Where images lie on the sky, and which of them overlap.

Places are unit vectors, (n, 3), so the poles and the wrap of right ascension are nothing special.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from shearscore.errors import InputError
from shearscore.images.projection import Projection

ARCSEC = np.pi / 648_000
MARGIN = 5 * ARCSEC
"""A peak may lie just off its image, and its partner in another image a little further."""
POINTS_ON_A_SIDE = 8


def unit_vectors(ra: NDArray, dec: NDArray) -> NDArray:
    """From degrees."""
    ra, dec = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], -1)


@dataclass(frozen=True)
class Footprint:
    """The image lies within ``margin`` radians of the great circles that join its corners."""

    corners: NDArray  # (4, 3)
    normals: NDArray  # (4, 3): of those circles, pointing outwards
    margin: float

    @classmethod
    def of(cls, projection: Projection, shape: tuple[int, ...]) -> Self:
        ny, nx = shape[-2:]
        steps = np.arange(4 * POINTS_ON_A_SIDE) / POINTS_ON_A_SIDE
        x = np.interp(steps, range(5), [0, nx, nx, 0, 0]) - 0.5
        y = np.interp(steps, range(5), [0, 0, ny, ny, 0]) - 0.5
        world = projection.position(x, y)
        outline = unit_vectors(world.ra.deg, world.dec.deg)
        if not np.isfinite(outline).all():
            raise InputError("the WCS puts part of the image off the sky; correct it")
        corners = outline[::POINTS_ON_A_SIDE]
        normals = np.cross(corners, np.roll(corners, -1, 0) - corners)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        normals *= -np.sign(normals @ corners.mean(0))[:, None]
        bulge = (outline @ normals.T).max()
        return cls(corners, normals, MARGIN + 2 * float(bulge))

    def may_hold(self, places: NDArray) -> NDArray:
        return (places @ self.normals.T < self.margin).all(1)

    def mostly_overlaps(self, other: "Footprint") -> bool:
        """Whether each holds the other's middle."""
        pairs = ((self, other), (other, self))
        return all((first.normals @ second.corners.mean(0) < 0).all() for first, second in pairs)

    def may_overlap(self, other: "Footprint") -> bool:
        """Two convex shapes are apart if one lies wholly beyond a side of the other."""
        return not any(
            (second.corners @ first.normals.T > self.margin + other.margin).all(0).any()
            for first, second in ((self, other), (other, self))
        )


def overlapping(footprints: Sequence[Footprint]) -> list[tuple[int, int]]:
    """The pairs that may overlap, each once."""
    if not footprints:
        return []
    corners = np.array([each.corners for each in footprints])
    centres = corners.mean(1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(1)
    radii += [2 * each.margin for each in footprints]
    # The larger of a pair finds the smaller within twice its own radius.
    near = KDTree(centres).query_ball_point(centres, 2 * radii)
    pairs = {(min(i, j), max(i, j)) for i, others in enumerate(near) for j in others if i != j}
    return [(i, j) for i, j in sorted(pairs) if footprints[i].may_overlap(footprints[j])]
