"""The one grid on which several images are measured, and where each of them lies on it.

The canvas has the first image's axes, without its shear and its distortion. On the sky it is a
stereographic projection, which keeps every shape. No image is resampled onto it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from astropy.wcs import WCS
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from shearscore.errors import InputError
from shearscore.images.planes import Box
from shearscore.images.projection import FitsProjection, FlatProjection, Projection
from shearscore.observations.bands import first_placed, labels
from shearscore.observations.observation import Observation

DEGREES, NODES, TOLERANCE = (1, 3, 5, 7, 9), 14, 1e-3
"""A WCS is replaced by the lowest polynomial that follows it, on a square of this many places, to
this many pixels."""
MAX_RESIDUAL = 0.05
"""In pixels. A WCS that the highest misses by more is refused."""
MAX_SIDE, MAX_STEPS = 100_000, 6
SAMPLES = 48
"""Along each axis of the canvas: the places at which its coverage is counted."""

ToPlane = Callable[[NDArray, NDArray], NDArray]
"""An image's x and y, to coordinates (2, n) on a plane."""


@dataclass(frozen=True)
class Placement:
    """From an image's pixels to the canvas's. Places are (n, 2), as x and y."""

    shape: tuple[int, ...]  # the image's
    coefficients: NDArray  # (2, in y, in x), of powers of coordinates that span -1 to 1
    gain: float = 1.0  # the factor on its pixels that gives it the flux scale of the others

    @classmethod
    def fitted(cls, name: str, shape: tuple[int, ...], to_canvas: ToPlane) -> Self:
        v, u = np.cos(np.pi * np.indices((NODES, NODES)).reshape(2, -1) / (NODES - 1))
        true = to_canvas((u + 1) * shape[1] / 2 - 0.5, (v + 1) * shape[0] / 2 - 0.5).T
        if not np.isfinite(true).all():
            raise InputError(f"the WCS puts part of {name} off the sky; correct it")
        for degree in DEGREES:
            design = polynomial.polyvander2d(v, u, (degree, degree))
            solution = np.linalg.lstsq(design, true, rcond=None)[0]
            if (residual := np.abs(design @ solution - true).max()) < TOLERANCE:
                break
        if residual > MAX_RESIDUAL:
            raise InputError(
                f"the WCS of {name} is too uneven to follow: a smooth map misses it by "
                f"{residual:.2g} pixels; cut the image into smaller ones"
            )
        return cls(shape, solution.T.reshape(2, degree + 1, degree + 1))

    def moved(self, matrix: NDArray, offset: NDArray) -> Self:
        """With each place p on the canvas taken to matrix p + offset."""
        coefficients = np.tensordot(matrix, self.coefficients, 1)
        coefficients[:, 0, 0] += offset
        return replace(self, coefficients=coefficients)

    def to_canvas(self, pixels: NDArray) -> NDArray:
        return self._with_jacobian(pixels)[0]

    def jacobian(self, pixels: NDArray) -> NDArray:
        """d(canvas) / d(pixel): (n, 2, 2)."""
        return self._with_jacobian(pixels)[1]

    def of_box(self, box: Box) -> NDArray:
        """The canvas's x and y at each pixel of the box: (2, ny, nx)."""
        in_y, in_x = (
            self._powers(np.arange(each.start, each.stop, each.step), n)[:, 0]
            for each, n in zip(box, self.shape, strict=True)
        )
        return in_y @ self.coefficients @ in_x.T

    def to_pixels(self, places: NDArray) -> NDArray:
        """By Newton's method. Off the image, the map goes on as it is at the nearest edge."""
        pixels = np.tile((np.array(self.shape[::-1]) - 1) / 2, (len(places), 1))
        for _ in range(MAX_STEPS):
            last, inside = pixels, self.nearest(pixels)
            found, jacobian = self._with_jacobian(inside)
            pixels = inside + np.linalg.solve(jacobian, (places - found)[..., None])[..., 0]
            if self.coefficients.shape[1] == 2 or np.abs(pixels - last).max(initial=0) < 0.1:
                break
        return pixels

    def nearest(self, pixels: NDArray) -> NDArray:
        """The nearest places on the image."""
        return pixels.clip(0, np.array(self.shape[::-1]) - 1)

    def depth(self, x: NDArray, y: NDArray) -> NDArray:
        """How many pixels inside the image's edge a place of its own lies. Negative outside."""
        ny, nx = self.shape
        return np.minimum(np.minimum(x, nx - 1 - x), np.minimum(y, ny - 1 - y)) + 0.5

    def covers(self, places: NDArray, margin: float = 0.0) -> NDArray:
        return self.depth(*self.to_pixels(places).T) > margin

    def bounds(self) -> NDArray:
        """The least and the greatest (x, y) that it reaches on the canvas."""
        grid = np.indices((5, 5)).reshape(2, -1).T / 4 * self.shape[::-1] - 0.5
        places = self.to_canvas(grid)
        return np.array([places.min(0), places.max(0)])

    def _with_jacobian(self, pixels: NDArray) -> tuple[NDArray, NDArray]:
        in_x, in_y = map(self._powers, pixels.T, self.shape[::-1])
        # By the source, the canvas's axis, and the order of the derivative in y and in x.
        sums = in_y[:, None] @ self.coefficients @ in_x.swapaxes(1, 2)[:, None]
        return sums[..., 0, 0], np.stack([sums[..., 0, 1], sums[..., 1, 0]], 2)

    def _powers(self, pixel: NDArray, side: int) -> NDArray:
        """Along one axis, and their derivatives by the pixel: (n, 2, powers)."""
        order = np.arange(self.coefficients.shape[1])
        powers = np.vander((2 * pixel + 1) / side - 1, len(order), increasing=True)
        return np.stack([powers, np.roll(powers, 1, 1) * order * 2 / side], 1)


@dataclass(frozen=True)
class Canvas:
    shape: tuple[int, ...]
    pixel_scale: float
    projection: Projection | None
    placements: tuple[Placement, ...]

    @classmethod
    def of(cls, images: Sequence[Observation], on_one_grid: bool = False) -> Self:
        """Its pixels are as coarse as those of the coarsest image, and it holds them all. For
        images that are to be measured ``on_one_grid``, it is that grid itself."""
        if on_one_grid:
            first, projection = images[0], first_placed(images).projection
            same = Placement.fitted(first.name, first.shape, lambda x, y: np.array([x, y]))
            return cls(first.shape, first.pixel_scale, projection, (same,) * len(images))
        scale = max(each.pixel_scale for each in images)
        plane = _Plane(first_placed(images), scale)
        placements = [Placement.fitted(each.name, each.shape, plane.of(each)) for each in images]
        # Rounding must not add a row to an image that is the canvas itself.
        ends = np.concatenate([each.bounds() for each in placements]).round(2) + 0.5
        low, high = np.floor(ends.min(0)), np.ceil(ends.max(0))
        if (side := (high - low).max()) > MAX_SIDE:
            raise InputError(
                f"the images span {side:.3g} pixels, and the limit is {MAX_SIDE}; check their WCS, "
                "or give separate fields to shearscore survey"
            )
        nx, ny = (high - low).astype(int).tolist()
        moved = tuple(each.moved(np.eye(2), -low) for each in placements)
        return cls((ny, nx), scale, plane.projection(-low), moved)

    def shares(self) -> NDArray:
        """The share of the covered area that each image has."""
        places = (np.indices((SAMPLES, SAMPLES)).reshape(2, -1).T + 0.5) / SAMPLES
        covered = np.array([each.covers(places * self.shape[::-1]) for each in self.placements])
        return np.maximum(covered.sum(1), 1) / max(covered.any(0).sum(), 1)


class _Plane:
    """The canvas before it is given a corner. The reference's centre keeps its x and y."""

    def __init__(self, reference: Observation, scale: float) -> None:
        self._reference, self._scale = reference, scale
        self._centre = (np.array(reference.shape[::-1]) - 1) / 2
        self._matrix = scale * np.eye(2)
        """d(west, north) / d(x, y), in arcsec."""
        if reference.projection:
            left, _, right = np.linalg.svd(reference.projection.central_jacobian(reference.shape))
            self._matrix = scale * left @ right

    def projection(self, shift: NDArray) -> Projection | None:
        """With ``shift`` added to every x and y."""
        if (own := self._reference.projection) is None or not own.wcs:
            return own and FlatProjection(self._matrix)
        wcs, middle = WCS(naxis=2), own.position(*self._centre[:, None])
        wcs.wcs.ctype, wcs.wcs.radesys = ["RA---STG", "DEC--STG"], "ICRS"
        wcs.wcs.crval = [middle.ra.deg[0], middle.dec.deg[0]]
        wcs.wcs.lonpole = 180
        wcs.wcs.crpix = self._centre + shift + 1
        wcs.wcs.cd = self._matrix * [[-1], [1]] / 3600
        return FitsProjection(wcs)

    def of(self, image: Observation) -> ToPlane:
        reference, own = self._reference, image.projection
        if own is None:
            return self._without_wcs(image)
        assert reference.projection is not None
        if bool(own.wcs) != bool(reference.projection.wcs):
            raise InputError(
                f"of {reference.name} and {image.name}, one has a WCS on the sky and the other "
                "flat coordinates; give them the same kind"
            )
        if canvas := own.wcs and self.projection(np.zeros(2)):

            def on_sky(x: NDArray, y: NDArray) -> NDArray:
                world = own.position(x, y)
                return np.array(canvas.wcs.wcs_world2pix(world.ra.deg, world.dec.deg, 0))

            return on_sky
        origin = reference.projection.flat(*self._centre[:, None])
        inverse = np.linalg.inv(self._matrix)
        return lambda x, y: inverse @ (own.flat(x, y) - origin) + self._centre[:, None]

    def _without_wcs(self, image: Observation) -> ToPlane:
        """It is taken to lie on the reference's pixels, at its own place in their parent."""
        reference = self._reference
        shift = np.subtract(image.grid_origin, reference.grid_origin)
        sizes = (reference.pixel_scale, image.pixel_scale)
        difference = None
        if image.shape != reference.shape and not shift.any():
            difference = f"their shapes are {reference.shape} and {image.shape}"
        elif not math.isclose(*sizes, rel_tol=1e-4):
            difference = 'their pixels are {:.6g}" and {:.6g}"'.format(*sizes)
        elif reference.projection and shift.any():
            difference = f"they start at {reference.parent_origin} and {image.parent_origin}"
        if difference:
            raise InputError(
                f"{' and '.join(labels([reference, image]))} are not on one grid: {difference}; "
                "give each a WCS, or detect in each by itself"
            )
        if reference.projection:
            return self.of(reference)
        return lambda x, y: np.array([x, y]) + shift[:, None]
