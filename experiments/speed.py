"""Time measuring and detecting beside anacal, and drawing beside GalSim, on one core and on two.

Run it on an idle machine. Each time is the least of several, which take turns.
"""

import itertools
import multiprocessing
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from anacal_fields import anacal_field_task
from floor import floor_seconds
from numpy.typing import NDArray
from peer import anacal_task
from scene_study import FAINTEST
from study import Study

import shearscore
from shearscore.errors import unremarked
from shearscore.simulate.batches import Simulator
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.observe import Field, observe
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import field_scene
from shearscore.simulate.population import Population
from shearscore.simulate.render import tabulate_profiles
from shearscore.training.run.inputs import read_population

Task = Callable[[], Any]
STAMPS, DRAWN, BATCH, ROUNDS = 8192, 2048, 256, 3
PSF_CELL, CELLS = 150, 18
"""The side of a cell with a PSF of its own, in pixels, and the number along the field."""
STARRY_SIDE, SMALL_STARRY_SIDE, CHECKED_SIDE = 3000, 700, 1280
UNCHECKED = {"find_defects": False, "stars": False}


def side_by_side(tasks: Sequence[Task]) -> Task:
    """One process for each task, which is how anacal and both renderers use more cores."""

    def run() -> None:
        processes = [multiprocessing.get_context("fork").Process(target=task) for task in tasks]
        for process in processes:
            process.start()
        for process in processes:
            process.join()
        if any(process.exitcode for process in processes):
            raise RuntimeError("a timed process failed, for the reason above")

    return run if len(tasks) > 1 else tasks[0]


def on_cores(cores: int, task: Task) -> Task:
    def run() -> None:
        torch.set_num_threads(cores)
        task()
        torch.set_num_threads(1)

    return run


def measuring(study: Study, images: NDArray, psf: NDArray, cores: int) -> dict[str, Task]:
    sigma, rng = study.simulator.survey.noise_counts, np.random.default_rng(0)
    psfs = np.split(psf, cores) if psf.ndim == 3 else [psf] * cores
    parts = zip(np.split(images, cores), psfs, strict=True)
    return {"anacal": side_by_side([anacal_task(*part, sigma, rng) for part in parts])} | {
        name: partial(each.measure, images, psf, pixel_scale=0.2, noise_sigma=sigma)
        for name, each in (("fpfs", shearscore.load("fpfs")), ("lsst-i", study.shipped()))
    }


def detecting(field: Field, cores: int, checks: bool = False) -> dict[str, Task]:
    """anacal is handed the noise that it adds. Ours is drawn within the time, and anew each time,
    since a draw that is repeated would come from a cache."""
    sigma, seeds = field.noise_sigma, itertools.count()
    assert sigma is not None and isinstance(field.psf, np.ndarray)
    white = np.random.default_rng(0).standard_normal(field.image.shape)
    psfs = np.split(field.psf, cores) if field.psf.ndim == 4 else [field.psf] * cores
    parts = zip(np.split(field.image, cores), psfs, np.split(white, cores), strict=True)
    tasks = [anacal_field_task(image, psf, sigma, noise, "xlens") for image, psf, noise in parts]

    def ours(estimator: Any) -> None:
        estimator.detect(field.observation(**{} if checks else UNCHECKED), seed=next(seeds))

    return {"anacal": side_by_side(tasks)} | {
        name: partial(ours, shearscore.load(name)) for name in ("fpfs-field", "lsst-field")
    }


def drawing(simulator: Simulator, count: int, cores: int) -> dict[str, Task]:
    rng = np.random.default_rng(0)
    placements = [simulator.place(rng) for _ in range(count)]

    def draw(simulator: Simulator, numbers: NDArray) -> None:
        for batch in np.array_split(numbers, max(1, len(numbers) // BATCH)):
            galaxies, shears = (
                simulator.population.take(simulator.rows(batch)),
                np.zeros((len(batch), 1, 2)),
            )
            simulator.draw(galaxies, [placements[each] for each in batch], shears)

    simulators = {"galsim": simulator, "fourier": replace(simulator, renderer="fourier")}
    return {
        name: side_by_side([partial(draw, each, n) for n in np.split(np.arange(count), cores)])
        for name, each in simulators.items()
    }


def timed(tasks: dict[str, Task], cores: int, rounds: int) -> dict[str, float]:
    """In seconds. Only the first round pays for loading the compiled loops."""
    times: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(rounds):
        for name, task in tasks.items():
            start = time.perf_counter()
            on_cores(cores, task)()
            times[name].append(time.perf_counter() - start)
    return {name: min(each) for name, each in times.items()}


def stamp_cases(study: Study, count: int) -> dict[str, Callable[[int], dict[str, Task]]]:
    simulator, survey = replace(study.simulator, renderer="fourier"), study.simulator.survey
    images = simulator.observed(range(count), (0, 0)).numpy()
    pool = [
        replace(survey, psf=replace(survey.psf, fwhm=fwhm, g1=0.02)).psf_image
        for fwhm in np.linspace(0.7, 0.9, 8)
    ]
    psfs = {"one PSF": survey.psf_image, "a PSF each": np.tile(pool, (count // 8, 1, 1))}
    return {f"stamps, {name}": partial(measuring, study, images, psf) for name, psf in psfs.items()}


def deep_galaxies(study: Study) -> Population:
    config = study.config.population.model_copy(update={"magnitude_limit": FAINTEST})
    return read_population(config).test


def field_cases(study: Study, cells: int) -> dict[str, Callable[[int], dict[str, Task]]]:
    scene = field_scene(deep_galaxies(study), (PSF_CELL * cells,) * 2, seed=0)
    bands = {
        "one PSF": Band(),
        "a PSF for each cell": Band(psf_variation=0.1, psf_cells=(cells, cells)),
    }
    return {
        f"field, {name}": partial(detecting, observe(Rendering(scene, band=band, fast=True)))
        for name, band in bands.items()
    }


def small_field(study: Study, side: int) -> dict[str, Task]:
    """With all the checks, and a star in each square arcmin."""
    scene = field_scene(deep_galaxies(study), (side, side), seed=0, stars=1)
    return detecting(observe(Rendering(scene, fast=True)), 1, checks=True)


def checking(study: Study, side: int) -> dict[str, Task]:
    """On 100 square arcmin with a star in each, under a PSF that varies smoothly."""
    scene = field_scene(deep_galaxies(study), (side, side), seed=0, stars=(STARRY_SIDE / side) ** 2)
    field = observe(Rendering(scene, band=Band(psf_variation=0.06), fast=True))
    estimator, seeds = shearscore.load("lsst-field"), itertools.count()

    def ours(**options: Any) -> None:
        estimator.detect(field.observation(**options), seed=next(seeds))

    return {
        "the PSF given, and no checks": partial(ours, **UNCHECKED),
        "the search for defects": partial(ours, stars=False),
        "the search, and the stars' check": ours,
        "the search, and a fitted PSF": partial(ours, psf=None),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study("speed", __doc__, arguments)
    count, drawn, cells, rounds = (8, 8, 2, 1) if study.small else (STAMPS, DRAWN, CELLS, ROUNDS)
    torch.set_num_threads(1)
    tabulate_profiles(study.simulator.population)
    results: dict[str, dict[str, float]] = {}

    def record(case: str, times: dict[str, float], amount: int) -> None:
        results[case] = {name: float(f"{1e6 * each / amount:.4g}") for name, each in times.items()}
        peer = next(iter(results[case].values()))
        ratios = (f"{name} {each:g} ({each / peer:.2f})" for name, each in results[case].items())
        print(f"{case}: {', '.join(ratios)}", flush=True)

    print("case, cores: microseconds for each stamp, or each pixel (over the peer's)")
    pixels = (PSF_CELL * cells) ** 2
    for cases, amount in ((stamp_cases(study, count), count), (field_cases(study, cells), pixels)):
        for case, tasks_for in cases.items():
            _, *ours = (tasks := tasks_for(1))
            times = timed(tasks, 1, rounds)
            floors = {f"{name}, floor": floor_seconds(tasks[name]) for name in ours}
            record(f"{case}, 1", times | floors, amount)
            record(f"{case}, 2", timed(tasks_for(2), 2, rounds), amount)
    side = SMALL_STARRY_SIDE if study.small else STARRY_SIDE
    with unremarked():
        record("checks, 1", timed(checking(study, side), 1, rounds), side**2)
        side = min(side, CHECKED_SIDE)
        record("small field, 1", timed(small_field(study, side), 1, rounds), side**2)
    for cores in (1, 2):
        times = timed(drawing(study.simulator, drawn, cores), 1, rounds)
        record(f"drawing, {cores}", times, drawn)
    study.save(None, **results)


if __name__ == "__main__":
    main()
