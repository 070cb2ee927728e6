"""A training run, from checked inputs to its report."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import cast

from torch import Tensor

from shearscore import files
from shearscore.conventions import REQUIREMENT
from shearscore.estimators import storage
from shearscore.estimators.score import Scored
from shearscore.report import figures
from shearscore.report.page import render_page
from shearscore.report.table import caption, cells, print_table
from shearscore.simulate.batches import Stream
from shearscore.training.data import Simulations
from shearscore.training.recipes.paper.shapes import ShapeCatalog
from shearscore.training.recipes.sky import stages as sky
from shearscore.training.run.folder import CONFIG, OUTPUTS, REPORT, RunFolder
from shearscore.training.run.runtime import Runtime
from shearscore.training.run.stages import Stages, read_results
from shearscore.training.run.tracking import Tracker, track

log = logging.getLogger(__name__)


def train(folder: RunFolder, runtime: Runtime, job_type: str = "train") -> None:
    """Run the stages that the folder's config asks for and it lacks, then report."""
    population, split = folder.inputs.config.population.name, folder.inputs.split
    counts = (
        f"{len(split.train)} training, {len(split.validation)} validation and {len(split.test)}"
    )
    if folder.inputs.config.recipe == "sky":
        log.info("Writing to %s", folder.path)
    else:
        log.info("%s: %s test galaxies. Writing to %s", population, counts, folder.path)
    with after_stages(folder, runtime, job_type) as (stages, tracker):
        if runtime.writes:
            _report(stages, tracker)


@contextmanager
def after_stages(
    folder: RunFolder, runtime: Runtime, job_type: str
) -> Iterator[tuple[Stages, Tracker]]:
    """Run the stages, then the block, with the folder locked and one W&B run open."""
    config, once = folder.inputs.config, runtime.once
    simulations = Simulations(
        folder.inputs.split,
        config.survey,
        config.seed,
        runtime.config.workers,
        runtime.rank,
        config.renderer,
    )
    with folder.locked() if runtime.writes else nullcontext():
        once(folder.begin)
        with track(config, folder.path, job_type, runtime.writes) as tracker:
            stages = Stages(config, simulations, folder, runtime, tracker.logger)
            for stage in (stage for stage in config.chain if stage in config.stages):
                if finished := once(folder.output, stage):
                    # A trial takes its first stages from the sweep, which is no news.
                    level = logging.DEBUG if job_type == "trial" else logging.INFO
                    log.log(level, "%s: done already, in %s", stage, finished.parent)
                else:
                    workspace = once(folder.workspace, stage)
                    getattr(stages, stage)(workspace / OUTPUTS[stage])
                    once(_drop_partial_sums, workspace)
                if stage in folder.published:
                    once(folder.publish)
            yield stages, tracker


def score_net_of(folder: RunFolder) -> tuple[Scored, Tensor]:
    """A run's score net, and its inputs for the held-out catalogue."""
    scored = cast(Scored, storage.read(folder.require("score")).network)
    catalog = ShapeCatalog.load(folder.require("catalog"))
    return scored, catalog.shapes("validation", scored.spin0).features


def _drop_partial_sums(workspace: Path) -> None:
    for path in workspace.glob("*partial.pt"):
        path.unlink()


def _report(stages: Stages, tracker: Tracker) -> None:
    folder, config = stages.folder, stages.config
    if estimator := folder.output(config.final_stage):
        tracker.estimator(estimator)
    if (path := folder.output("evaluate")) is None:
        return
    results = read_results(path)
    for name, result in results.items():
        tracker.metrics(f"test/{name}", result)
    if config.recipe == "sky":
        tracker.results("results", sky.show(results, folder.path / "estimator.pt"))
        return
    simulator = stages.simulations.simulator("test", Stream.TEST)
    final = storage.read(folder.require(config.final_stage))
    drawn = {"shape_noise": figures.shape_noise(results), "bias": figures.bias(results)}
    if config.recipe == "field":
        drawn["field"] = figures.example_field(simulator.population, final, config.survey)
    else:
        examples = simulator.unsheared(range(8), copies=1)
        drawn["stamps"] = figures.example_stamps(examples, final, config.survey)
    if config.recipe == "paper":
        scored, features = score_net_of(folder)
        drawn["radial_score"] = figures.radial_score(scored.score, features)
    settings = (folder.path / CONFIG).read_text(encoding="utf-8")
    page = render_page(folder.path.resolve().name, config.population.name, settings, results, drawn)
    files.write_text(folder.path / REPORT, page)
    print_table(cells(results), caption(results))
    log.info("Estimator: %s\nReport:    %s", folder.path / "estimator.pt", folder.path / REPORT)

    tracker.metrics("test", {"requirement": REQUIREMENT})
    tracker.figures(drawn)
    tracker.results("results", cells(results))
