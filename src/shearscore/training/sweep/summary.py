"""What a sweep leaves: ``sweep.json``, the Pareto figure, the chosen config and a closing table."""

import json
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import yaml
from matplotlib.figure import Figure

from shearscore import files
from shearscore.report.pareto import Point, pareto
from shearscore.report.table import Results, cells, defined, print_table
from shearscore.training.run.tracking import track
from shearscore.training.sweep.plan import Plan
from shearscore.training.sweep.trials import Outcome, front, nearest

FORMAT = 1
HEADER = f"# shearscore sweep, format {FORMAT}\n"
NOT_CHOSEN = {"stages", "reuse", "trainer", "logger"}
"""These describe where a run takes place, and so stay out of the chosen config."""

log = logging.getLogger(__name__)


def describe(figures: Mapping[str, float]) -> str:
    return (
        "shape noise {shape_noise:.4f} ± {shape_noise_err:.4f}, non-linear |m| {abs_m:.5f} ± "
        "{abs_m_err:.5f}, rho {rho:.3f}, slope {slope:.4f}, sigma {sigma:g}"
    ).format(**figures)


def write(
    plan: Plan, outcomes: Sequence[Outcome], chosen: Outcome | None, retrains: Mapping[int, Results]
) -> Figure:
    closest = None if chosen else nearest(outcomes)
    best = front(outcomes)
    document = {
        "format": FORMAT,
        "chosen": chosen and chosen.number,
        "nearest": closest and closest.number,
        "front": [outcome.number for outcome in best],
        "retrain_seeds": list(retrains),
        "estimators": over_seeds(list(retrains.values())),
        "trials": [
            {key: getattr(outcome, key) for key in ("number", "parameters", "feasible", "error")}
            | outcome.figures
            for outcome in outcomes
        ],
    }
    files.write_text(plan.path / "sweep.json", json.dumps(document, indent=2) + "\n")

    overlay = plan.path / "experiment" / "chosen.yaml"
    if chosen:
        values = plan.point(chosen.parameters).model_dump(mode="json", exclude=NOT_CHOSEN)
        overlay.parent.mkdir(exist_ok=True)
        text = yaml.safe_dump(values, sort_keys=False)
        files.write_text(overlay, f"# @package _global_\n{HEADER}# Trial {chosen.number}\n{text}")
    else:
        overlay.unlink(missing_ok=True)

    def point(outcome: Outcome) -> Point:
        return Point(*outcome.objectives, outcome.figures["sigma"], outcome.feasible)

    points = [point(outcome) for outcome in outcomes if outcome.figures]
    ringed = point(chosen) if chosen else None
    figure = pareto(points, list(map(point, best)), ringed, plan.config.max_bias)
    with files.atomic(plan.path / "pareto.png") as scratch:
        figure.savefig(scratch, format="png", dpi=150)
    return figure


def over_seeds(runs: Sequence[Results]) -> dict[str, dict[str, Any]]:
    """Each figure's mean, its ``_spread`` between seeds, and one run's typical ``_err``."""
    combined: dict[str, dict[str, Any]] = {}
    for name, first in (runs[0] if runs else {}).items():
        combined[name] = {}
        for key, value in first.items():
            values = np.array([defined(run[name])[key] for run in runs])
            finite = bool(np.isfinite(values).all())
            combined[name][key] = (
                value if isinstance(value, int) else values.mean() if finite else None
            )
            if f"{key}_err" in first:
                spread = values.std(ddof=1) if finite and len(runs) > 1 else None
                combined[name][f"{key}_spread"] = spread
    return combined


def show(
    plan: Plan, outcomes: Sequence[Outcome], chosen: Outcome | None, retrains: Mapping[int, Results]
) -> None:
    figure = write(plan, outcomes, chosen, retrains)
    failed = sum(not outcome.figures for outcome in outcomes)
    feasible = sum(outcome.feasible for outcome in outcomes)
    print(f"{len(outcomes)} trials: {feasible} feasible, {failed} failed.")
    config = plan.config
    if chosen:
        print(f"Chosen: trial {chosen.number}. On validation galaxies: {describe(chosen.figures)}")
        print(f"Train it with: python train.py --config-dir {plan.path} experiment=chosen")
    else:
        print(
            f"No trial qualifies with rho > {config.min_rho:g}, slope > {config.min_slope:g} and "
            f"|m| < {config.max_bias:g}, so none is retrained."
        )
        if closest := nearest(outcomes):
            print(f"Nearest: trial {closest.number}: {describe(closest.figures)}")
    combined = over_seeds(list(retrains.values()))
    table = cells(combined, error="spread" if len(retrains) > 1 else "err") if retrains else []
    if table:
        what = f"Mean ± spread of {len(retrains)} seeds" if len(retrains) > 1 else "One seed"
        print_table(table, f"{what}, on test galaxies that the sweep never saw.")
    log.info("Trials: %s\nFront:  %s", plan.path / "sweep.json", plan.path / "pareto.png")

    with track(plan.tracked(plan.inputs.config, "summary"), plan.path, "summary") as tracker:
        tracker.figures({"pareto": figure})
        keys = ("abs_m", "shape_noise", "rho", "slope")
        rows = [
            [o.number, o.feasible, *map(o.figures.get, keys), json.dumps(o.parameters)]
            for o in outcomes
        ]
        tracker.table("trials", ["number", "feasible", *keys, "parameters"], rows)
        for name, result in combined.items():
            tracker.metrics(f"retrains/{name}", result)
        if table:
            tracker.table("retrains", ["figure", *table[0][1:]], table[1:])
