"""What the stars' residuals say of a PSF model, and the bias that follows from it.

With beta = -(sum of de/dq) / (sum of de/dg), and the model's errors t and q of ``residuals``,

    m = 2 beta t        c = -beta q

For an error in the profile that is right only to a factor of a few, so it corrects nothing.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from shearscore.conventions import ADDITIVE_REQUIREMENT, REQUIREMENT
from shearscore.psf.fitted import FittedPsf
from shearscore.psf.forms import Psf
from shearscore.psf.residuals import Residuals
from shearscore.psf.surface import Surface

BIASES = ("m", "c1", "c2")
TO_BIAS = np.array([2.0, -1.0, -1.0])
"""(m, c1, c2) over beta times (t, q1, q2)."""
LIMITS = np.array([REQUIREMENT, ADDITIVE_REQUIREMENT, ADDITIVE_REQUIREMENT])
SIGNIFICANT = 4.0
"""In errors: how far a bias must lie past its limit."""
PATTERN_EVIDENCE, PATTERN_LIMITS = 12.0, np.array([1e-2, 1e-3, 1e-3])
"""A residual that varies over the image: the logarithm of its odds, and its rms as (m, c1, c2)."""
FEW_STARS, UNSURE_M, UNSURE_SHARE = 10, 0.02, 0.5
"""A fitted PSF is doubted for fewer stars, for this error in m, or for an error in c of this share
of the shear's own."""
STRANDED = 6
BETA_TIMES_AREA, USUAL_M_PER_SIZE = 1.55, 4.4
"""On the reference field: beta times the smoothing squared, and m over the size's error."""
REFIT = "fit the PSF to the image's own stars, with --psf stars (psf=None)"


@dataclass(frozen=True)
class PsfCheck:
    """One band's errors t, q1 and q2, in square arcsec, as they are for a faint source."""

    name: str
    residuals: Residuals
    fitted: bool
    mean: NDArray  # over the image
    error: NDArray
    pattern: NDArray  # the rms about that mean, or 0 if there is no clear pattern

    @classmethod
    def of(cls, name: str, residuals: Residuals, psf: Psf) -> Self:
        terms, samples = residuals.stars.terms, residuals.samples()
        smooth = Surface.fit(terms.with_steps(), samples)
        surface = Surface.fit(terms, samples) if terms.steps else smooth
        evidence = smooth.variation + surface.evidence - smooth.evidence
        pattern = (terms.on_grid() @ surface.coefficients.T).std(0) * (evidence > PATTERN_EVIDENCE)
        mean, error = surface.mean()
        if fitted := isinstance(psf, FittedPsf):
            # Its own stars cannot show what it has taken from them, so its own error counts.
            error = np.maximum(error, [psf.size_error, psf.shape_error, psf.shape_error])
        unit = residuals.unit
        return cls(name, residuals, fitted, -unit * mean, unit * error, unit * pattern)

    @property
    def usual_beta(self) -> float:
        """For the smoothing that suits these stars."""
        return USUAL_M_PER_SIZE / (2 * self.residuals.unit[0])


class ImpliedBias(NamedTuple):
    """Each array is (m, c1, c2), on the axes of the pixels."""

    value: NDArray
    error: NDArray

    @classmethod
    def of(cls, checks: Sequence[tuple[float, PsfCheck]], beta: float) -> Self:
        """``checks`` come with their bands' weights."""
        mean = np.sum([weight * each.mean for weight, each in checks], 0)
        error = np.linalg.norm([weight * each.error for weight, each in checks], axis=0)
        return cls(beta * TO_BIAS * mean, np.abs(beta * TO_BIAS) * error)


def psf_meta(
    psfs: Sequence[Psf], checks: Sequence[tuple[float, PsfCheck]], beta: float, turn: NDArray | None
) -> dict[str, Any]:
    """For a catalogue. ``turn`` takes (c1, c2) from the pixels' axes to its own."""
    kinds = ("stars" if isinstance(each, FittedPsf) else "given" for each in psfs)
    meta: dict[str, Any] = {"psf_from": ", ".join(dict.fromkeys(kinds))}
    meta["n_stars"] = max((each.residuals.stars.count for _, each in checks), default=0)
    if not checks:
        return meta
    value, error = ImpliedBias.of(checks, beta)
    if turn is not None:
        value[1:], error[1:] = turn @ value[1:], np.sqrt(turn**2 @ error[1:] ** 2)
    figures = {"psf_beta": beta}
    for i, name in enumerate(BIASES):
        figures |= {f"psf_{name}": value[i], f"psf_{name}_err": error[i]}
    return meta | {name: float(f"{figure:.4g}") for name, figure in figures.items()}


def psf_doubts(
    checks: Sequence[tuple[float, PsfCheck]], beta: float, shear_error: float
) -> Iterator[str]:
    """``shear_error`` is that of a component of the mean shear, from the galaxies' shapes."""
    if not checks:
        return
    total = ImpliedBias.of(checks, beta)
    if (beyond := np.abs(total.value) > LIMITS + SIGNIFICANT * total.error).any():
        _, worst = max(checks, key=lambda each: each[0] * np.abs(each[1].mean[beyond]).max())
        size, g1, g2 = worst.mean / worst.residuals.unit
        yield (
            f"the PSF of {worst.name} is off from its {worst.residuals.stars.count} stars by "
            f"{size:+.2%} in size and by ({g1:+.4f}, {g2:+.4f}) in ellipticity, which gives "
            f"{_figures(total.value, total.error, beyond)}; {_remedy(worst)}"
        )
    for weight, check in checks:
        pattern = np.abs(weight * beta * TO_BIAS * check.pattern)
        if (beyond := pattern > PATTERN_LIMITS).any():
            yield (
                f"the PSF of {check.name} does not follow its stars over the image, which gives a "
                f"bias that varies with an rms of {_figures(pattern, None, beyond)}; "
                f"{_remedy(check)}"
            )
        if check.fitted:
            yield from own_error_doubts(check, weight * beta, shear_error)


def own_error_doubts(
    check: PsfCheck, beta: float | None = None, shear_error: float = math.inf
) -> Iterator[str]:
    """Of a fitted PSF. ``beta`` is the usual one by default."""
    stars = check.residuals.stars
    beta = check.usual_beta if beta is None else beta
    m, *c = np.abs(beta * TO_BIAS * check.error)
    if stars.count < FEW_STARS or m > UNSURE_M or max(c) > max(UNSURE_SHARE * shear_error, 1e-3):
        yield (
            f"the PSF of {check.name} rests on {stars.count} stars, which leave m unsure by at "
            f"least {m:.2g} and c by {max(c):.2g}, and the shear's error leaves that out; use a "
            "larger image, or give a PSF"
        )
    if len(lost := stars.stranded.x) >= STRANDED:
        yield (
            f"{len(lost)} sources of {check.name}, such as at ({lost[0]:.0f}, "
            f"{stars.stranded.y[0]:.0f}), look like stars whose PSF is over 3% off the model, "
            "which would give a local bias of 0.1; mask that part, or measure it by itself"
        )


def usual_beta(smoothing: float) -> float:
    """Per square arcsec, for a smoothing in arcsec."""
    return BETA_TIMES_AREA / smoothing**2


def _remedy(check: PsfCheck) -> str:
    return "give a list of sound stars, with --stars (stars=), or a PSF" if check.fitted else REFIT


def _figures(value: NDArray, error: NDArray | None, shown: NDArray) -> str:
    words = [
        f"{name} = {value[i]:.2g}" + ("" if error is None else f" +- {error[i]:.1g}")
        for i, name in enumerate(BIASES)
        if shown[i]
    ]
    return " and ".join(words)
