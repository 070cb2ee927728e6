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
from shearscore.training.sweep.trials import CONSTRAINTS, TrialOutcome, choose, front, nearest

FORMAT = 1
HEADER = f"# shearscore sweep, format {FORMAT}\n"
TRIAL_KEYS = ("number", "parameters", "feasible", "error")
NOT_CHOSEN = {"stages", "reuse", "trainer", "logger"}
"""These describe where a run takes place, and so stay out of the chosen config."""

log = logging.getLogger(__name__)


def describe(figures: Mapping[str, float]) -> str:
    parts = {
        "shape_noise": "shape noise {shape_noise:.4f} ± {shape_noise_err:.4f}",
        "n_eff": "n_eff {n_eff:.1f} ± {n_eff_err:.1f}",
        "n_eff_gain": "gain {n_eff_gain:.3f} ± {n_eff_gain_err:.3f}",
        "response_scatter": "response scatter {response_scatter:.2f}",
        "abs_m": "non-linear |m| {abs_m:.5f} ± {abs_m_err:.5f}",
        "rho": "rho {rho:.3f}, slope {slope:.4f}, sigma {sigma:g}",
    }
    return ", ".join(text for key, text in parts.items() if key in figures).format(**figures)


class Summary:
    """Of a study's finished trials. ``retrains`` holds the results of the chosen one, by seed."""

    def __init__(self, plan: Plan, outcomes: Sequence[TrialOutcome]) -> None:
        self.plan, self.outcomes = plan, outcomes
        self.merit = "n_eff" if plan.inputs.config.recipe in ("field", "sky") else "shape_noise"
        self.risk = "response_scatter" if plan.on_sky else "abs_m"
        self.front = front(outcomes)
        self.chosen = choose(outcomes, plan.config.max_bias)
        self.nearest = None if self.chosen else nearest(outcomes)
        self.retrains: dict[int, Results] = {}
        self.figure = self._pareto()

    def write(self) -> None:
        """All files, as they stand before the retrains."""
        self._write_document(estimators={})
        self._write_chosen()
        with files.atomic(self.plan.path / "pareto.png") as scratch:
            self.figure.savefig(scratch, format="png", dpi=150)

    def finish(self) -> None:
        """Add the retrains to ``sweep.json``, and tell the terminal and W&B."""
        estimators = over_seeds(list(self.retrains.values()))
        self._write_document(estimators)
        self._print_choice()
        table, seeds = [], len(self.retrains)
        if seeds:
            table = cells(estimators, error="spread" if seeds > 1 else "err")
            what = f"Mean ± spread of {seeds} seeds" if seeds > 1 else "One seed"
            print_table(table, f"{what}, on test galaxies that the sweep never saw.")
        folder = self.plan.path
        log.info("Trials: %s\nFront:  %s", folder / "sweep.json", folder / "pareto.png")
        self._track(estimators, table)

    def _write_document(self, estimators: Results) -> None:
        document = {
            "format": FORMAT,
            "chosen": self.chosen and self.chosen.number,
            "nearest": self.nearest and self.nearest.number,
            "front": [outcome.number for outcome in self.front],
            "retrain_seeds": list(self.retrains),
            "estimators": estimators,
            "trials": [
                {key: getattr(outcome, key) for key in TRIAL_KEYS} | outcome.figures
                for outcome in self.outcomes
            ],
        }
        files.write_text(self.plan.path / "sweep.json", json.dumps(document, indent=2) + "\n")

    def _write_chosen(self) -> None:
        path = self.plan.path / "experiment" / "chosen.yaml"
        if self.chosen is None:
            path.unlink(missing_ok=True)
            return
        config = self.plan.point(self.chosen.parameters)
        text = yaml.safe_dump(config.model_dump(mode="json", exclude=NOT_CHOSEN), sort_keys=False)
        path.parent.mkdir(exist_ok=True)
        files.write_text(path, f"# @package _global_\n{HEADER}# Trial {self.chosen.number}\n{text}")

    def _pareto(self) -> Figure:
        def point(outcome: TrialOutcome) -> Point:
            found = outcome.figures
            return Point(
                found[self.risk], found[self.merit], found.get("sigma", 0), outcome.feasible
            )

        return pareto(
            points=[point(outcome) for outcome in self.outcomes if outcome.figures],
            front=[point(outcome) for outcome in self.front],
            chosen=point(self.chosen) if self.chosen else None,
            max_bias=None if self.plan.on_sky else self.plan.config.max_bias,
            merit=self.merit.replace("shape_", "shape "),
        )

    def _print_choice(self) -> None:
        failed = sum(not outcome.figures for outcome in self.outcomes)
        feasible = sum(outcome.feasible for outcome in self.outcomes)
        print(f"{len(self.outcomes)} trials: {feasible} feasible, {failed} failed.")
        if chosen := self.chosen:
            figures = describe(chosen.figures)
            print(f"Chosen: trial {chosen.number}. On validation galaxies: {figures}")
            print(f"Train it with: python train.py --config-dir {self.plan.path} experiment=chosen")
            return
        config = self.plan.config
        limits = f"|m| < {config.max_bias:g}"
        if not self.plan.on_sums:
            limits = f"rho > {config.min_rho:g}, slope > {config.min_slope:g} and {limits}"
        print(f"No trial qualifies with {limits}, so none is retrained.")
        if self.nearest:
            print(f"Nearest: trial {self.nearest.number}: {describe(self.nearest.figures)}")

    def _track(self, estimators: Results, table: list[list[str]]) -> None:
        config = self.plan.tracked(self.plan.inputs.config, "summary")
        keys = (self.risk, self.merit, *(() if self.plan.on_sums else CONSTRAINTS))
        trials = [
            [each.number, each.feasible, *map(each.figures.get, keys), json.dumps(each.parameters)]
            for each in self.outcomes
        ]
        with track(config, self.plan.path, "summary") as tracker:
            tracker.figures({"pareto": self.figure})
            tracker.table("trials", ["number", "feasible", *keys, "parameters"], trials)
            for name, result in estimators.items():
                tracker.metrics(f"retrains/{name}", result)
            if table:
                tracker.results("retrains", table)


def over_seeds(runs: Sequence[Results]) -> dict[str, dict[str, Any]]:
    """Each figure's mean, its ``_spread`` between seeds, and one run's typical ``_err``."""
    combined: dict[str, dict[str, Any]] = {}
    for name, first in (runs[0] if runs else {}).items():
        figures = combined[name] = {}
        for key, value in first.items():
            if isinstance(value, int):  # a count of galaxies, which all runs share
                figures[key] = value
                continue
            values = np.array([defined(run[name])[key] for run in runs])
            finite = np.isfinite(values).all()
            figures[key] = values.mean() if finite else None
            if f"{key}_err" in first:
                figures[f"{key}_spread"] = values.std(ddof=1) if finite and len(runs) > 1 else None
    return combined
