"""Shape noise and bias from sums over shear pairs, with errors by galaxy.

This is the gauge that training on stamps steers by. It reads the kernel's noise-free tangents,
which give the cubic term from a few hundred galaxies. ``ring.py`` judges a finished estimator.

The bias is defined by <e> / <R estimated> = (1 + m) g + c. Its multiplicative part is measured as
the sum of two, each far less noisy than the direct ratio:

1. Non-linearity and centring: the true response against that along noise-free tangents.
2. The noise correction: that response against the one from noisy pixels alone.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.evaluate.jackknife import totals, with_errors

GROUPS = 200
"""Sums are kept for this many groups of galaxies, however many are measured. All stamps of one
catalogue galaxy belong in one group, since they are not independent."""


@dataclass(frozen=True)
class GalaxyTerms:
    """What each galaxy adds to the sums. An *axis* is the component of the applied shear."""

    count: Tensor  # (n,)
    shape: Tensor  # (n, component), at zero shear
    shape_squared: Tensor  # (n, component)
    true_response: Tensor  # (n, axis, component), from the difference of +g and -g
    clean_response: Tensor  # (n, axis, component, direction)
    noisy_response: Tensor  # (n, component, direction)
    response_squared: Tensor  # (n, component), of the diagonal on one noisy stamp
    kept: Tensor  # (n,), the share of its stamps that are not flagged, times any cut's weight

    SHAPES: ClassVar = ((), (2,), (2,), (2, 2), (2, 2, 2), (2, 2), (2,), ())
    WIDTH: ClassVar = sum(map(math.prod, SHAPES))

    def pack(self) -> Tensor:
        return torch.cat([part.reshape(len(part), -1) for part in vars(self).values()], 1)

    @classmethod
    def unpack(cls, packed: Tensor) -> "GalaxyTerms":
        parts = packed.split([math.prod(shape) for shape in cls.SHAPES], 1)
        return cls(*(p.reshape(-1, *shape) for p, shape in zip(parts, cls.SHAPES, strict=True)))


def summarise(sums: Mapping[str, Tensor]) -> dict[str, dict[str, float]]:
    """Each estimator's figures, and their jackknife errors under the same names with ``_err``.

    Args:
        sums: Packed ``GalaxyTerms``, summed by group: (groups, WIDTH). All estimators must have
            seen the same stamps. ``n_eff_gain`` is relative to the first.
    """
    results: dict[str, dict[str, float]] = {}
    baseline = None
    for name, by_group in sums.items():
        by_group = by_group[GalaxyTerms.unpack(by_group).count > 0].double().cpu()
        samples = torch.from_numpy(totals(by_group.numpy()))
        counts = GalaxyTerms.unpack(samples).count
        figures = _figures(GalaxyTerms.unpack(samples / counts[:, None]))
        baseline = figures["shape_noise"] if baseline is None else baseline
        figures["n_eff_gain"] = (baseline / figures["shape_noise"]) ** 2
        results[name] = {"n_galaxies": round(counts[0].item()), **with_errors(figures)}
    return results


def _figures(mean: GalaxyTerms) -> dict[str, NDArray]:
    def solve(matrix: Tensor, right: Tensor) -> Tensor:
        # A network that has collapsed to a constant gives NaN, and not an exception.
        return torch.linalg.solve_ex(matrix, right).result

    identity = torch.eye(2, dtype=torch.float64)
    nonlinear = solve(mean.clean_response, mean.true_response[..., None])[..., 0].mT - identity
    noise = solve(mean.noisy_response, mean.clean_response.mean(1)) - identity
    m = nonlinear + noise
    c = solve(mean.noisy_response, mean.shape[..., None])[..., 0]
    response = mean.true_response.diagonal(dim1=1, dim2=2)
    variance = mean.shape_squared / response**2
    figures = {"shape_noise": variance.mean(1).sqrt(), "m12": m[:, 0, 1], "m21": m[:, 1, 0]}
    estimated = mean.noisy_response.diagonal(dim1=1, dim2=2)
    figures["response_scatter"] = (mean.response_squared / estimated**2 - 1).mean(1).sqrt()
    figures["kept"] = mean.kept
    for i in (0, 1):
        figures |= {
            f"shape_noise{i + 1}": variance[:, i].sqrt(),
            f"m{i + 1}": m[:, i, i],
            f"m{i + 1}_nonlinear": nonlinear[:, i, i],
            f"m{i + 1}_noise": noise[:, i, i],
            f"c{i + 1}": c[:, i],
            f"response{i + 1}": response[:, i],
        }
    return {key: np.asarray(figures[key]) for key in sorted(figures)}
