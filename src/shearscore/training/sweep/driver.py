"""One sweep worker: the shared stages, its share of the trials, then the retrains."""

import logging
import math
from typing import Any

import yaml
from optuna.trial import Trial, TrialState

from shearscore import files
from shearscore.estimators import storage
from shearscore.evaluate.monotonicity import monotonicity
from shearscore.report import figures
from shearscore.training.recipes.sky.stages import read_figures
from shearscore.training.run import pipeline
from shearscore.training.run.folder import CONFIG, REPORT, RunFolder
from shearscore.training.run.runtime import Runtime
from shearscore.training.run.stages import read_results
from shearscore.training.sweep import summary
from shearscore.training.sweep.plan import Plan
from shearscore.training.sweep.queue import TrialQueue
from shearscore.training.sweep.trials import CONSTRAINTS, TrialOutcome, merit, risk

log = logging.getLogger(__name__)


def run(plan: Plan) -> None:
    runtime = Runtime(plan.inputs.config.trainer)
    queue = TrialQueue(plan.store, plan.config.name, plan.settings, plan.path)
    values = plan.inputs.config.model_dump(mode="json")
    values["sweep"] = plan.config.model_dump(mode="json") | {"storage": str(plan.store)}
    files.write_text(plan.path / CONFIG, summary.HEADER + yaml.safe_dump(values, sort_keys=False))
    log.info("Study %r in %s. Writing to %s", plan.config.name, plan.store, plan.path)

    shared = plan.shared()
    with shared.locked():
        if shared.output(shared.inputs.config.stages[-1]) is None:
            pipeline.train(shared, runtime, "shared")
    while trial := queue.claim(plan.config.n_trials, plan.space):
        with queue.holding(trial):
            _run_trial(plan, runtime, queue, trial)

    constraints = () if plan.on_sums else CONSTRAINTS
    found = summary.Summary(
        plan, [TrialOutcome.of(trial, constraints) for trial in queue.finished()]
    )
    found.write()  # now as well, since the retrains take long and are optional
    folders = plan.retrains(found.chosen.parameters) if found.chosen else []
    _retrain(folders, runtime)
    for folder in folders:
        found.retrains[folder.inputs.config.seed] = read_results(folder.require("evaluate"))
    found.finish()


def _run_trial(plan: Plan, runtime: Runtime, queue: TrialQueue, trial: Trial) -> None:
    name = f"trial {trial.number} ({trial.number + 1}/{plan.config.n_trials})"
    try:
        found, excess = _measure(plan, runtime, plan.trial(trial.number, trial.params))
    except Exception as error:  # whatever went wrong with these parameters, the study goes on
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
        log.warning("%s failed: %s", name, reason)
        trial.set_user_attr("error", reason)
        queue.study.tell(trial, state=TrialState.FAIL, skip_if_finished=True)
        return
    trial.set_user_attr("figures", found)
    for constraint, value in excess.items():
        trial.set_constraint(constraint, value)
    queue.study.tell(trial, [found[risk(found)], found[merit(found)]], skip_if_finished=True)
    log.info("%s: %s", name, summary.describe(found))


def _measure(
    plan: Plan, runtime: Runtime, folder: RunFolder
) -> tuple[dict[str, float], dict[str, float]]:
    """A trial's figures on validation galaxies, and each constraint's excess: below 0 is met."""
    config = plan.config
    with pipeline.after_stages(folder, runtime, "trial") as (stages, tracker):
        path = folder.require(plan.judged_stage)
        if plan.on_sums:
            if plan.on_sky:
                found = _finite(read_figures(path)["learned"])
            else:
                found = _finite(stages.judge(storage.read(path)))
                found |= {"abs_m": abs(found["m"]), "abs_m_err": found["m_err"]}
            tracker.metrics("trial", found | {"feasible": 1})
            tracker.estimator(path)
            return found, {}
        estimators = {"trial": storage.read(path)}
        result = stages.assess(estimators, "validation", config.n_galaxies, None)["trial"]
        scored, features = pipeline.score_net_of(folder)
        rho, slope = monotonicity(scored.score, features)
        found = _figures(result, rho=rho, slope=slope, sigma=stages.config.score.sigma)
        excess = {"rho": config.min_rho - rho, "slope": config.min_slope - slope}
        tracker.metrics("trial", found | {"feasible": int(max(excess.values()) < 0)})
        tracker.figures({"radial_score": figures.radial_score(scored.score, features)})
        tracker.estimator(path)
    return found, excess


def _figures(result: dict[str, Any], **of_score_net: float) -> dict[str, float]:
    """m is the non-linear part alone: the noise correction's scatter would pick lucky trials."""
    found = {
        "shape_noise": result["shape_noise"],
        "shape_noise_err": result["shape_noise_err"],
        "m1": result["m1_nonlinear"],
        "m1_err": result["m1_nonlinear_err"],
        "m2": result["m2_nonlinear"],
        "m2_err": result["m2_nonlinear_err"],
        **of_score_net,
    }
    found = _finite(found)
    worst = max("m1", "m2", key=lambda key: abs(found[key]))
    return found | {"abs_m": abs(found[worst]), "abs_m_err": found[f"{worst}_err"]}


def _finite(found: dict[str, Any]) -> dict[str, float]:
    undefined = [key for key, value in found.items() if value is None or not math.isfinite(value)]
    if undefined:
        raise ArithmeticError(f"it gave NaN for {', '.join(undefined)}")
    return found


def _retrain(folders: list[RunFolder], runtime: Runtime) -> None:
    """Workers in one folder share these out: each takes what is free, then waits for the rest."""
    for wait in (False, True):
        for folder in folders:
            with folder.locked(wait) as held:
                if held and not (folder.is_current() and (folder.path / REPORT).exists()):
                    pipeline.train(folder, runtime, "retrain")
