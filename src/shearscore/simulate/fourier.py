"""Draw parametric galaxies in batches, from a table of Sersic transforms."""

from collections.abc import Sequence
from functools import cache, lru_cache

import galsim
import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import gammaincinv, gammaln
from torch import Tensor

from shearscore.calibrate.modes import FourierGrid
from shearscore.conventions import ZERO_POINT
from shearscore.simulate.placement import StampPlacement
from shearscore.simulate.population import Population
from shearscore.simulate.render import rounded_index
from shearscore.simulate.survey import Survey

TABLE_SIZE, KNEE = 1024, 2.0
"""A transform is tabulated evenly in k / (k + KNEE), with k in units of 1 / half-light radius."""
PERIODS = (1.125, 1.5, 2.0, 3.0, 4.5, 7.0)
"""In stamps. A galaxy gets the shortest at which its periodic copies do not reach the stamp."""
FOLDING, TRUNCATION = 1.5e-4, 3e-4
"""The errors allowed from those copies and from the modes left out, as shares of the peak."""
BLOCK_MODES = 2**17
"""Modes evaluated at a time, so that they stay in the cache."""


def render_batch(
    galaxies: Population, survey: Survey, placements: Sequence[StampPlacement], shears: NDArray
) -> Tensor:
    """As ``render``, for all ``galaxies`` with their own ``shears`` (n, s, 2): (n, s, ny, nx)."""
    count, per_galaxy = shears.shape[:2]
    present = galaxies.share > 0
    index = rounded_index(np.where(present, galaxies.sersic_index, 1))
    radius, ratio, angle = (
        np.where(present, each, 1)
        for each in (galaxies.radius, galaxies.axis_ratio, galaxies.angle)
    )
    turned = angle + np.array([each.angle for each in placements])[:, None]
    shape = _matrix((1 - ratio) / (1 + ratio) * np.exp(2j * turned)) * radius[..., None, None]
    lensed = _matrix(shears @ [1, 1j])[:, :, None] @ shape[:, None]
    metric = torch.from_numpy(lensed @ lensed.swapaxes(-1, -2)).float().flatten(0, 1)
    indices, rows = np.unique(index, return_inverse=True)
    table = torch.cat([sersic_table(float(each)) for each in indices])

    def each_stamp(values: NDArray) -> Tensor:
        return torch.from_numpy(np.repeat(values, per_galaxy, 0))

    flux = 10 ** (0.4 * (ZERO_POINT - galaxies.magnitude[:, None]))
    fluxes = each_stamp(flux * np.c_[galaxies.share, 1 - galaxies.share.sum(1)]).float()
    starts = each_stamp(rows.reshape(index.shape) * TABLE_SIZE).int()
    centres = np.array([each.offset for each in placements]) * survey.pixel_scale
    offsets = each_stamp(centres).float()
    stretch = (1 + np.abs(shears @ [1, 1j]).max(1, keepdims=True)) ** 1.5
    classes = each_stamp(_periods(galaxies.share, radius * stretch, ratio, index, centres, survey))

    images = torch.empty(count * per_galaxy, survey.stamp_size, survey.stamp_size)
    for period in classes.unique().tolist():
        fourier, blur = _blur(survey, round(PERIODS[period] * survey.stamp_size))
        k = fourier.cast(fourier.k)
        for block in (classes == period).nonzero()[:, 0].split(1 + BLOCK_MODES // blur.numel()):
            spectrum = _spectrum(k, metric[block, 0], table, starts[block, 0], fluxes[block, 0])
            if len(double := (fluxes[block, 1] > 0).nonzero()[:, 0]):
                with_bulge = block[double]
                second = (
                    metric[with_bulge, 1],
                    table,
                    starts[with_bulge, 1],
                    fluxes[with_bulge, 1],
                )
                spectrum.index_add_(2, double, _spectrum(k, *second))
            spectrum += fluxes[block, 2, None]
            moved = fourier.shift(spectrum * blur, *offsets[block].T.flip(0))
            images[block] = fourier.synthesise(moved, survey.stamp_size)
    return images.unflatten(0, (count, per_galaxy))


def _matrix(shear: NDArray) -> NDArray:
    """The map of a complex shear that keeps areas: (..., 2, 2), on (x, y)."""
    g1, g2 = shear.real, shear.imag
    matrix = np.stack([np.stack([1 + g1, g2], -1), np.stack([g2, 1 - g1], -1)], -2)
    return matrix / np.sqrt(1 - abs(shear) ** 2)[..., None, None]


def _spectrum(k: Tensor, metric: Tensor, table: Tensor, starts: Tensor, flux: Tensor) -> Tensor:
    """One component of n galaxies, at +ky and -ky: (2, K, n, K)."""
    ky = torch.stack([k, -k])[..., None, None]
    (xx, xy), (_, yy) = metric.permute(1, 2, 0)[..., None]
    squared = torch.addcmul(xx * k**2, 2 * xy * k, ky)
    squared += yy * ky**2
    size = squared.clamp_(min=0).sqrt_()
    position = size.div_(size + KNEE).mul_(TABLE_SIZE - 1)
    cell = position.int().add_(starts[:, None])
    found = table.index_select(0, cell.flatten()).view(cell.shape)
    return torch.addcmul(found.real, found.imag, position.frac_()).mul_(flux[:, None])


@cache
def sersic_table(index: float) -> Tensor:
    """Each cell's value and its rise, as one complex number so that one look-up gets both."""
    profile = (
        galsim.Exponential(half_light_radius=1)
        if index == 1
        else galsim.Sersic(index, half_light_radius=1)
    )
    position = np.linspace(0, 1, TABLE_SIZE)[:-1]
    values = np.array([profile.kValue(k, 0).real for k in KNEE * position / (1 - position)] + [0])
    return torch.from_numpy(values + 1j * np.diff(values, append=0)).to(torch.complex64)


@lru_cache(maxsize=32)
def _blur(survey: Survey, size: int) -> tuple[FourierGrid, Tensor]:
    """The modes that the PSF passes, for a period of ``size`` pixels, and the PSF's spectrum."""
    step = 2 * np.pi / (size * survey.pixel_scale)
    reach = int(1.3 * survey.blur.maxk / step)
    side = 2 * reach + 1
    transfer = survey.blur.drawKImage(nx=side, ny=side, scale=step).array
    ring = np.abs(np.indices(transfer.shape) - reach).max(0)
    inside = np.bincount(ring.ravel(), np.abs(transfer).ravel()).cumsum()
    count = 1 + int(np.searchsorted(inside, (1 - TRUNCATION) * inside[-1]))
    right = transfer[:, reach : reach + count]
    halves = np.stack([right[reach:][:count], right[reach::-1][:count]])[:, :, None]
    return FourierGrid(size, survey.pixel_scale, count, torch.empty(0)), torch.from_numpy(
        halves
    ).to(torch.complex64)


def _periods(
    share: NDArray,
    radius: NDArray,
    ratio: NDArray,
    index: NDArray,
    centres: NDArray,
    survey: Survey,
) -> NDArray:
    """Each galaxy's place in ``PERIODS``. All arrays but ``centres`` are (n, components)."""
    distance = (np.array(PERIODS)[:, None, None] - 0.5) * survey.stamp_size * survey.pixel_scale
    distance = (distance - np.abs(centres).max(1, keepdims=True)).clip(0)
    major, minor, b = radius / np.sqrt(ratio), radius * np.sqrt(ratio), gammaincinv(2 * index, 0.5)
    log_central = 2 * index * np.log(b) - gammaln(2 * index) - np.log(2 * np.pi * index * radius**2)
    wings = share * np.exp(log_central - b * (distance / major) ** (1 / index))
    width = survey.pixel_scale / np.sqrt(np.pi * survey.psf_image.max())
    extent = np.pi * np.hypot(major, width) * np.hypot(minor, width)
    peak = (share / extent).sum(1) + (1 - share.sum(1)) / (np.pi * width**2)
    # The PSF has wings too, so a neighbour's copies stay as far off as a central galaxy's.
    near = distance[..., 0] < ((PERIODS[0] - 0.5) * survey.stamp_size - 1) * survey.pixel_scale
    return (near | (wings.sum(2) > FOLDING * peak)).sum(0).clip(max=len(PERIODS) - 1)
