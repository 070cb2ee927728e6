"""The columns of our catalogues, from a kernel's results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from astropy.table import Table
from numpy.typing import NDArray
from torch import Tensor

from shearscore.calibrate.response import Measured
from shearscore.catalog.columns import PSF_COLUMNS, RESPONSE_COLUMNS, SHAPE_COLUMNS, SIDES
from shearscore.estimators.shapelets import Photometry


def with_responses(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(each for name in names for each in (name, f"d{name}_dg1", f"d{name}_dg2"))


COLUMNS = (*SHAPE_COLUMNS, *RESPONSE_COLUMNS, *with_responses(Photometry.NAMES))
SHAPE_WIDTH = len(SHAPE_COLUMNS) + len(RESPONSE_COLUMNS)


def as_columns(shape: Measured, photometry: Measured) -> Tensor:
    """(..., len(COLUMNS))."""
    return torch.cat([shape.value, shape.response.flatten(-2), spin0_columns(photometry)], -1)


def spin0_columns(measured: Measured) -> Tensor:
    """In the order of ``with_responses``."""
    return torch.cat([measured.value[..., None], measured.response], -1).flatten(-2)


def as_table(
    sides: NDArray,
    flags: NDArray,
    psf: NDArray,
    meta: dict[str, Any],
    names: Sequence[str] = COLUMNS,
) -> Table:
    """``sides`` is (sides, n, len(names)). A flagged row holds NaN, but for its ``psf``."""
    sides = np.where(flags[:, None] == 0, sides, np.nan)
    catalog = Table(sides.mean(0), names=names, meta=meta)
    catalog["flags"] = flags
    catalog.add_columns(list(psf.T), names=PSF_COLUMNS)
    if len(sides) == len(SIDES):
        # The chain rule holds on each side and not on their mean, so later weights need both.
        for suffix, columns in zip(SIDES, sides, strict=True):
            catalog.add_columns(list(columns.T), names=[name + suffix for name in names])
    return catalog
