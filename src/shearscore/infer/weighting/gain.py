"""The shape noise before and after a weighting, with errors that allow for their common rows."""

import numpy as np

from shearscore.catalog.reader import Usable
from shearscore.catalog.rows import Rows
from shearscore.infer.sums import WEIGHT, Moments, ShearSums, shape_noise

GROUPS = 50
FIGURES = ("shape_noise_old", "shape_noise", "n_eff_gain")


class GainSums:
    def __init__(self) -> None:
        self._old, self._new = ShearSums(GROUPS), ShearSums(GROUPS)

    def add(self, old: Usable, new: Rows) -> None:
        self._old.add(old)
        self._new.add(old._replace(rows=new))

    def figures(self) -> dict[str, float]:
        """Each of ``FIGURES``, and its jackknife error under the same name with ``_err``."""
        old, new = self._old.total(), self._new.total()
        pairs = zip(self._old.groups(), self._new.groups(), strict=True)
        groups = [(before, after) for before, after in pairs if before.total[WEIGHT] > 0]
        errors = np.full(len(FIGURES), np.nan)
        if len(groups) > 2:
            without_one = [_figures(old - before, new - after) for before, after in groups]
            errors = np.sqrt((len(groups) - 1) * np.var(without_one, 0))
        figures: dict[str, float] = {}
        for name, value, error in zip(FIGURES, _figures(old, new), errors, strict=True):
            figures |= {name: value, f"{name}_err": float(error)}
        return figures


def _figures(before: Moments, after: Moments) -> tuple[float, float, float]:
    (_, old_cov), (_, new_cov) = before.solve(), after.solve()
    old, new = shape_noise(old_cov, before.n), shape_noise(new_cov, after.n)
    return old, new, (old / new) ** 2 if new else np.nan
