"""Shared by the tests: stamps drawn by GalSim alone, the group D4, and ways to start a run."""

import json
import math
import os
import re
import signal
import socket
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import galsim
import numpy as np
import torch
from catalogs import COLUMNS

import shearscore
from shearscore.calibrate.preparation import Preparation
from shearscore.noise.correction import NoiseCorrection

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("SHEARSCORE_TEST_DATA", ROOT.parent / "shared" / "data"))

ENTRY_POINT = Path(sys.executable).with_name("shearscore")
MOFFAT = galsim.Moffat(beta=2.5, fwhm=0.8)
GALAXY = galsim.Exponential(half_light_radius=0.5, flux=800).shear(g1=0.25, g2=-0.15)
PREPARATION = Preparation(
    smoothing=0.37, view_size=16, view_scale=0.3, centroid_window=0.6, centroid_steps=3
)
QUIET = ("experiment=debug", "logger=disabled", "trainer.progress=false", "trainer.workers=0")
D4 = [(turns, flip) for flip in (False, True) for turns in range(4)]


def draw(galaxy=None, psf=MOFFAT, size=64, scale=0.2, offset=(0, 0)):
    """A galaxy through the PSF, or the PSF alone."""
    profile = psf if galaxy is None else galsim.Convolve(galaxy, psf)
    ny, nx = (size, size) if isinstance(size, int) else size
    return profile.drawImage(nx=nx, ny=ny, scale=scale, offset=offset).array


def tensor(*images):
    return torch.from_numpy(np.stack(images))


def act_on_image(element, images):
    turns, flip = element
    return (images.flip(-2) if flip else images).rot90(turns, (-2, -1))


def act_on_shape(element, shapes):
    turns, flip = element
    return shapes * (-1) ** turns * torch.tensor([1, -1 if flip else 1])


def values(catalog):
    return np.stack([catalog[name] for name in COLUMNS], 1)


def results(folder):
    return json.loads((folder / "results.json").read_text())["estimators"]


def command(script, *arguments):
    return [sys.executable, str(ROOT / script), *map(str, arguments)]


def train(folder, *overrides):
    """A debug run in this process, which saves the seconds that imports take."""
    from shearscore.training import launch  # here, so that a plain install can use the rest

    launch.train([*QUIET, f"hydra.run.dir={folder}", *overrides])
    return folder


def sweep(folder, *overrides):
    from shearscore.training import launch

    launch.sweep([*QUIET, f"hydra.run.dir={folder}", *overrides])
    return json.loads((folder / "sweep.json").read_text())


def batch_job(tasks):
    """SLURM's variables in a batch script on one node, which is this machine."""
    first = dict.fromkeys(("SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"), "0")
    job = {"SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "job", "SLURM_NODELIST": "127.0.0.1"}
    return first | job | {"SLURM_NTASKS": str(tasks), "SLURM_NNODES": "1", "ENVIRONMENT": "BATCH"}


def srun_task(number, tasks_per_node):
    """Those of one task of a step, whose layout is in SLURM's words: "2", "4(x2)" or "3,1"."""
    total = sum(math.prod(map(int, re.findall(r"\d+", run))) for run in tasks_per_node.split(","))
    return batch_job(total) | {
        "SLURM_PROCID": str(number),
        "SLURM_LOCALID": str(number),
        "SLURM_STEP_NUM_TASKS": str(total),
        "SLURM_STEP_TASKS_PER_NODE": tasks_per_node,
        "SLURM_STEP_NODELIST": "127.0.0.1",
    }


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run_script(script, *arguments, check=True, **options):
    done = subprocess.run(
        command(script, *arguments),
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        timeout=600,
        **options,
    )
    assert not check or done.returncode == 0, done.stderr
    return done


def kill_when(condition, script, *arguments, sig=signal.SIGKILL, group=True):
    """Start a script, and signal it, with its workers if ``group``, once ``condition()`` holds."""
    process = subprocess.Popen(
        command(script, *arguments), stderr=subprocess.DEVNULL, start_new_session=True
    )
    deadline = time.monotonic() + 300
    try:
        while not condition():
            assert process.poll() is None, "the run ended before it could be killed"
            assert time.monotonic() < deadline
            time.sleep(0.01)
    finally:
        if process.poll() is None:
            (os.killpg if group else os.kill)(process.pid, sig)
    return process.wait(120)


@dataclass(frozen=True)
class NoDraw(NoiseCorrection):
    def sides(self, data, draw):
        return [(data, data)]


def without_draw(name):
    """For an image that has no noise, but is said to have some. Past a signal-to-noise of 300 the
    shipped networks give way to a plain ellipticity, so only such an image tests them exactly."""
    estimator = shearscore.load(name)
    estimator.correction = NoDraw(0.2, both_sides=False)
    return estimator


def within_reach(catalog):
    """Whether the network gives nine tenths of each row's shape or more."""
    return len(catalog) > 0 and (catalog["snr"] < 100).all()
