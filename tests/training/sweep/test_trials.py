import math

import optuna
import pytest
from optuna.trial import TrialState

from shearscore.training.sweep.trials import TrialOutcome, choose, front, nearest

MET = {"rho": -0.1, "slope": -0.001}


def outcomes(*trials):
    study = optuna.create_study(directions=["minimize"] * 2)
    for abs_m, shape_noise, constraints in trials:
        trial = study.ask()
        trial.set_user_attr("figures", {"abs_m": abs_m, "shape_noise": shape_noise})
        for name, excess in constraints.items():
            trial.set_constraint(name, excess)
        if math.isnan(abs_m):
            study.tell(trial, state=TrialState.FAIL)
        else:
            study.tell(trial, [abs_m, shape_noise])
    return [TrialOutcome.of(trial) for trial in study.trials]


def test_the_choice_is_the_best_feasible_trial_within_the_bias_limit():
    found = outcomes(
        (5e-4, 0.28, MET),
        (1.5e-3, 0.26, MET),
        (1.8e-3, 0.27, MET),  # dominated
        (3e-3, 0.25, MET),  # too biased
        (1e-4, 0.20, MET | {"rho": 0.2}),
    )
    assert [outcome.number for outcome in front(found)] == [0, 1, 3]
    assert choose(found, 2e-3).number == 1
    assert choose(found, 1e-4) is None and nearest(found).number == 0


@pytest.mark.parametrize(
    "trial",
    [
        (1e-4, 0.2, {}),
        (1e-4, 0.2, {"rho": -0.1}),
        (1e-4, 0.2, MET | {"slope": 0.0}),
        (1e-4, math.inf, MET),
        (math.nan, 0.2, MET),
    ],
)
def test_a_failed_or_unconstrained_trial_is_never_feasible(trial):
    found = outcomes(trial)
    assert not found[0].feasible and choose(found, 2e-3) is None


def test_the_nearest_breaks_the_constraints_least():
    found = outcomes(
        (1e-4, 0.2, MET | {"rho": 0.3}), (9e-3, 0.3, MET | {"slope": 0.01}), (math.nan, 0, {})
    )
    assert nearest(found).number == 1 and nearest(found[2:]) is None
