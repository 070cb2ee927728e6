"""The identities of Lin, Li and Liu (arXiv:2606.25596), on numpy arrays with one row per galaxy.

A score is d ln L / dg at g = 0: (n, 2). A response is d(observable_i) / dg_j: (n, k, 2).
"""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from shearscore.errors import InputError

__all__ = [
    "ScoreTerms",
    "alignment",
    "cramer_rao_bound",
    "fisher_information",
    "mobius_score",
    "moment_score",
    "radial_score",
    "response_from_score",
    "score_terms",
]


def fisher_information(score: ArrayLike) -> NDArray:
    """F = E[s s^T] for one galaxy: (2, 2)."""
    return response_from_score(score, score)


def cramer_rao_bound(score: ArrayLike) -> NDArray:
    """F^-1, the least covariance of an unbiased shear estimate from one galaxy: (2, 2).

    The least shape noise is the root of the mean of its diagonal.
    """
    fisher = fisher_information(score)
    if np.linalg.matrix_rank(fisher) < 2:
        raise InputError(f"the Fisher information {fisher.tolist()} is singular; check the score")
    return np.linalg.inv(fisher)


def response_from_score(shape: ArrayLike, score: ArrayLike) -> NDArray:
    """R_ij = E[e_i s_j], the mean response of any estimator, with no derivative taken: (2, 2)."""
    e = _array("shape", shape, (None, 2))
    return e.T @ _array("score", score, e.shape) / len(e)


def alignment(shape: ArrayLike, score: ArrayLike) -> NDArray:
    """cos(Theta) for each component, (2,): the least shape noise, over this estimator's."""
    norms = fisher_information(shape).diagonal() * fisher_information(score).diagonal()
    return response_from_score(shape, score).diagonal() / np.sqrt(norms)


def mobius_score(
    shape: ArrayLike,
    log_slope: ArrayLike,
    kind: Literal["ellipticity", "distortion"] = "ellipticity",
) -> NDArray:
    """The score of ideal ellipses from an isotropic population.

    Args:
        shape: (n, 2). An "ellipticity" is (a - b) / (a + b), and a "distortion" is
            (a^2 - b^2) / (a^2 + b^2).
        log_slope: d ln p / d|e| at each shape, (n,). p is the density in the (e1, e2) plane, not
            that of |e|.

    Returns:
        (4 - (1 - |e|^2) log_slope / |e|) e for an ellipticity. For a distortion, 3 replaces 4 and
        the result is doubled, since it responds to 2 g. The paper prints the distortion's formula,
        per unit of 2 g, for the ellipticity.
    """
    if kind not in ("ellipticity", "distortion"):
        raise InputError(f"kind is {kind!r}; give 'ellipticity' or 'distortion'")
    e = _array("shape", shape, (None, 2))
    size = np.hypot(*e.T)
    if size.max() > 1:
        raise InputError(f"a shape has |e| = {size.max():g}; an ellipse's is at most 1")
    slope = _array("log_slope", log_slope, size.shape)
    gradient = -(1 - size**2) * slope / np.where(size > 0, size, 1)
    return (gradient + 4 if kind == "ellipticity" else 2 * (gradient + 3))[:, None] * e


def radial_score(
    shape: ArrayLike, response: ArrayLike, sigma: ArrayLike, log_slope: ArrayLike = -1.0
) -> NDArray:
    """The conditional score for p(e | g) proportional to q(u), with u = |e - R g|^2 / 2 sigma^2.

    Args:
        shape: (n, 2).
        response: R, as (2, 2) or (n, 2, 2).
        sigma: One number, or (n,).
        log_slope: q'(u) / q(u) at g = 0: one number, or (n,). A Gaussian has -1, which gives the
            inverse-variance weight.
    """
    e = _array("shape", shape, (None, 2))
    variance = _array("sigma", sigma, e.shape[:1]) ** 2
    if not variance.all():
        raise InputError("sigma is 0; give a positive width")
    factor = -_array("log_slope", log_slope, e.shape[:1]) / variance
    return factor[:, None] * np.einsum(
        "ni,nij->nj", e, _array("response", response, (len(e), 2, 2))
    )


class ScoreTerms(NamedTuple):
    """Each is (n, 2)."""

    detection: NDArray
    gradient: NDArray
    divergence: NDArray

    @property
    def total(self) -> NDArray:
        return self.detection + self.gradient + self.divergence


def score_terms(
    log_gradient: ArrayLike, response: ArrayLike, divergence: ArrayLike, detection: ArrayLike = 0.0
) -> ScoreTerms:
    """Split the score of any k observables x: s = d ln D / dg - R^T grad ln p - div R.

    Args:
        log_gradient: d ln p / dx_i, for the density of detected galaxies at g = 0: (n, k).
        response: The mean dx_i / dg_j of galaxies at x: (n, k, 2).
        divergence: The sum over i of d response_ij / dx_i: (n, 2).
        detection: d ln D / dg, where D is a galaxy's chance of being detected, and the derivative
            follows the galaxy as it is sheared: (n, 2).
    """
    gradient = _array("log_gradient", log_gradient, (None, None))
    count = len(gradient)
    return ScoreTerms(
        detection=_array("detection", detection, (count, 2)).copy(),
        gradient=-np.einsum(
            "ni,nij->nj", gradient, _array("response", response, (*gradient.shape, 2))
        ),
        divergence=-_array("divergence", divergence, (count, 2)),
    )


def moment_score(moments: ArrayLike, log_gradient: ArrayLike, m40: float) -> NDArray:
    """The score for g1 in the plane of the shapelet modes (M00, M22c): (n,).

    Shear moves M00 by -sqrt(2) M22c g1 and M22c by (M00 - M40) g1 / sqrt(2), which keeps areas.

    Args:
        moments: M00 and M22c, (n, 2). With M22s in place of M22c, the result is the score for g2.
        log_gradient: d ln p / d(M00, M22c), (n, 2).
        m40: The mean M40, taken as the same for all galaxies.
    """
    m00, m22 = _array("moments", moments, (None, 2)).T
    by_m00, by_m22 = _array("log_gradient", log_gradient, (len(m00), 2)).T
    return math.sqrt(2) * m22 * by_m00 - (m00 - m40) / math.sqrt(2) * by_m22


def _array(name: str, value: ArrayLike, shape: tuple[int | None, ...]) -> NDArray:
    """``value`` with that shape. It may lack the first axis, or be one number, if that is fixed."""
    array = np.ma.filled(np.ma.asarray(value, dtype=float), np.nan)
    if shape[0] is not None and array.shape in ((), shape[1:]) and (array.ndim or len(shape) < 3):
        array = np.broadcast_to(array, [size or 0 for size in shape])
    fits = array.ndim == len(shape) and all(
        w in (None, n) for w, n in zip(shape, array.shape, strict=True)
    )
    if not fits or not array.size:
        wanted = ", ".join("n" if size is None else str(size) for size in shape)
        raise InputError(f"{name} has shape {array.shape}; give ({wanted}), with at least one row")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; leave those rows out")
    return array
