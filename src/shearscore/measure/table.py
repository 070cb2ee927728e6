"""The columns of our catalogues, from a kernel's results."""

from typing import Any

import numpy as np
import torch
from astropy.table import Table
from numpy.typing import NDArray
from torch import Tensor

from shearscore.calibrate.response import Measured
from shearscore.catalog.columns import RESPONSE_COLUMNS, SHAPE_COLUMNS, SIDES
from shearscore.estimators.shapelets import Photometry

COLUMNS = (
    *SHAPE_COLUMNS,
    *RESPONSE_COLUMNS,
    *(each for name in Photometry.NAMES for each in (name, f"d{name}_dg1", f"d{name}_dg2")),
)


def as_columns(shape: Measured, photometry: Measured) -> Tensor:
    """(sides, n, len(COLUMNS))."""
    spin0 = torch.cat([photometry.value[..., None], photometry.response], -1)
    return torch.cat([shape.value, shape.response.flatten(-2), spin0.flatten(-2)], -1)


def as_table(sides: NDArray, flags: NDArray, meta: dict[str, Any]) -> Table:
    """``sides`` is (sides, n, len(COLUMNS)). A flagged row holds NaN."""
    sides = np.where(flags[:, None] == 0, sides, np.nan)
    catalog = Table(sides.mean(0), names=COLUMNS, meta=meta)
    catalog["flags"] = flags
    if len(sides) == len(SIDES):
        # The chain rule holds on each side and not on their mean, so later weights need both.
        for suffix, columns in zip(SIDES, sides, strict=True):
            catalog.add_columns(list(columns.T), names=[name + suffix for name in COLUMNS])
    return catalog
