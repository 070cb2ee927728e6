"""n_eff and bias of several estimators' ``detect`` on the same simulated scenes."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from shearscore.estimators.model import Model
from shearscore.evaluate.accumulate import Team, accumulate
from shearscore.evaluate.exposure import SimulatedBand
from shearscore.evaluate.jackknife import with_errors
from shearscore.evaluate.ring import Ring, noise_sums
from shearscore.evaluate.sums import BiasSums, NoiseSums, noise_figures
from shearscore.measure.estimator import Estimator
from shearscore.simulate.batches import Simulator, generator
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.scene import field_scene, mosaic_scene
from shearscore.simulate.loading import Job

SPACING = 12.0
"""Between groups, in units of the PSF's FWHM, which is taken as at least 4 pixels."""
MIN_SCENES, MAX_ACROSS, MIN_FIELD_SIDE = 4, 14, 200
OF_BIAS, OF_NOISE = len(BiasSums._fields), len(NoiseSums._fields)


def assess_fields(
    team: Team,
    simulator: Simulator,
    estimators: Mapping[str, Model],
    count: int,
    shear: float,
    partial_sums: Path | None,
) -> dict[str, dict[str, Any]]:
    """m at ``shear`` from about ``count`` groups of 2 to 5 galaxies, and n_eff and c from as
    large an area of the reference field. A figure that is undefined is None."""
    across = min(MAX_ACROSS, math.ceil(math.sqrt(count / MIN_SCENES)))
    scenes = max(MIN_SCENES, 2 * round(count / across**2 / 2))
    survey = simulator.survey
    spacing = round(SPACING * max(4, survey.psf.fwhm / survey.pixel_scale))
    shape = (max(MIN_FIELD_SIDE, across * spacing),) * 2
    on_device = [Estimator.of(each).to(team.device) for each in estimators.values()]
    sums = accumulate(
        team,
        "evaluate",
        scenes,
        _numbers,
        partial(_measure, simulator, on_device, across, spacing, shape, shear),
        bins=lambda numbers: numbers,
        shape=(scenes, len(estimators), OF_BIAS + OF_NOISE),
        partial=partial_sums,
        batch=1,
        unit="scenes",
    )
    counts = {"n_groups": scenes * across**2, "n_distinct": len(simulator.population)}
    by_estimator = zip(on_device, sums.numpy().swapaxes(0, 1), strict=True)
    figures = [_figures(Ring.serving(each, shear), own, shear) for each, own in by_estimator]
    return {
        name: _defined(each | {"n_eff_gain": each["n_eff"] / figures[0]["n_eff"]}) | counts
        for name, each in zip(estimators, figures, strict=True)
    }


def _numbers(job: Job) -> Tensor:
    return torch.as_tensor(job.numbers)


def _measure(
    simulator: Simulator,
    estimators: list[Estimator],
    across: int,
    spacing: int,
    shape: tuple[int, int],
    shear: float,
    numbers: Tensor,
) -> Tensor:
    number, survey, galaxies = int(numbers.item()), simulator.survey, simulator.population
    seed = int(generator(simulator.seed, simulator.stream, number).integers(2**31))
    bands = [SimulatedBand(Band(psf=survey.psf, noise_sigma=survey.noise_counts))]
    grid, scale = (across, across), survey.pixel_scale
    groups = mosaic_scene(galaxies, grid, seed, spacing=spacing, members=(2, 5), pixel_scale=scale)
    field = field_scene(galaxies, shape, seed, pixel_scale=scale, max_shear=0)
    rows = [
        [*Ring.serving(each, shear).sums(each, groups, bands), *noise_sums(each, field, bands)]
        for each in estimators
    ]
    return torch.tensor([rows], dtype=torch.float64)


def _figures(ring: Ring, sums: NDArray, shear: float) -> dict[str, NDArray]:
    """Each m is also split into its cubic term and the rest, under the names that stamps have."""
    figures = ring.figures(sums[:, :OF_BIAS], shear) | noise_figures(sums[:, OF_BIAS:])
    cubic = figures.get("m_nonlinear", np.nan * figures["m"])
    for m in ("m1", "m2"):
        figures |= {f"{m}_nonlinear": cubic, f"{m}_noise": figures[m] - cubic}
    return figures


def _defined(figures: Mapping[str, NDArray]) -> dict[str, float | None]:
    found = with_errors(figures)
    return {key: value if math.isfinite(value) else None for key, value in found.items()}
