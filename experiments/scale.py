"""Time and peak memory of the commands, as a catalogue, a file of stamps or an image grows tenfold.

It needs 8 GB of disk, which it frees again.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from timeit import repeat, timeit
from unittest.mock import patch

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from study import Study

import shearscore
from shearscore.infer.reweight import COLUMNS
from shearscore.io.tables.files import write_catalog
from shearscore.simulate.survey import Survey

POOL = 1000
SIDES = (100, 3162, 10_000)
"""Of fields. The first shows the time that the command takes to start."""


def catalog(count: int) -> Iterator[Table]:
    """Ellipses with the response of a Moebius map, and a flux that does not respond."""
    rng = np.random.default_rng(0)
    for _ in range(10):
        size = count // 10
        e = rng.beta(2, 4, size) * np.exp(2j * np.pi * rng.random(size))
        by_g1, by_g2 = 1 - e**2, 1j * (1 + e**2)
        columns = [e.real, e.imag, by_g1.real, by_g2.real, by_g1.imag, by_g2.imag]
        yield Table([*columns, rng.lognormal(size=size)], names=(*COLUMNS, "flux"))


def cost(folder: str, command: str) -> dict[str, float]:
    # A child's peak counts that of its parent, so a small process goes between the two.
    script = (
        "import resource, subprocess, sys\n"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)\n"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    program = os.fspath(Path(sys.executable).with_name("shearscore"))
    start = time.perf_counter()
    peak = subprocess.check_output(
        [sys.executable, "-c", script, program, *command.split()], cwd=folder
    )
    megabytes = int(peak) / (2**20 if sys.platform == "darwin" else 2**10)
    return {"seconds": round(time.perf_counter() - start, 1), "peak_MB": round(megabytes)}


def of_fields(study: Study) -> dict[str, dict[str, float]]:
    """On the reference field, with a mask and a variance map. The larger ones' PSF is fitted."""
    effects = "--fast --stars 2 --depth-ratio 2 --bad-columns 0.005"
    results = {}
    for side in SIDES[:1] if study.small else SIDES:
        with tempfile.TemporaryDirectory(dir=study.folder) as folder:
            cost(folder, f"simulate --field --size {side} {effects} -o f.fits --psf p.fits --quiet")
            key, psf = f"detect, {side:,} pixels on a side", "stars" if side > 1000 else "p.fits"
            results[key] = cost(folder, f"detect f.fits --psf {psf} -o found.fits --quiet")
            print(f"{key}: {results[key]}", flush=True)
    return results


def of_starting(study: Study) -> dict[str, float]:
    """In seconds. The first run compiles its loops, which a small study leaves out."""
    with tempfile.TemporaryDirectory(dir=study.folder) as folder:
        cost(folder, "simulate --field --size 300 --fast -o f.fits --psf p.fits --quiet")
        detect = partial(cost, folder, "detect f.fits --psf p.fits -o found.fits --quiet")
        with patch.dict(os.environ, {} if study.small else {"NUMBA_CACHE_DIR": folder}):
            first, later = (detect()["seconds"] for _ in range(2))
    importing = partial(subprocess.run, [sys.executable, "-c", "import torch"], check=True)
    return {"first": first, "later": later, "import torch": round(timeit(importing, number=1), 2)}


def kernel_seconds(pool: NDArray, survey: Survey, count: int) -> float:
    """For ``count`` stamps that are in memory, from a few thousand."""
    images, estimator = np.tile(pool, (8, 1, 1)).astype(np.float32), shearscore.load("fpfs")
    measure = partial(estimator.measure, images, survey.psf_image, pixel_scale=survey.pixel_scale)
    times = repeat(partial(measure, noise_sigma=survey.noise_counts), number=1)
    return round(min(times) * count / len(images), 2)


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study("scale", __doc__, arguments)
    simulator = replace(study.simulator, renderer="fourier")
    pool = simulator.observed(range(10 if study.small else POOL), (0, 0)).numpy().astype(np.float16)
    settings = (
        f"--pixel-scale 0.2 --zero-point 30 --noise-sigma {simulator.survey.noise_counts} --quiet"
    )
    commands = {
        "shear": "shear rows.fits",
        "reweight": "reweight rows.fits --on flux -o weighted.fits",
        "measure": f"measure stamps.npy --psf psf.npy -o measured.fits --estimator fpfs {settings}",
    }
    results = of_fields(study)
    for rows in (1000,) if study.small else (10**6, 10**7):
        with tempfile.TemporaryDirectory(dir=study.folder) as folder:
            write_catalog(Path(folder, "rows.fits"), catalog(rows))
            np.save(Path(folder, "psf.npy"), simulator.survey.psf_image)
            shape = (rows // 10, *pool.shape[1:])
            stamps = np.lib.format.open_memmap(Path(folder, "stamps.npy"), "w+", pool.dtype, shape)
            stamps.reshape(-1, *pool.shape)[:] = pool
            del stamps
            for name, command in commands.items():
                key = f"{name}, {shape[0] if name == 'measure' else rows:,} rows"
                results[key] = cost(folder, command)
                print(f"{key}: {results[key]}", flush=True)
    in_memory = kernel_seconds(pool, simulator.survey, shape[0])
    study.save(None, **results, starting=of_starting(study), in_memory={"seconds": in_memory})


if __name__ == "__main__":
    main()
