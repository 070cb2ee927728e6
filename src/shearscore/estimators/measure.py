"""Run an estimator over a user's arrays, flag the stamps it cannot measure, and build the table."""

from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import torch
from astropy.table import Table
from torch import Tensor

from shearscore.calibrate.deconvolve import MAX_AMPLIFICATION
from shearscore.calibrate.precision import full_precision
from shearscore.calibrate.preparation import MAX_OFFSET, Preparation
from shearscore.errors import InputError
from shearscore.infer.columns import FORMAT, FORMAT_KEY, RESPONSE_COLUMNS, SHAPE_COLUMNS
from shearscore.stamps import Flag, StampArrays, Stamps

if TYPE_CHECKING:
    from shearscore.estimators.estimator import Estimator

COLUMNS = (*SHAPE_COLUMNS, *RESPONSE_COLUMNS)
BATCH_PIXELS = 2**19
NOISE_STREAM = 0x5C08E
"""Keeps our draws apart from a user's simulated noise, which may well have the same seed."""


def measure_arrays(estimator: "Estimator", arrays: StampArrays, seed: int) -> Table:
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed is {seed!r}; give a whole number of at least 0")
    correction = estimator.correction
    two_sided = correction.both_sides and correction.eps > 0
    sides = np.empty((1 + two_sided, len(arrays), len(COLUMNS)))
    flags = np.empty(len(arrays), np.int32)
    side = max(*arrays.images.shape[1:], *arrays.psf.shape[1:], 64)
    size = max(1, BATCH_PIXELS // side**2)
    for start in range(0, len(arrays), size):
        rows = slice(start, start + size)
        stamps = arrays.batch(rows.start, rows.stop)
        draw = _noise_draw(stamps, seed, start)
        values, row_flags = _measure_batch(estimator, stamps, draw, len(arrays.psf) == 1)
        sides[:, rows], flags[rows] = values.cpu().numpy(), row_flags.cpu().numpy()
    sides[:, flags != 0] = np.nan

    catalog = Table(sides.mean(0), names=COLUMNS, meta={FORMAT_KEY: FORMAT})
    catalog["flags"] = flags
    if two_sided:
        # The chain rule holds on each side and not on their mean, so later weights need both.
        for suffix, columns in zip(("plus", "minus"), sides, strict=True):
            catalog.add_columns(list(columns.T), names=[f"{name}_{suffix}" for name in COLUMNS])
    return catalog


def _noise_draw(stamps: Stamps, seed: int, first_row: int) -> Tensor:
    draw = np.zeros(stamps.images.shape, np.float32)
    for row in np.flatnonzero(stamps.noise_sigma.numpy()):
        key = np.random.SeedSequence(int(seed), spawn_key=(NOISE_STREAM, first_row + row))
        np.random.default_rng(key).standard_normal(dtype=np.float32, out=draw[row])
    return torch.from_numpy(draw) * stamps.noise_sigma[:, None, None]


@full_precision()
def _measure_batch(
    estimator: "Estimator", stamps: Stamps, draw: Tensor, shared_psf: bool
) -> tuple[Tensor, Tensor]:
    """The columns on each side, (sides, n, len(COLUMNS)), and the flags, (n,)."""
    device = estimator.recentre.grid.device
    images = stamps.images.to(device)
    deconvolve = estimator.deconvolver(stamps.psf.to(device), stamps.pixel_scale, images)
    bad_psf = deconvolve.amplification > MAX_AMPLIFICATION
    if shared_psf and bad_psf.item():
        raise InputError(unusable_psf(deconvolve.amplification.item(), estimator.preparation))
    data = deconvolve(images)
    measured = estimator.calibrate(data, deconvolve(draw.to(device)))
    values = torch.cat([measured.value, measured.response.flatten(2)], 2)

    bad_pixel = ~images.isfinite().all(2).all(1)
    blank = images.amax((1, 2)) == images.amin((1, 2))
    off_centre = estimator.recentre.centroid(data.pixels).norm(dim=1) > MAX_OFFSET
    flags = Flag.BAD_PIXEL * bad_pixel + Flag.BLANK * blank + Flag.BAD_PSF * bad_psf
    flags += Flag.OFF_CENTRE * (off_centre & (flags == 0))
    # Finite pixels can still be large enough to overflow.
    flags += Flag.BAD_PIXEL * (~values.isfinite().all(2).all(0) & (flags == 0))
    return values, flags


def unusable_psf(amplification: float, preparation: Preparation) -> str:
    if not np.isfinite(amplification):
        return "the PSF cannot be deconvolved; give finite pixels with a positive sum, and no holes"
    return (
        f"the PSF is too wide, or cut too tightly, for a smoothing of "
        f'{preparation.smoothing:.3g}": deconvolving it amplifies the noise '
        f"{amplification:.3g} times, and the limit is {MAX_AMPLIFICATION:g}; check the pixel "
        "scale, or use a larger PSF image or an estimator with a wider smoothing"
    )
