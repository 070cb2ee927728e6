"""The shape noise before and after a weighting, with errors that allow for their common rows."""

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.rows import Rows
from shearscore.infer.shear import ShearSums
from shearscore.infer.weighting.crossfit import RUN

GROUPS = 50
FIGURES = ("shape_noise_old", "shape_noise", "n_eff_gain")


class GainSums:
    def __init__(self) -> None:
        self._moments = np.zeros((GROUPS, 2, *ShearSums().moments.shape))

    def add(self, old: Rows, new: Rows, row_numbers: NDArray) -> None:
        groups = (row_numbers // RUN % GROUPS).astype(np.uint8)
        order = np.argsort(groups, kind="stable")
        ends = np.searchsorted(groups[order], np.arange(1, GROUPS))
        terms = np.stack([ShearSums.terms(old), ShearSums.terms(new)])[..., order]
        for moments, part in zip(self._moments, np.split(terms, ends, 2), strict=True):
            moments += part @ part.transpose(0, 2, 1)

    def figures(self) -> dict[str, float]:
        """Each of ``FIGURES``, and its jackknife error under the same name with ``_err``."""
        groups = self._moments[self._moments[:, 0, 0, 1] > 0]
        total, errors = self._moments.sum(0), np.full(3, np.nan)
        if len(groups) > 2:
            errors = np.sqrt((len(groups) - 1) * np.var([_figures(total - g) for g in groups], 0))
        figures: dict[str, float] = {}
        for name, value, error in zip(FIGURES, _figures(total), errors, strict=True):
            figures |= {name: value, f"{name}_err": float(error)}
        return figures


def _figures(moments: NDArray) -> tuple[float, float, float]:
    old, new = (ShearSums(each).solve().shape_noise for each in moments)
    return old, new, (old / new) ** 2 if new else np.nan
