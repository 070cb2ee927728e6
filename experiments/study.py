"""What the studies share: their command line, resumable runs and evaluations, and their output."""

import argparse
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import hydra
import provenance
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from omegaconf import OmegaConf
from recorded import figure_of

import shearscore
from shearscore.conventions import REFERENCE_SHEAR, REQUIREMENT
from shearscore.evaluate.assessment import assess
from shearscore.measure.estimator import Estimator
from shearscore.report.figures import GREEN, new_axes
from shearscore.simulate.batches import Simulator, Stream
from shearscore.training import launch
from shearscore.training.config import Config, parse
from shearscore.training.run.inputs import read_population
from shearscore.training.run.runtime import Runtime

PAIRS, SMALL_PAIRS = 11_000, 8
STAGES = {"quick": "cnn_fpfs,catalog,score,cnn_rdsm", "score": "direct", "field": "sample,sums"}
"""Those of each experiment that train."""
FIGURES = (
    *("shape_noise", "m1", "m2", "m1_nonlinear", "m2_nonlinear", "c1", "c2"),
    *("n_eff_gain", "response_scatter", "kept"),
)
Results = dict[str, dict[str, dict[str, Any]]]
"""By condition, estimator and figure."""


class Study:
    """Studies that are given one folder share its training runs."""

    def __init__(
        self, name: str, doc: str | None, arguments: Sequence[str] | None, **paths: str
    ) -> None:
        """``paths`` are further options, with their help."""
        parser = argparse.ArgumentParser(
            description=doc, formatter_class=argparse.RawTextHelpFormatter
        )
        parser.add_argument("folder", type=Path, help="give it again to resume")
        parser.add_argument("overrides", nargs="*", help="as for train.py")
        parser.add_argument("--small", action="store_true", help="seconds long, and meaningless")
        parser.add_argument("--estimator", default="lsst-i", help="a file in place of lsst-i")
        self.add_options(parser)
        for option, text in paths.items():
            parser.add_argument(f"--{option}", type=Path, help=text)
        self.given = parser.parse_intermixed_args(arguments)
        self.name, self.folder, self.small = name, self.given.folder.resolve(), self.given.small
        (self.folder / "sums").mkdir(parents=True, exist_ok=True)
        self.config = self.compose()
        self.split = read_population(self.config.population)
        self.simulator = Simulator(
            self.split.test, self.config.survey, self.config.seed, Stream.TEST
        )
        self.results: Results = {}
        self._replaced = {"lsst-i": self.given.estimator}
        origin = provenance.of(name, self._replaced)
        self._origin = (origin["code"], origin["estimators"])

    def add_options(self, parser: argparse.ArgumentParser) -> None:
        """For a kind of study that has more."""

    def overrides(self, experiment: str, *more: str) -> list[str]:
        """``more`` outrank the command line, and one that names a population replaces its."""
        own = any(each.startswith("population=") for each in more)
        given = [
            each for each in self.given.overrides if not (own and each.startswith("population"))
        ]
        chosen = f"[{experiment},debug]" if self.small else experiment
        return [f"experiment={chosen}", "logger=disabled", *given, *more]

    def compose(self, *more: str) -> Config:
        with hydra.initialize_config_dir(str(launch.config_folder()), version_base="1.3"):
            values: Any = OmegaConf.to_container(
                hydra.compose("train", self.overrides("quick", *more)), resolve=True
            )
        del values["sweep"]
        return parse(Config, values)

    def run(self, name: str) -> Path:
        """Runs are kept apart by the code that trains them."""
        return self.folder / f"runs-{provenance.code_hash('study')}" / name

    def train(self, name: str, experiment: str, *more: str) -> Estimator:
        stages, folder = f"stages=[{STAGES[experiment]}]", f"hydra.run.dir='{self.run(name)}'"
        launch.train(self.overrides(experiment, stages, *more, folder))
        return shearscore.load(self.run(name) / "estimator.pt")

    def train_briefly(self, name: str, *more: str, galaxies: int = 100_000) -> Estimator:
        """A few minutes on the score, for comparisons at equal cost."""
        size = ("direct.epochs=1", f"direct.n_galaxies={64 if self.small else galaxies}")
        return self.train(name, "score", *size, "validation.n_galaxies=16", *more)

    def shipped(self) -> Estimator:
        return shearscore.load(self.given.estimator)

    @cached_property
    def two(self) -> dict[str, Estimator]:
        """The baseline and the paper's recipe, which each test of robustness compares."""
        return {"fpfs": shearscore.load("fpfs"), "rdsm": self.train("default", "quick")}

    @cached_property
    def three(self) -> dict[str, Estimator]:
        return self.two | {"lsst-i": self.shipped()}

    def assess(
        self,
        condition: str,
        estimators: Mapping[str, Estimator],
        simulator: Simulator | None = None,
        count: int = PAIRS,
        shear: float = REFERENCE_SHEAR,
        **options: Any,
    ) -> None:
        """Add a condition to the results. ``options`` go to ``measure_pairs``."""
        count = SMALL_PAIRS if self.small else count
        content = [
            (each.origin.get("sha256"), each.preparation, each.correction)
            for each in estimators.values()
        ]
        sums = self.folder / "sums" / f"{self.key(condition, count, content)}.pt"
        runtime = Runtime(self.config.trainer)
        self.add(
            condition,
            assess(runtime, simulator or self.simulator, estimators, count, shear, sums, **options),
        )

    def key(self, *more: object) -> str:
        """Names saved work by all that it depends on."""
        config, origin = self.config, self._origin
        text = repr(
            (self.name, self.small, config.population, config.survey, config.seed, origin, more)
        )
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def add(self, condition: str, results: Mapping[str, Mapping[str, Any]]) -> None:
        for name, result in results.items():
            kept = {
                key: float(f"{value:.5g}")
                for key, value in result.items()
                if value is not None
                and key.removesuffix("_err") in (*FIGURES, "n_galaxies", "m_forecast")
            }
            self.results.setdefault(condition, {})[name] = kept
            print(f"| {condition} | {name} | {' | '.join(_cells(kept))} |", flush=True)

    def observed(self, **changes: Any) -> Simulator:
        """The test galaxies, through a survey with these changes."""
        return replace(self.simulator, survey=replace(self.simulator.survey, **changes))

    def save(self, figure: Figure | None, **more: Any) -> None:
        provenance.write_result(self.folder, self.name, self.results | more, **self._replaced)
        if figure:
            figure.savefig(self.folder / f"{self.name}.png", dpi=110)

    def series(
        self, key: str, conditions: Sequence[str] | None = None
    ) -> Iterator[tuple[str, list[float], list[float]]]:
        """For each estimator, a figure and its error by condition. "m" is the mean of m1 and m2."""
        rows = [self.results[each] for each in conditions or self.results]
        for name in dict.fromkeys(name for row in rows for name in row):
            pairs = [figure_of(row.get(name, {}), key) for row in rows]
            yield name, [value for value, _ in pairs], [error for _, error in pairs]

    def bias_figure(self, key: str = "m") -> Figure:
        """m by condition, on a scale that is linear within the requirement."""
        figure, axes = new_axes(7, 1.2 + 0.36 * len(self.results))
        for index, (name, values, errors) in enumerate(self.series(key)):
            rows = [row + 0.16 * (index - 1) for row in range(len(values))]
            axes.errorbar(
                values, rows, xerr=errors, fmt="os^Dv"[index % 5], markersize=4, label=name
            )
        axes.set_yticks(range(len(self.results)), list(self.results))
        axes.invert_yaxis()
        axes.set_xscale("symlog", linthresh=2 * REQUIREMENT, linscale=2)
        axes.set_xlabel("multiplicative bias m" if key == "m" else "non-linear m")
        axes.axvspan(-REQUIREMENT, REQUIREMENT, color=GREEN, alpha=0.15, linewidth=0)
        legend(axes)
        return figure


def legend(axes: Axes) -> None:
    axes.figure.legend(frameon=False, loc="outside upper center", ncols=3, fontsize=9)


def _cells(result: Mapping[str, float]) -> list[str]:
    biases = (figure_of(result, key) for key in ("m1", "m2", "m_nonlinear", "c1", "c2"))
    return [
        "{:.4f} ± {:.4f}".format(*figure_of(result, "shape_noise")),
        *(f"{1e3 * v:.2f} ± {1e3 * e:.2f}" for v, e in biases),
    ]
