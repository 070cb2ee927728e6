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
from shearscore.evaluate.fields import additive_sums, bias_sums, effective_area
from shearscore.evaluate.jackknife import with_error
from shearscore.infer.shear import REFERENCE_SHAPE_NOISE
from shearscore.measure.estimator import Estimator
from shearscore.simulate.batches import Simulator, generator
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.scene import field_scene, mosaic_scene
from shearscore.simulate.loading import Job

SPACING = 12.0
"""Between groups, in units of the PSF's FWHM, which is taken as at least 4 pixels."""
MIN_SCENES, MAX_ACROSS, MIN_FIELD_SIDE = 4, 14, 200
GROUP_SUMS, FIELD_SUMS = ("response", "nonlinear", "noise"), ("response", "variance", "c1", "c2")


def assess_fields(
    team: Team,
    simulator: Simulator,
    estimators: Mapping[str, Model],
    count: int,
    shear: float,
    partial_sums: Path | None,
) -> dict[str, dict[str, Any]]:
    """m from about ``count`` groups of 2 to 5 galaxies, and n_eff and c from as large an area of
    the reference field. A figure that is undefined is None."""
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
        shape=(scenes, len(estimators), len(GROUP_SUMS) + len(FIELD_SUMS)),
        partial=partial_sums,
        batch=1,
        unit="scenes",
    )
    area = effective_area(shape, 0, survey.pixel_scale)
    counts = {"n_groups": scenes * across**2, "n_distinct": len(simulator.population)}
    figures = [_figures(each, area) for each in sums.numpy().swapaxes(0, 1)]
    return {
        name: _with_errors(each | {"n_eff_gain": each["n_eff"] / figures[0]["n_eff"]}) | counts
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
    """Even scenes are sheared along g1, and odd ones along g2."""
    number, survey, galaxies = int(numbers.item()), simulator.survey, simulator.population
    seed = int(generator(simulator.seed, simulator.stream, number).integers(2**31))
    band, scale = Band(psf=survey.psf, noise_sigma=survey.noise_counts), survey.pixel_scale
    grid = (across, across)
    groups = mosaic_scene(galaxies, grid, seed, spacing=spacing, members=(2, 5), pixel_scale=scale)
    field = field_scene(galaxies, shape, seed, pixel_scale=scale, max_shear=0)
    rows = []
    for estimator in estimators:
        of_groups = bias_sums(estimator, groups, shear, number % 2, [band])
        of_field = additive_sums(estimator, field, band)
        rows.append([*map(of_groups.get, GROUP_SUMS), *map(of_field.get, FIELD_SUMS)])
    return torch.tensor([rows], dtype=torch.float64)


def _figures(sums: NDArray, area: float) -> dict[str, NDArray]:
    """From (scenes, sums). Element 0 is of all scenes, and each other leaves one out."""
    kept = 1 - np.eye(len(sums) + 1, len(sums), -1)
    of_groups, of_fields = np.split(sums, [len(GROUP_SUMS)], 1)
    response, variance, c1, c2 = (kept @ of_fields).T
    with np.errstate(divide="ignore", invalid="ignore"):
        figures = {
            "n_eff": REFERENCE_SHAPE_NOISE**2 * response**2 / variance / (area * kept.sum(1)),
            "c1": c1 / response,
            "c2": c2 / response,
        }
        for axis in (0, 1):
            response, nonlinear, noise = (kept[:, axis::2] @ of_groups[axis::2]).T
            figures[f"m{axis + 1}"] = (nonlinear + noise) / response
            figures[f"m{axis + 1}_nonlinear"] = nonlinear / response
            figures[f"m{axis + 1}_noise"] = noise / response
    return figures


def _with_errors(figures: Mapping[str, NDArray]) -> dict[str, float | None]:
    result: dict[str, float] = {}
    for key, values in figures.items():
        result[key], result[f"{key}_err"] = with_error(values)
    return {key: value if math.isfinite(value) else None for key, value in result.items()}
