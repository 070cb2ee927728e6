"""Run an estimator over a user's arrays, flag the stamps it cannot measure, and build the table."""

from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import torch
from astropy.table import Table
from torch import Tensor

from shearscore.calibrate.deconvolve import MAX_AMPLIFICATION, Deconvolver
from shearscore.calibrate.noise import PreparedNoise
from shearscore.calibrate.precision import full_precision
from shearscore.calibrate.preparation import MAX_OFFSET, Preparation
from shearscore.errors import InputError
from shearscore.estimators.shapelets import Photometry
from shearscore.infer.columns import FORMAT, FORMAT_KEY, RESPONSE_COLUMNS, SHAPE_COLUMNS
from shearscore.stamps import Flag, StampArrays, Stamps

if TYPE_CHECKING:
    from shearscore.estimators.estimator import Estimator

QUANTITIES = (*SHAPE_COLUMNS, *Photometry.NAMES)
COLUMNS = (
    *SHAPE_COLUMNS,
    *RESPONSE_COLUMNS,
    *(each for name in Photometry.NAMES for each in (name, f"d{name}_dg1", f"d{name}_dg2")),
)
BATCH_PIXELS = 2**19


def measure_arrays(estimator: "Estimator", arrays: StampArrays, seed: int) -> Table:
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed is {seed!r}; give a whole number of at least 0")
    two_sided = estimator.correction.two_sided
    sides = np.empty((1 + two_sided, len(arrays), len(COLUMNS)))
    flags = np.empty(len(arrays), np.int32)
    side = max(*arrays.images.shape[1:], *arrays.psf.shape[1:], 64)
    size = max(1, BATCH_PIXELS // side**2)
    optics = None
    device = estimator.recentre.grid.device
    for start in range(0, len(arrays), size):
        rows = slice(start, start + size)
        stamps = arrays.batch(rows.start, rows.stop)
        if optics is None or len(arrays.psf) > 1:
            deconvolve = estimator.deconvolver(
                stamps.psf.to(device), stamps.pixel_scale, stamps.images
            )
            optics = deconvolve, PreparedNoise(deconvolve)
            if len(arrays.psf) == 1 and deconvolve.amplification.item() > MAX_AMPLIFICATION:
                raise InputError(
                    unusable_psf(deconvolve.amplification.item(), estimator.preparation)
                )
        values, row_flags = _measure_batch(estimator, stamps, *optics, seed, start)
        sides[:, rows], flags[rows] = values.cpu().numpy(), row_flags.cpu().numpy()
    sides[:, flags != 0] = np.nan

    catalog = Table(sides.mean(0), names=COLUMNS, meta={FORMAT_KEY: FORMAT})
    catalog["flags"] = flags
    if two_sided:
        # The chain rule holds on each side and not on their mean, so later weights need both.
        for suffix, columns in zip(("plus", "minus"), sides, strict=True):
            catalog.add_columns(list(columns.T), names=[f"{name}_{suffix}" for name in COLUMNS])
    return catalog


@full_precision()
def _measure_batch(
    estimator: "Estimator",
    stamps: Stamps,
    deconvolve: Deconvolver,
    noise: PreparedNoise,
    seed: int,
    start: int,
) -> tuple[Tensor, Tensor]:
    """The columns on each side, (sides, n, len(COLUMNS)), and the flags, (n,)."""
    device = estimator.recentre.grid.device
    images, sigma = stamps.images.to(device), stamps.noise_sigma.to(device)
    view, centre = estimator.views(
        deconvolve, deconvolve.modes(images), noise.draw(sigma, seed, start)
    )
    level = noise.level(sigma).repeat(len(centre) // len(images), 1)
    shape, spin0 = estimator.respond(view, level), estimator.photometry(view, level)
    spin0_columns = torch.cat([spin0.value[..., None], spin0.response], 2).flatten(1)
    values = torch.cat([shape.value, shape.response.flatten(1), spin0_columns], 1)
    values = values.unflatten(0, (-1, len(images)))

    low, high = images.flatten(1).amin(1), images.flatten(1).amax(1)
    bad_pixel = ~(low.isfinite() & high.isfinite())
    bad_psf = deconvolve.amplification > MAX_AMPLIFICATION
    off_centre = (centre.norm(dim=1) > MAX_OFFSET).view(-1, len(images)).any(0)
    flags = Flag.BAD_PIXEL * bad_pixel + Flag.BLANK * (low == high) + Flag.BAD_PSF * bad_psf
    flags += Flag.OFF_CENTRE * (off_centre & (flags == 0))
    # Finite pixels can still be large enough to overflow.
    flags += Flag.BAD_PIXEL * (~values[..., :-3].isfinite().all(2).all(0) & (flags == 0))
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
