"""What trials found: which are feasible, the Pareto front and the operating point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from optuna.trial import FrozenTrial, TrialState

CONSTRAINTS = ("rho", "slope")


@dataclass(frozen=True)
class Outcome:
    number: int
    parameters: dict[str, Any]
    figures: dict[str, float]  # abs_m, shape_noise, rho, slope, sigma and more; empty if it failed
    violation: float  # how far the constraints are from holding, in all
    feasible: bool
    error: str | None = None

    @classmethod
    def of(cls, trial: FrozenTrial) -> Self:
        figures = trial.user_attrs.get("figures", {})
        if trial.state != TrialState.COMPLETE or not figures:
            error = trial.user_attrs.get("error", "it left no figures")
            return cls(trial.number, trial.params, {}, math.inf, False, error)
        # Optuna takes a missing constraint as met. Here it is not.
        excess = [trial.constraints.get(name, math.inf) for name in CONSTRAINTS]
        feasible = max(excess) < 0 and all(map(math.isfinite, trial.values))
        return cls(trial.number, trial.params, figures, sum(max(0, x) for x in excess), feasible)

    @property
    def objectives(self) -> tuple[float, float]:
        return self.figures["abs_m"], self.figures["shape_noise"]


def front(outcomes: Sequence[Outcome]) -> list[Outcome]:
    """The feasible trials that no other beats on both objectives, by rising |m|."""
    best: list[Outcome] = []
    for outcome in sorted((o for o in outcomes if o.feasible), key=lambda o: o.objectives):
        if not best or outcome.figures["shape_noise"] < best[-1].figures["shape_noise"]:
            best.append(outcome)
    return best


def choose(outcomes: Sequence[Outcome], max_bias: float) -> Outcome | None:
    """The lowest shape noise on the front, among trials with |m| below ``max_bias``."""
    qualified = [outcome for outcome in front(outcomes) if outcome.figures["abs_m"] < max_bias]
    return qualified[-1] if qualified else None


def nearest(outcomes: Sequence[Outcome]) -> Outcome | None:
    """For when none qualifies: the trial that breaks the constraints least, then by |m|."""
    measured = [outcome for outcome in outcomes if outcome.figures]
    return min(measured, key=lambda o: (o.violation, o.objectives), default=None)
