"""What `shearscore survey` costs beyond measuring: its own steps, and Dask's work for each task.

Real tasks, nine small images that overlap, are timed in one process. Then 10,000 tasks are planned,
and pass through a scheduler and two workers on loopback. Their jobs carry a real task's arguments,
and do nothing. All times are CPU times, which the machine's load changes little.
"""

import argparse
import itertools
import json
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import numpy as np
import psutil
import torch
from astropy.io import fits
from distributed import Client
from provenance import write_result

import shearscore
from shearscore import cli
from shearscore.catalog.columns import SOURCES_KEY
from shearscore.io.images.options import Options
from shearscore.io.tables.survey_files import part_path, read_record
from shearscore.notes import collected_notes
from shearscore.survey import steps
from shearscore.survey.folder import claim, untrimmed_path
from shearscore.survey.footprints import ARCSEC, MARGIN, Footprint, unit_vectors
from shearscore.survey.jobs import JobOutcome
from shearscore.survey.manifest import Row
from shearscore.survey.plan import Located, Task, plan
from shearscore.survey.queue import Queue, QueuedJob

TASKS, SIDE, OVERLAP = 10_000, 1500, 0.05
ESTIMATOR = "lsst-field"
PSF_CELL = 150
"""In pixels, as on Rubin's coadds."""


def cpu_seconds(function: Callable[..., Any], *arguments: Any) -> float:
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def mosaic(folder: Path, side: int) -> list[Row]:
    """One simulated image, at nine places that overlap. The middle one comes last."""
    image, psf = folder / "image.fits", str(folder / "psf.fits")
    effects = ["--fast", "--stars=2", "--depth-ratio=2", "--bad-columns=0.005", "--quiet"]
    cli.main(["simulate", "--field", f"--size={side}", f"-o{image}", f"--psf={psf}", *effects])
    rows = []
    for number, shifts in enumerate(itertools.product((-1, 1, 0), repeat=2)):
        with fits.open(image) as hdus:
            for hdu, (axis, shift) in itertools.product(hdus, enumerate(shifts, 1)):
                if f"CRPIX{axis}" in hdu.header:
                    hdu.header[f"CRPIX{axis}"] += shift * side * (1 - OVERLAP)
            hdus.writeto(path := folder / f"{number}.fits")
        rows.append(Row(number, path.name, str(path), Options(psf)))
    return rows


def with_psf_cells(task: Task, side: int) -> Task:
    """The same image, with a PSF for each cell."""
    (row,), count = task.rows, max(2, side // PSF_CELL)
    path = Path(row.image).with_name("cells.npy")
    cells = np.tile(fits.getdata(row.options.psf), (count, count, 1, 1))
    np.save(path, cells * np.random.default_rng(0).normal(1, 1e-5, cells.shape))
    return Task(f"cells-{task.name}", [replace(row, options=Options(str(path)))])


def real_task(folder: Path, side: int) -> tuple[dict[str, float], steps.SurveyRun, Task]:
    rows, estimator = mosaic(folder, side), shearscore.load(ESTIMATOR)
    settings = steps.Settings(
        version("shearscore"), estimator.origin["sha256"], None, None, False, False
    )
    survey = steps.SurveyRun(folder / "out", ESTIMATOR, "cpu", settings)
    tasks = list(plan(rows, {row.number: steps.locate(row) for row in rows}, None, "")[0].values())

    def detect(row: Row) -> None:
        estimator.detect(shearscore.read_observation(row.image, row.options.psf))

    with claim(survey.folder, asdict(settings)):
        steps.prepare(survey)
        seconds = {
            "detect_alone_s": [cpu_seconds(detect, row) for row in rows[:3]],
            "locate_s": [cpu_seconds(steps.locate, row) for row in rows],
            "measure_s": [cpu_seconds(steps.measure, survey, task) for task in tasks],
            "measure_psf_cells_s": [
                cpu_seconds(steps.measure, survey, with_psf_cells(task, side)) for task in tasks[:3]
            ],
            "trim_s": [],
        }
        middle = tasks[-1]
        part = part_path(survey.folder, middle.name)
        for _ in range(3):
            part.unlink(missing_ok=True)
            seconds["trim_s"].append(cpu_seconds(steps.trim, survey, middle, []))
    figures = {"megapixels": side**2 / 1e6, "neighbours": len(middle.neighbours)}
    for key, each in seconds.items():
        figures |= {key: fmean(each), f"{key}_err": stdev(each) / len(each) ** 0.5}
    figures |= {
        "rows": read_record(part)["meta"][SOURCES_KEY],
        "part_MB": part.stat().st_size / 1e6,
        "untrimmed_MB": untrimmed_path(survey.folder, middle.name).stat().st_size / 1e6,
    }
    return figures, survey, middle


def planning_seconds(folder: Path, count: int) -> float:
    """To find the neighbours in a square of that many images, and to write its index."""
    side, rows, located = round(count**0.5), list[Row](), dict[int, Located | str]()
    square = ARCSEC * 300 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
    for number, place in enumerate(itertools.product(range(side), repeat=2)):
        corners = unit_vectors(*np.degrees(square + ARCSEC * 285 * np.array(place)).T)
        normals = np.cross(np.roll(corners, -1, 0), corners)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        rows.append(Row(number, f"{number}.fits", f"/{number}.fits", Options()))
        located[number] = Located("", "i", True, [Footprint(corners, normals, MARGIN)])
    with claim(folder / "planned", {}) as claimed:
        start = time.process_time()
        tasks, failures = plan(rows, located, None, "")
        claimed.begin(tasks, failures)
        seconds = time.process_time() - start
    assert max(len(task.neighbours) for task in tasks.values()) == 8
    return seconds


@contextmanager
def cluster(folder: Path) -> Iterator[tuple[Client, list[psutil.Process]]]:
    """With the processes of the scheduler and of two workers."""
    common = [f"--scheduler-file={folder}/scheduler.json", "--host=127.0.0.1", "--no-dashboard"]
    common += ["--dashboard-address=127.0.0.1:0"]
    worker = ["distributed.cli.dask_worker", "--no-nanny", "--nthreads=1"]
    with ExitStack() as stack:
        processes = []
        for program in (["distributed.cli.dask_scheduler", "--port=0"], worker, worker):
            command = [sys.executable, "-m", *program, *common]
            processes.append(stack.enter_context(psutil.Popen(command, stderr=subprocess.DEVNULL)))
            stack.callback(processes[-1].kill)
        client = stack.enter_context(Client(scheduler_file=f"{folder}/scheduler.json"))
        client.wait_for_workers(2)
        yield client, processes


def empty_tasks(folder: Path, count: int, load: bytes) -> dict[str, float]:
    """Three jobs for each, as a survey has."""
    with cluster(folder) as (client, (scheduler, *workers)):
        queue, memory = Queue(client), [scheduler.memory_info().rss]
        done = list[JobOutcome]()

        def then(outcome: JobOutcome) -> None:
            done.append(outcome)
            if len(done) % 100 == 0:
                memory.append(scheduler.memory_info().rss)

        def spent() -> dict[str, float]:
            groups = {"scheduler": [scheduler], "workers": workers, "client": [psutil.Process()]}
            return {k: sum(sum(p.cpu_times()[:2]) for p in group) for k, group in groups.items()}

        for _ in range(3 * count):
            queue.add(QueuedJob(len, [load], then))
        before = spent()
        queue.run()
        after = spent()
    assert done == [JobOutcome(len(load))] * 3 * count
    return {
        "tasks": count,
        **{f"{name}_s_a_task": (after[name] - before[name]) / count for name in after},
        "scheduler_MB_at_start": memory[0] / 1e6,
        "scheduler_MB_halfway": memory[len(memory) // 2] / 1e6,
        "scheduler_MB_at_most": max(memory) / 1e6,
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for survey_overhead.json")
    parser.add_argument("--small", action="store_true", help="seconds long, and meaningless")
    given = parser.parse_args(arguments)
    given.folder.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory(dir=given.folder.resolve()) as scratch, collected_notes():
        real, survey, task = real_task(Path(scratch), 100 if given.small else SIDE)
        count = 36 if given.small else TASKS
        dask = empty_tasks(Path(scratch), count, pickle.dumps((survey, task)))
        dask["planning_s_a_task"] = planning_seconds(Path(scratch), count) / count
    seconds = real["locate_s"] + real["measure_s"] + real["trim_s"]
    overhead = sum(value for key, value in dask.items() if key.endswith("_s_a_task"))
    ratios = {
        "scheduler_over_task": dask["scheduler_s_a_task"] / seconds,
        "overhead_over_task": overhead / seconds,
        "task_over_detect_alone": seconds / real["detect_alone_s"],
    }
    results = {
        title: {key: float(f"{value:.4g}") for key, value in figures.items()}
        for title, figures in {"a real task": real, "empty tasks": dask, "ratios": ratios}.items()
    }
    print(json.dumps(results, indent=1))
    write_result(given.folder, "survey_overhead", results)


if __name__ == "__main__":
    main()
