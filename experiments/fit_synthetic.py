"""Fit the synthetic population to the COSMOS sample, or compare the shipped one with it.

python experiments/fit_synthetic.py real_galaxy_catalog_25.2_fits.fits -o synthetic.json
python experiments/fit_synthetic.py real_galaxy_catalog_25.2_fits.fits --compare

To ship the fit, copy it over src/shearscore/simulate/synthetic.json.
"""

import argparse
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import optimize, special, stats

from shearscore import files
from shearscore.estimators import fpfs
from shearscore.evaluate.bias import GROUPS, GalaxyTerms, summarise
from shearscore.evaluate.pairs import measure_pairs
from shearscore.measure.estimator import Estimator
from shearscore.simulate.batches import Simulator, Stream
from shearscore.simulate.catalogs import read_cosmos
from shearscore.simulate.population import Population
from shearscore.simulate.survey import Survey
from shearscore.simulate.synthetic import KNOTS, PIVOT, synthetic

LIMIT = 24.5
SHEAR = 0.02


def rounded(values: Any) -> Any:
    return np.round(values, 4).tolist()


def fit_copula(magnitude: NDArray, **columns: NDArray) -> dict[str, Any]:
    variables, scatter, offset = {}, [], magnitude - PIVOT
    for name, values in columns.items():
        trend = np.polyfit(offset, values, 2) if "radius" in name else np.zeros(1)
        residual = values - np.polyval(trend, offset)
        normal = stats.norm.ppf(stats.rankdata(residual) / (len(residual) + 1))
        mean = np.polyfit(offset, normal, 1)
        scatter.append(normal - np.polyval(mean, offset))
        variables[name] = {
            "trend": rounded(trend),
            "quantiles": rounded(np.quantile(residual, stats.norm.cdf(KNOTS))),
            "normal_mean": rounded(mean),
        }
    return {"variables": variables, "covariance": rounded(np.cov(scatter))}


def fit(sample: Population) -> dict[str, Any]:
    has_bulge = sample.share[:, 1] > 0
    single, double = sample.take(~has_bulge), sample.take(has_bulge)
    counts, edges = np.histogram(sample.magnitude, 30, (18, LIMIT))
    centres = (edges[1:] + edges[:-1]) / 2
    logit, _ = optimize.curve_fit(
        lambda x, slope, level: special.expit(slope * x + level),
        sample.magnitude - PIVOT,
        has_bulge,
    )
    return {
        "fitted_to": "COSMOS profile fits by Mandelbaum, Lackner, Leauthaud and Rowe; i < 24.5",
        "log_counts": rounded(np.polyfit(centres - PIVOT, np.log(counts), 2, w=np.sqrt(counts))),
        "bulge_logit": rounded(logit),
        "single": fit_copula(
            single.magnitude,
            log_radius=np.log(single.radius[:, 0]),
            log_index=np.log(single.sersic_index[:, 0]),
            axis_ratio=single.axis_ratio[:, 0],
        ),
        "double": fit_copula(
            double.magnitude,
            log_radius=np.log(double.radius[:, 0]),
            axis_ratio=double.axis_ratio[:, 0],
            bulge_log_radius=np.log(double.radius[:, 1]),
            bulge_axis_ratio=double.axis_ratio[:, 1],
            bulge_share=double.share[:, 1],
            twist=np.arccos(np.cos(2 * np.diff(double.angle)[:, 0])) / 2,
        ),
    }


def fpfs_figures(population: Population) -> dict[str, float]:
    simulator, estimator = (
        Simulator(population, Survey(), 0, Stream.TEST),
        Estimator.of(fpfs.baseline()),
    )
    sums = torch.zeros(GROUPS, GalaxyTerms.WIDTH, dtype=torch.float64)
    for numbers in torch.arange(len(population)).split(64):
        pairs = simulator.shear_pairs(numbers.tolist(), SHEAR)
        sums.index_add_(
            0, numbers % GROUPS, measure_pairs(estimator, pairs, simulator.survey, SHEAR)
        )
    return summarise({"fpfs": sums})["fpfs"]


def write_fit(sample: Population, path: Path) -> None:
    text = json.dumps(fit(sample), indent=2)
    one_line_lists = re.sub(r"\[[^][]*\]", lambda found: json.dumps(json.loads(found[0])), text)
    files.write_text(path, one_line_lists + "\n")


def compare(sample: Population) -> None:
    twin = synthetic(len(sample), LIMIT, np.random.default_rng(0))
    for name, population in (("cosmos", sample), ("synthetic", twin)):
        result = fpfs_figures(population)
        keys = ("shape_noise", "m1", "m2")
        print(name, *(f"{key} {result[key]:.5f} ± {result[f'{key}_err']:.5f}" for key in keys))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cosmos", type=Path)
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("-o", "--output", type=Path, help="write the fit, as JSON")
    task.add_argument("--compare", action="store_true", help="print FPFS's figures on both")
    given = parser.parse_args()
    sample = read_cosmos(given.cosmos, LIMIT)
    if given.compare:
        compare(sample)
    else:
        write_fit(sample, given.output)


if __name__ == "__main__":
    main()
