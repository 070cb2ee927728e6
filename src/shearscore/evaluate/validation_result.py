"""The figures of a validation, their errors and the verdict."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from math import nan
from typing import Self

from shearscore.conventions import ADDITIVE_REQUIREMENT, REQUIREMENT
from shearscore.evaluate.jackknife import with_errors
from shearscore.evaluate.ring import Ring
from shearscore.evaluate.sums import BiasSums, NoiseSums, noise_figures
from shearscore.evaluate.verdict import Margins, Verdict, size, verdict

LIMITS = {
    **dict.fromkeys(("m", "m1", "m2"), REQUIREMENT),
    **dict.fromkeys(("c1", "c2"), ADDITIVE_REQUIREMENT),
}


@dataclass(frozen=True)
class Validation:
    """The measured shear is (1 + m) g + c, at |g| = 0.02 and in the axes of the first image.

    ``m`` is the mean of ``m1`` and ``m2``. ``m_exact`` is that of the exact shear, and is NaN for
    an estimator that has none. ``n_eff`` is per usable square arcmin. Each ``_err`` is one standard
    error, from the scatter between ``n_scenes`` independent scenes.
    """

    m1: float
    m1_err: float
    m2: float
    m2_err: float
    c1: float
    c1_err: float
    c2: float
    c2_err: float
    n_eff: float
    n_eff_err: float
    n_scenes: int
    seconds: float
    m: float
    m_err: float
    m_exact: float = nan
    m_exact_err: float = nan

    @classmethod
    def of(cls, ring: Ring, scenes: Sequence[tuple[BiasSums, NoiseSums]], seconds: float) -> Self:
        of_groups, of_fields = zip(*scenes, strict=True)
        figures = with_errors(ring.figures(of_groups) | noise_figures(of_fields))
        kept = {each.name: figures[each.name] for each in fields(cls) if each.name in figures}
        return cls(**kept, n_scenes=len(scenes), seconds=seconds)

    @property
    def verdict(self) -> Verdict:
        """``"failed"`` if any m or c surely exceeds its limit. ``"met"`` if m is surely within its
        own, and each c is within two sigma of that of c. The margins are Student's, so they widen
        when the scenes are few."""
        if self.exceeded:
            return "failed"
        figures, margins = asdict(self), self._margins
        if any(size(figures, name, -margins.met) >= LIMITS[name] for name in ("c1", "c2")):
            return "unsettled"
        return verdict(figures, margins=margins)

    @property
    def exceeded(self) -> list[str]:
        """The names of the figures that are surely beyond their limits."""
        figures, margin = asdict(self), self._margins.failed
        return [name for name, limit in LIMITS.items() if size(figures, name, -margin) > limit]

    @property
    def largest_m(self) -> float:
        """The largest |m| that the errors leave possible."""
        return size(asdict(self), "m", self._margins.met)

    @property
    def _margins(self) -> Margins:
        return Margins.of_short_run(self.n_scenes, len(LIMITS))
