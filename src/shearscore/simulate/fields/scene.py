"""A scene: sources and their unsheared places, with no PSF, shear or noise yet."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from shearscore.errors import InputError, check_range
from shearscore.simulate.fields.lensing import MAX_SHEAR, image_centre, rotation_matrix
from shearscore.simulate.fields.sources import (
    MAGNITUDES,
    Sources,
    draw_companions,
    draw_galaxies,
    draw_stars,
    galaxy_density,
)
from shearscore.simulate.fields.streams import FieldStream, generator
from shearscore.simulate.population import Population

SIDE_RANGE = (16, 50_000)
"""The pixels that a field may have along one side."""
MAX_SOURCES = 20_000_000
BORDER = 20.0
"""Sources lie this many arcsec beyond the image at any shear, and shine in."""
CLUSTER_MEMBERS, CLUSTER_WIDTHS = 8, (2.0, 15.0)
"""A cluster's mean number of galaxies, and the range of its Gaussian width in arcsec."""
USUAL_SHEAR = 0.1
"""Unless told otherwise, a field has room for any |g| up to this."""
NO_GROUP = -1


@dataclass(frozen=True)
class Scene:
    """Under a shear matrix S, a source appears at ``pivot + S offset``."""

    population: Population
    sources: Sources
    pivot: NDArray  # (n, 2), as (x, y) in pixels from 0: the point that the source shears about
    offset: NDArray  # (n, 2), from the pivot, in pixels
    group: NDArray  # (n,), the source's cluster or its place in `centres`, or NO_GROUP
    shape: tuple[int, int]  # (ny, nx)
    pixel_scale: float  # arcsec
    seed: int
    max_shear: float  # the largest |g| at which sources still fill the image
    centres: NDArray | None = None  # (groups, 2), the whole pixels of a mosaic's grid

    @property
    def positions(self) -> NDArray:
        """Without shear: (n, 2)."""
        return self.pivot + self.offset

    def turned(self, angle: float = np.pi / 2) -> Self:
        """Everything turned about its pivot. By 90 degrees, that reverses every shape. By another
        angle, a field has sources only in its inscribed circle for sure."""
        if self.centres is None and self.shape[0] != self.shape[1]:
            raise InputError(f"a field of shape {self.shape} cannot be turned; make it square")
        sources = replace(self.sources, angle=self.sources.angle + angle)
        offset = self.offset @ rotation_matrix(np.array(angle)).T
        return replace(self, sources=sources, offset=offset)

    def take(self, kept: NDArray) -> Self:
        """With only these sources."""
        sources = Sources(*(each[kept] for each in vars(self.sources).values()))
        pivot, offset, group = self.pivot[kept], self.offset[kept], self.group[kept]
        return replace(self, sources=sources, pivot=pivot, offset=offset, group=group)


def field_scene(
    population: Population,
    shape: tuple[int, int],
    seed: int,
    *,
    pixel_scale: float = 0.2,
    magnitudes: tuple[float, float] = MAGNITUDES,
    stars: float = 0.0,
    clustered: float = 0.0,
    max_shear: float = USUAL_SHEAR,
    density: float | None = None,
    binaries: float = 0.0,
) -> Scene:
    """The reference field, which shears as a whole about the image's centre.

    ``stars`` is their number to a square arcmin, and the share ``binaries`` of them has a
    companion. The share ``clustered`` of the galaxies is moved into clusters, and the others stay
    where they were. A ``density`` of galaxies, to a square arcmin, replaces that of the
    ``magnitudes``.
    """
    _check_grid(shape, pixel_scale)
    check_range("stars (to a square arcmin)", stars, 0, 1000)
    check_range("the clustered share", clustered, 0, 1)
    check_range("the share of binaries", binaries, 0, 1)
    check_range("max_shear", max_shear, 0, MAX_SHEAR)
    # The box holds the unsheared place of every point of the image and its border.
    visible = np.array(shape[::-1]) / 2 + BORDER / pixel_scale
    half = (visible + max_shear * np.hypot(*visible)) / np.sqrt(1 - max_shear**2)
    area = np.prod(2 * half * pixel_scale / 60)
    expected = area * (galaxy_density(magnitudes) if density is None else density)
    _check_count(expected + area * stars)

    rng = generator(seed, FieldStream.POSITIONS)
    offset = rng.uniform(-half, half, (rng.poisson(expected), 2))
    galaxies = draw_galaxies(population, len(offset), magnitudes, seed)
    offset, group = _cluster(offset, clustered, half, pixel_scale, seed)

    rng = generator(seed, FieldStream.STARS)
    star_offset = rng.uniform(-half, half, (rng.poisson(area * stars), 2))
    singles = draw_stars(len(star_offset), rng)
    primary, companions, apart = draw_companions(
        singles, binaries, generator(seed, FieldStream.BINARIES)
    )
    offset = np.concatenate([offset, star_offset, star_offset[primary]])
    # A companion has a pivot of its own, so that shear does not stretch the pair.
    pivot = np.tile(image_centre(shape), (len(offset), 1))
    pivot[len(pivot) - len(primary) :] += apart / pixel_scale
    return Scene(
        population=population,
        sources=galaxies.joined(singles).joined(companions),
        pivot=pivot,
        offset=offset,
        group=np.concatenate([group, np.full(len(offset) - len(group), NO_GROUP)]),
        shape=(shape[0], shape[1]),
        pixel_scale=pixel_scale,
        seed=seed,
        max_shear=max_shear,
    )


def mosaic_scene(
    population: Population,
    grid: tuple[int, int],
    seed: int,
    *,
    spacing: int = 64,
    members: tuple[int, int] = (1, 1),
    radius: float = 2.0,
    pixel_scale: float = 0.2,
    magnitudes: tuple[float, float] = (21.0, 26.5),
) -> Scene:
    """Small scenes in empty sky, on a ``grid`` of (rows, columns), ``spacing`` pixels apart.

    Each has from ``members[0]`` to ``members[1]`` galaxies, at random within ``radius`` arcsec of
    its pivot, and a lone galaxy is at the pivot. The pivot is within half a pixel of the grid's
    point, and does not move with the shear.
    """
    check_range("spacing (pixels)", spacing, SIDE_RANGE[0])
    shape = (grid[0] * spacing, grid[1] * spacing)
    _check_grid(shape, pixel_scale)
    check_range("the fewest members", members[0], 1)
    check_range("the most members", members[1], members[0])
    _check_count(grid[0] * grid[1] * members[1])
    check_range("radius (arcsec)", radius, 0)

    rng = generator(seed, FieldStream.POSITIONS)
    centres = np.indices(grid).reshape(2, -1)[::-1].T * spacing + spacing // 2
    pivots = centres + rng.uniform(-0.5, 0.5, centres.shape)
    counts = rng.integers(members[0], members[1] + 1, len(centres))
    group = np.repeat(np.arange(len(centres)), counts)
    distance = radius / pixel_scale * np.sqrt(rng.random(len(group))) * (counts[group] > 1)
    direction = rng.uniform(0, 2 * np.pi, len(group))
    return Scene(
        population=population,
        sources=draw_galaxies(population, len(group), magnitudes, seed),
        pivot=pivots[group],
        offset=distance[:, None] * np.stack([np.cos(direction), np.sin(direction)], 1),
        group=group,
        shape=shape,
        pixel_scale=pixel_scale,
        seed=seed,
        max_shear=MAX_SHEAR,
        centres=centres,
    )


def _cluster(
    offset: NDArray, share: float, half: NDArray, pixel_scale: float, seed: int
) -> tuple[NDArray, NDArray]:
    """Move a share of the galaxies into round clusters. Returns all offsets and their groups."""
    rng = generator(seed, FieldStream.CLUSTERS)
    moved = rng.random(len(offset)) < share
    count = 1 + int(moved.sum()) // CLUSTER_MEMBERS
    centre = rng.uniform(-half, half, (count, 2))
    narrowest, widest = CLUSTER_WIDTHS
    width = np.exp(rng.uniform(np.log(narrowest), np.log(widest), (count, 1))) / pixel_scale
    cluster = rng.integers(count, size=len(offset))
    member = centre[cluster] + width[cluster] * rng.standard_normal(offset.shape)
    member = (member + half) % (2 * half) - half  # wrapped, which keeps the mean density even
    return np.where(moved[:, None], member, offset), np.where(moved, cluster, NO_GROUP)


def _check_grid(shape: tuple[int, int], pixel_scale: float) -> None:
    for side in shape:
        check_range("the image's side (pixels)", side, *SIDE_RANGE)
        if not isinstance(side, int | np.integer):
            raise InputError(f"the image's side is {side!r} pixels; give a whole number")
    check_range("pixel_scale (arcsec)", pixel_scale, 0.01, 10)


def _check_count(sources: float) -> None:
    if sources > MAX_SOURCES:
        raise InputError(
            f"the scene would hold {sources:.3g} sources, and the limit is {MAX_SOURCES:.3g}; "
            "make it smaller or shallower"
        )
