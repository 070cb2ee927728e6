"""``shearscore survey``."""

import os
from argparse import Namespace
from dataclasses import asdict, replace
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from shearscore.commands.detect import print_counts
from shearscore.commands.image_flags import reading_keywords
from shearscore.errors import InputError, doubt, note
from shearscore.estimators.fpfs import PRESETS
from shearscore.estimators.storage import SHIPPED
from shearscore.io.images.options import Options
from shearscore.io.tables.survey_files import INDEX
from shearscore.io.tables.survey_folder import Parts
from shearscore.measure.loading import load
from shearscore.survey.cluster import joined_cluster, local_cluster
from shearscore.survey.folder import Folder, claim
from shearscore.survey.manifest import named_files, read_manifest
from shearscore.survey.queue import Queue
from shearscore.survey.run import Run
from shearscore.survey.steps import Settings, SurveyRun

FAILURES_SHOWN = 10


def run(given: Namespace) -> None:
    flags = Options(given.psf, **reading_keywords(given))
    named = {name: _absolute(value) for name, value in named_files(flags).items()}
    rows = read_manifest(given.manifest, given.table, replace(flags, **named))  # type: ignore[arg-type]
    survey = _survey(given)
    if given.scheduler is None:
        # Each worker would take a share of the one device's memory.
        workers = given.workers or (None if given.device == "cpu" else 1)
        cluster = local_cluster(workers, len(rows))
    else:
        cluster = joined_cluster(given.scheduler)
    with claim(given.output, asdict(survey.settings) | asdict(flags)) as folder, cluster as client:
        if any(threads > 1 for threads in client.nthreads().values()):
            note("a worker measures one image at a time; start more of them, with one thread each")
        if not given.quiet and find_spec("bokeh"):
            print(f"dashboard: {client.dashboard_link}", flush=True)
        job = Run(survey, folder, Queue(client), not given.quiet)
        job(rows)
        _summarise(job, folder, len(rows))


def _absolute(name: str) -> str:
    """Workers may start in another folder."""
    return os.fspath(Path(name).expanduser().absolute())


def _survey(given: Namespace) -> SurveyRun:
    if given.seed is not None and given.seed < 0:
        raise InputError(f"seed is {given.seed}; give a whole number of at least 0")
    estimator = load(given.estimator)  # only the workers need have the device
    settings = Settings(
        version("shearscore"),
        estimator.origin["sha256"],
        given.seed,
        given.frame,
        given.extrapolate,
        given.noise_from_sky,
        given.psf_colour,
        given.psf_colour_slope and tuple(given.psf_colour_slope),
        given.psf_colour_reference,
        given.smoothing,
        given.aperture,
    )
    is_name = given.estimator in (*SHIPPED, *PRESETS)
    source = given.estimator if is_name else _absolute(given.estimator)
    return SurveyRun(given.output.absolute(), source, given.device, settings)


def _summarise(job: Run, folder: Folder, images: int) -> None:
    parts, failures = Parts(folder.path, folder.index), folder.index.failures
    done = len(parts.manifest_rows)
    now = sum(path.stem in job.measured for path in parts.manifest_rows)
    print(
        f"{done + len(failures)} tasks: {now} measured now, {done - now} done before, "
        f"{len(failures)} failed"
    )
    doubt(*parts.doubts)
    if done:
        print_counts(parts.flags, parts.area)
        print(f"wrote {folder.path}")
    if failures:
        lines = [
            f"\n  {', '.join(each['images'])} (row {each['rows'][0]}): {each['cause']}"
            for each in failures[:FAILURES_SHOWN]
        ]
        raise InputError(
            f"{sum(len(each['rows']) for each in failures)} of the {images} images failed, as "
            f"{folder.path / INDEX} records; mend them, and run the survey again:{''.join(lines)}"
        )
