"""Maps of the response, the masked fraction and the E and B modes, and a test of the B mode."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage, signal, stats

from shearscore.report.catalog.verdicts import NullTest, least_of

BLOCK = 3
"""A block is this many of the maps' pixels along each side. Blocks are taken as independent."""
ROWS_IN_BLOCK, MAX_BLOCKS = 3, 64
SMOOTHING = 1.5 * BLOCK
"""The sigma of the maps' Gaussian, in their pixels."""
EMPTY = 0.25
"""A place with less than this share of the usual density of rows is outside the survey."""
APERTURES = (6, 12, 24, 48)
"""Diameters in blocks."""
SPARSE = 10
"""A block is divided by its own response only as far as it holds more rows than this."""
CLUSTER_HEIGHT, CLUSTER_SIGMAS = 0.1, 5
"""A peak of the convergence above both is taken for a cluster."""
B_MODE = "B mode"


class Maps(NamedTuple):
    """Each is (ny, nx), smoothed, and NaN outside the survey."""

    extent: tuple[float, float, float, float]  # as matplotlib takes it
    smoothing: float  # in the plane's unit
    response: NDArray  # of all rows in a unit of area
    masked: NDArray | None
    convergence: NDArray  # E + iB
    noise: NDArray  # the standard deviation of either, from the galaxies' shapes

    @property
    def is_sparse(self) -> bool:
        """As when a survey's fields lie far apart."""
        return bool(np.isfinite(self.response).mean() < EMPTY)

    @property
    def shows_cluster(self) -> bool:
        noise = np.nanstd(self.convergence.imag)
        return bool(np.nanmax(self.convergence.real) > max(CLUSTER_HEIGHT, CLUSTER_SIGMAS * noise))


class MapSums:
    """On a grid that covers ``points``, which are u + iv for a sample of ``count`` usable rows."""

    def __init__(self, points: NDArray, count: int) -> None:
        width, height = np.ptp(points.real), np.ptp(points.imag)
        longer = max(width, height)
        block = max(longer / MAX_BLOCKS, math.sqrt(ROWS_IN_BLOCK * width * height / count))
        block = longer / math.ceil(longer / block)
        ny, nx = (BLOCK * max(1, math.ceil(side / block - 1e-6)) for side in (height, width))
        self._pixel = block / BLOCK
        middle = points.real.min() + width / 2 + 1j * (points.imag.min() + height / 2)
        self._corner = middle - self._pixel * (nx + 1j * ny) / 2
        self._count, self._response, self._masked, self._seen, self._power = np.zeros((5, ny, nx))
        self._shape = np.zeros((ny, nx), complex)

    def add_shapes(self, points: NDArray, shapes: NDArray, response: NDArray) -> None:
        """``shapes`` are e1 + i e2 in the plane's axes, less what the mean shear gives."""
        self._count += self._summed(points, np.ones(len(points)))
        self._response += self._summed(points, response)
        self._shape += self._summed(points, shapes.real) + 1j * self._summed(points, shapes.imag)
        self._power += self._summed(points, np.abs(shapes) ** 2 / 2)

    def add_masked(self, points: NDArray, fraction: NDArray) -> None:
        """Of flagged rows too."""
        self._seen += self._summed(points, np.isfinite(fraction))
        self._masked += self._summed(points, np.nan_to_num(fraction))

    def maps(self) -> Maps:
        def smooth(values: NDArray, sigma: float = SMOOTHING) -> NDArray:
            return ndimage.gaussian_filter(values, sigma, mode="constant")

        on_grid = smooth(np.ones(self._count.shape))
        density = smooth(self._count) / on_grid
        inside = density > EMPTY * np.median(density[self._count > 0])
        outside = np.where(inside, 0, np.nan)
        # The response is noisy, so the shapes are divided by its mean over a wider area.
        covered = smooth(1.0 * inside, 2 * SMOOTHING).clip(EMPTY)
        wide = smooth(self._response, 2 * SMOOTHING) / covered
        wide = wide.clip(EMPTY * abs(wide[inside].mean()))
        convergence = smooth(kaiser_squires(self._shape / wide))
        masked = smooth(self._masked) / smooth(self._seen).clip(1e-30) if self._seen.any() else None
        (ny, nx), low = inside.shape, self._corner
        return Maps(
            (low.real, low.real + nx * self._pixel, low.imag, low.imag + ny * self._pixel),
            SMOOTHING * self._pixel,
            smooth(self._response) / on_grid / self._pixel**2 + outside,
            None if masked is None else masked + outside,
            convergence - convergence[inside].mean() + outside * (1 + 1j),
            _noise(self._power / wide**2) + outside,
        )

    def b_mode(self) -> NullTest:
        """Lensing gives no cross shear around any circle. So in each whole disc

            z = sum(Q g_x) / sqrt(sum(Q^2 g_x^2)),    Q = x^2 (1 - x^2),

        is noise, where the sums are over blocks and x is the radius over the disc's. Each size and
        each of four placings of discs that do not overlap gives one chi-squared.
        """
        ny, nx = (side // BLOCK for side in self._count.shape)
        count, response, shape = (
            each.reshape(ny, BLOCK, nx, BLOCK).sum((1, 3))
            for each in (self._count, self._response, self._shape)
        )
        # An uneven weight would turn some E into B. So would a gap, which a sparse block is not.
        usual = np.median(count[count > 0])
        shear = shape / (response.clip(0) + SPARSE * abs(response.sum()) / count.sum())
        is_gap = count < min(EMPTY * usual, usual - 4 * math.sqrt(usual))
        found = []
        widest = min(ny, nx)
        for side in {each for each in (*APERTURES, widest) if APERTURES[0] <= each <= widest}:
            y, x = (np.indices((side, side)) - (side - 1) / 2) / (side / 2)
            weight = (x**2 + y**2) * (1 - x**2 - y**2).clip(0)
            # A disc is used only if each of these halves of it holds about as many rows.
            halves = np.array([x > 0, x < 0, y > 0, y < 0, abs(x) > abs(y), x * y > 0]) * weight
            for row, column in itertools.product((0, side // 2), repeat=2):
                shears, counts, gaps = (
                    sliding_window_view(each, (side, side))[row::side, column::side]
                    for each in (shear, count, is_gap)
                )
                in_halves = np.tensordot(counts, halves, ((2, 3), (1, 2))) / halves.sum((1, 2))
                even = in_halves.min(2) > 0.5 * in_halves.max(2)
                whole = even & ~(gaps & (weight > 0)).any((2, 3))
                cross = weight * (shears[whole] * np.exp(-2j * np.arctan2(y, x))).imag
                if (cross := cross[cross.any((1, 2))]).size:
                    z = cross.sum((1, 2)) / np.linalg.norm(cross, axis=(1, 2))
                    found.append(float(stats.chi2.sf(z @ z, len(z))))
        if not found:
            return NullTest(B_MODE, remark="the rows cover no whole disc of the maps")
        return NullTest(B_MODE, least_of(*found), remark="check the PSF model, and the sign of g2")

    def _summed(self, points: NDArray, values: NDArray) -> NDArray:
        """A row just off the grid, which the sample did not hold, goes to its edge."""
        placed, shape = np.isfinite(points), self._count.shape
        on_grid = (points[placed] - self._corner) / self._pixel
        index = (on_grid.imag.astype(int), on_grid.real.astype(int))
        cells = np.ravel_multi_index(index, shape, mode="clip")
        return np.bincount(cells, values[placed], math.prod(shape)).reshape(shape)


def _noise(variance: NDArray) -> NDArray:
    """Of the smoothed convergence, from the ``variance`` of a component of each pixel's shear.

    The map is a convolution, so its variance is that convolved with the kernel's square.
    """
    ny, nx = variance.shape
    point = np.zeros((2 * ny - 1, 2 * nx - 1), complex)
    point[ny - 1, nx - 1] = 1
    kernel = ndimage.gaussian_filter(kaiser_squires(point), SMOOTHING, mode="constant")
    return np.sqrt(signal.fftconvolve(variance, np.abs(kernel) ** 2, "same").clip(1e-30))


def kaiser_squires(shear: NDArray) -> NDArray:
    """The convergence E + iB from g1 + i g2, on a flat grid (ny, nx) with none beyond it.

    In Fourier space it is the shear times exp(-2i phi), where phi is the angle of the wavevector.
    """
    ny, nx = shear.shape
    k = fft.fftfreq(2 * nx) + 1j * fft.fftfreq(2 * ny)[:, None]
    kernel = np.exp(-2j * np.angle(k)) * (k != 0)
    return fft.ifft2(fft.fft2(shear, k.shape) * kernel)[:ny, :nx]
