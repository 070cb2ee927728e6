"""A training run, from checked inputs to its report."""

import json
import logging
from typing import cast

from shearscore import files
from shearscore.estimators import storage
from shearscore.estimators.score import Scored
from shearscore.report import figures
from shearscore.report.page import render_page
from shearscore.report.table import print_table
from shearscore.simulate.batches import Stream
from shearscore.simulate.render import tabulate_profiles
from shearscore.training.config import STAGES, StageName
from shearscore.training.data import Sky
from shearscore.training.folder import CONFIG, OUTPUTS, REPORT, RunFolder
from shearscore.training.inputs import Inputs
from shearscore.training.runtime import Runtime
from shearscore.training.shapes import ShapeCatalog
from shearscore.training.stages import RESULTS_FORMAT, Stages
from shearscore.training.tracking import Tracker, track

log = logging.getLogger(__name__)


def train(inputs: Inputs, folder: RunFolder) -> None:
    """Run the stages that the config asks for and the folder lacks, then report."""
    config, split = inputs.config, inputs.split
    runtime = Runtime(config.trainer)
    log.info(
        "%s: %d training, %d validation and %d test galaxies. Writing to %s",
        *(config.population.name, *map(len, split), folder.path),
    )
    runtime.once(folder.begin)
    sky = Sky(split, config.survey, config.seed, config.trainer.workers, runtime.rank)
    with track(config, folder.path, runtime.fabric.is_global_zero) as tracker:
        stages = Stages(config, sky, folder, runtime, tracker.logger)
        for stage in STAGES:
            if stage in config.stages:
                run_stage(stages, stage)
        if runtime.fabric.is_global_zero:
            report(stages, tracker)


def run_stage(stages: Stages, stage: StageName) -> None:
    folder, once = stages.folder, stages.runtime.once
    if finished := once(lambda: folder.output(stage)):
        log.info("%s: done already, in %s", stage, finished.parent)
    else:
        if stages.sky.workers and stage != "score":
            tabulate_profiles(stages.sky.split.train)
        getattr(stages, stage)(once(lambda: folder.workspace(stage)) / OUTPUTS[stage])
    once(folder.publish)


def report(stages: Stages, tracker: Tracker) -> None:
    folder = stages.folder
    if (path := folder.output("evaluate")) is None:
        return
    document = json.loads(path.read_text(encoding="utf-8"))
    files.check_format(path, document["format"], RESULTS_FORMAT)
    results = document["estimators"]
    config, survey = stages.config, stages.sky.survey
    scored = cast(Scored, storage.load(folder.require("score")).network)
    shapes = ShapeCatalog.load(folder.require("catalog")).shapes("validation", config.score.spin0)
    examples = stages.sky.simulator("test", Stream.TEST).unsheared(range(8), copies=1)
    drawn = {
        "shape_noise": figures.shape_noise(results),
        "bias": figures.bias(results),
        "radial_score": figures.radial_score(scored.score, shapes.features),
        "stamps": figures.example_stamps(
            examples, storage.load(folder.require("cnn_rdsm")), survey
        ),
    }
    settings = (folder.path / CONFIG).read_text(encoding="utf-8")
    page = render_page(folder.path.resolve().name, config.population.name, settings, results, drawn)
    files.write_text(folder.path / REPORT, page)
    tracker.results(results)
    print_table(results)
    log.info("Estimator: %s\nReport:    %s", folder.path / "estimator.pt", folder.path / REPORT)
