"""The columns of our catalogues, from a kernel's results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from astropy.table import Table
from numpy.typing import NDArray
from torch import Tensor

from shearscore.calibrate.response import Measured
from shearscore.calibrate.tangents import BY_PSF, BY_SHEAR
from shearscore.catalog.columns import (
    PSF_COLUMNS,
    PSF_RESPONSE_COLUMNS,
    RESPONSE_COLUMNS,
    SHAPE_COLUMNS,
    SIDES,
)
from shearscore.estimators.shapelets import Photometry


def with_responses(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(each for name in names for each in (name, f"d{name}_dg1", f"d{name}_dg2"))


OF_SHAPE = (*SHAPE_COLUMNS, *RESPONSE_COLUMNS, *PSF_RESPONSE_COLUMNS)
COLUMNS, SHAPE_WIDTH = (*OF_SHAPE, *with_responses(Photometry.NAMES)), len(OF_SHAPE)


def as_columns(shape: Measured, photometry: Measured) -> Tensor:
    """(..., len(COLUMNS))."""
    responses = (shape.response[..., each].flatten(-2) for each in (BY_SHEAR, BY_PSF))
    return torch.cat([shape.value, *responses, spin0_columns(photometry)], -1)


def spin0_columns(measured: Measured) -> Tensor:
    """In the order of ``with_responses``."""
    return torch.cat([measured.value[..., None], measured.response[..., BY_SHEAR]], -1).flatten(-2)


def as_table(
    sides: NDArray,
    flags: NDArray,
    psf: NDArray,
    meta: dict[str, Any],
    names: Sequence[str] = COLUMNS,
) -> Table:
    """``sides`` is (sides, n, len(names)). A flagged row holds NaN, but for its ``psf``."""
    sides = np.where(flags[:, None] == 0, sides, np.nan)
    columns = dict(zip(names, sides.mean(0).T, strict=True))
    by_psf = {name: columns.pop(name) for name in PSF_RESPONSE_COLUMNS}
    columns |= {"flags": flags, **dict(zip(PSF_COLUMNS, psf.T, strict=True))}
    if len(sides) == len(SIDES):
        # The chain rule holds on each side and not on their mean, so later weights need both.
        for suffix, side in zip(SIDES, sides, strict=True):
            named = zip(names, side.T, strict=True)
            columns |= {name + suffix: each for name, each in named if name not in by_psf}
    columns |= by_psf
    return Table(
        [each.copy() for each in columns.values()], names=[*columns], meta=meta, copy=False
    )
