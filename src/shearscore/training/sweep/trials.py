"""What trials found: which are feasible, the Pareto front and the operating point."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from optuna.trial import FrozenTrial, TrialState

CONSTRAINTS = ("rho", "slope")
"""On a score net. A recipe without one has none."""


def merit(figures: Mapping[str, float]) -> str:
    """The name of the objective beside |m|."""
    return "n_eff" if "n_eff" in figures else "shape_noise"


def risk(figures: Mapping[str, float]) -> str:
    """The name of the other objective. Survey images cannot give m, so they give what it grows
    with."""
    return "abs_m" if "abs_m" in figures else "response_scatter"


@dataclass(frozen=True)
class TrialOutcome:
    number: int
    parameters: dict[str, Any]
    figures: dict[str, float]  # abs_m, shape_noise or n_eff, and more; empty if it failed
    violation: float  # how far the constraints are from holding, in all
    feasible: bool
    error: str | None = None

    @classmethod
    def of(cls, trial: FrozenTrial, constraints: Sequence[str] = CONSTRAINTS) -> Self:
        figures = trial.user_attrs.get("figures", {})
        if trial.state != TrialState.COMPLETE or not figures:
            error = trial.user_attrs.get("error", "it left no figures")
            return cls(trial.number, trial.params, {}, math.inf, False, error)
        # Optuna takes a missing constraint as met. Here it is not.
        excess = [trial.constraints.get(name, math.inf) for name in constraints]
        feasible = all(x < 0 for x in excess) and all(map(math.isfinite, trial.values))
        return cls(trial.number, trial.params, figures, sum(max(0, x) for x in excess), feasible)

    @property
    def objectives(self) -> tuple[float, float]:
        """Lower is better in both."""
        key = merit(self.figures)
        return self.figures[risk(self.figures)], self.figures[key] * (-1 if key == "n_eff" else 1)


def front(outcomes: Sequence[TrialOutcome]) -> list[TrialOutcome]:
    """The feasible trials that no other beats on both objectives, by rising |m|."""
    best: list[TrialOutcome] = []
    for outcome in sorted((o for o in outcomes if o.feasible), key=lambda o: o.objectives):
        if not best or outcome.objectives[1] < best[-1].objectives[1]:
            best.append(outcome)
    return best


def choose(outcomes: Sequence[TrialOutcome], max_bias: float) -> TrialOutcome | None:
    """The least noise on the front, among trials whose |m| is below ``max_bias`` or unknown."""
    qualified = [each for each in front(outcomes) if each.figures.get("abs_m", 0) < max_bias]
    return qualified[-1] if qualified else None


def nearest(outcomes: Sequence[TrialOutcome]) -> TrialOutcome | None:
    """For when none qualifies: the trial that breaks the constraints least, then by |m|."""
    measured = [outcome for outcome in outcomes if outcome.figures]
    return min(measured, key=lambda o: (o.violation, o.objectives), default=None)
