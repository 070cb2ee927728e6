"""A built-in population with the statistics of the COSMOS sample.

The log of the counts is quadratic in magnitude, and the fraction with a bulge is logistic in it.
Single-profile and bulge-and-disc galaxies each have a Gaussian copula: a few quantiles of every
variable, mapped from correlated normals whose means move with magnitude. Log radii enter less
their own quadratic trend with magnitude.

``experiments/fit_synthetic.py`` fits these numbers, which are kept in ``synthetic.json``.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator
from scipy.special import expit

from shearscore.simulate.catalogs import DISC_AND_BULGE
from shearscore.simulate.population import MAX_RADIUS, Population

MODEL_FILE = Path(__file__).with_name("synthetic.json")
KNOTS = np.arange(-3.0, 4.0)
"""The quantiles are at these standard deviations of a normal variable."""
PIVOT = 24.0
"""Trends are about this magnitude."""
BRIGHTEST = 17.0


def synthetic(size: int, magnitude_limit: float, rng: np.random.Generator) -> Population:
    model = json.loads(MODEL_FILE.read_text(encoding="utf-8"))
    grid = np.linspace(BRIGHTEST, magnitude_limit, 1000)
    counts = np.exp(np.polyval(model["log_counts"], grid - PIVOT))
    brighter = cumulative_trapezoid(counts, initial=0)
    magnitude = np.interp(rng.uniform(0, brighter[-1], size), brighter, grid)
    has_bulge = rng.random(size) < expit(np.polyval(model["bulge_logit"], magnitude - PIVOT))
    single, double = (_draw(model[kind], magnitude, rng) for kind in ("single", "double"))

    def either(of_single: Any, disc: Any, bulge: Any) -> NDArray:
        components = [np.where(has_bulge, part, of_single) for part in (disc, bulge)]
        return np.stack(components, 1)

    bulge_share = np.where(has_bulge, double["bulge_share"], 0.0)
    twist = double["twist"] * rng.choice([-1, 1], size)
    log_radius = either(single["log_radius"], double["log_radius"], double["bulge_log_radius"])
    return Population(
        magnitude=magnitude,
        share=np.stack([1 - bulge_share, bulge_share], 1),
        radius=np.exp(log_radius).clip(max=MAX_RADIUS),
        sersic_index=either(np.exp(single["log_index"]), *DISC_AND_BULGE),
        axis_ratio=either(single["axis_ratio"], double["axis_ratio"], double["bulge_axis_ratio"]),
        angle=either(0.0, 0.0, twist),
    )


def _draw(
    copula: dict[str, Any], magnitude: NDArray, rng: np.random.Generator
) -> dict[str, NDArray]:
    factor, offset = np.linalg.cholesky(copula["covariance"]), magnitude - PIVOT
    scatter = factor @ rng.standard_normal((len(factor), len(magnitude)))
    drawn = {}
    for normal, (name, variable) in zip(scatter, copula["variables"].items(), strict=True):
        normal = (normal + np.polyval(variable["normal_mean"], offset)).clip(KNOTS[0], KNOTS[-1])
        residual = PchipInterpolator(KNOTS, variable["quantiles"])(normal)
        drawn[name] = residual + np.polyval(variable["trend"], offset)
    return drawn
