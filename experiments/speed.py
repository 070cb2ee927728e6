"""Time measuring beside anacal, and drawing beside GalSim, on one core and on two.

Run it on an idle machine. Each time is the least of several, which take turns.
"""

import json
import multiprocessing
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from peer import anacal_task
from study import Study

import shearscore
from shearscore.simulate.batches import Simulator
from shearscore.simulate.render import tabulate_profiles

Task = Callable[[], Any]
STAMPS, DRAWN, BATCH, ROUNDS = 8192, 2048, 256, 2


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


def measuring(study: Study, images: NDArray, psf: NDArray, cores: int) -> dict[str, Task]:
    sigma, rng = study.simulator.survey.noise_counts, np.random.default_rng(0)

    def ours(estimator: Any) -> None:
        torch.set_num_threads(cores)
        estimator.measure(images, psf, pixel_scale=0.2, noise_sigma=sigma)
        torch.set_num_threads(1)

    psfs = np.split(psf, cores) if psf.ndim == 3 else [psf] * cores
    parts = zip(np.split(images, cores), psfs, strict=True)
    return {
        "anacal": side_by_side([anacal_task(*part, sigma, rng) for part in parts]),
        "fpfs": partial(ours, shearscore.load("fpfs")),
        "lsst-i": partial(ours, study.shipped()),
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


def timed(tasks: dict[str, Task], count: int, rounds: int) -> dict[str, float]:
    """Microseconds for each stamp."""
    times: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(rounds):
        for name, task in tasks.items():
            start = time.perf_counter()
            task()
            times[name].append(1e6 * (time.perf_counter() - start) / count)
    return {name: round(min(each), 1) for name, each in times.items()}


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study("speed", __doc__, arguments)
    count, drawn, rounds = (8, 8, 1) if study.small else (STAMPS, DRAWN, ROUNDS)
    torch.set_num_threads(1)
    simulator = study.simulator
    tabulate_profiles(simulator.population)
    images = replace(simulator, renderer="fourier").observed(range(count), (0, 0)).numpy()
    pool = [
        replace(simulator.survey, psf=replace(simulator.survey.psf, fwhm=fwhm, g1=0.02)).psf_image
        for fwhm in np.linspace(0.7, 0.9, 8)
    ]
    psfs = {"one PSF": simulator.survey.psf_image, "a PSF each": np.tile(pool, (count // 8, 1, 1))}

    results = {}
    for cores in (1, 2):
        for name, psf in psfs.items():
            results[f"{name}, {cores}"] = timed(measuring(study, images, psf, cores), count, rounds)
        results[f"drawing, {cores}"] = timed(drawing(simulator, drawn, cores), drawn, rounds)
    print("task, cores: time for each stamp (over the peer's)")
    for task, times in results.items():
        peer = next(iter(times.values()))
        cells = (f"{name} {each:.0f} µs ({each / peer:.2f})" for name, each in times.items())
        print(f"{task}: {', '.join(cells)}")
    (study.folder / "speed.json").write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
