"""Shape noise and bias of each catalogue weighting, on FPFS catalogues of ours and of anacal's.

Weightings are fitted to the training galaxies and judged on shear pairs of the test galaxies.
"""

import json
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from astropy.table import Table, vstack
from numpy.typing import NDArray
from peer import ON_PIXEL, anacal_fpfs
from study import Study, legend

import shearscore
from shearscore import files
from shearscore.catalog.columns import SIDES
from shearscore.errors import InputWarning
from shearscore.estimators import fpfs
from shearscore.evaluate.bias import GROUPS, GalaxyTerms, summarise
from shearscore.infer.reweight import COLUMNS
from shearscore.io.tables.files import write_catalog
from shearscore.measure.estimator import Estimator
from shearscore.noise.correction import NoiseCorrection
from shearscore.report.figures import new_axes
from shearscore.simulate.placement import StampPlacement
from shearscore.simulate.population import Population
from shearscore.simulate.render import render
from shearscore.simulate.survey import Survey

SURVEY, SHEAR = Survey(), 0.02
SHEARS = ([(SHEAR, 0.0), (-SHEAR, 0.0)], [(0.0, SHEAR), (0.0, -SHEAR)])
BEST = (0.6, 40.0)
"""The shapelet scale and C that suit the COSMOS sample at Y10."""
LARGE_C = 8.7 / SURVEY.pixel_scale**2
"""What C = 8.7 becomes if it is taken in counts per pixel, and not per square arcsec."""
FEWER = {"best": ("iv", "basis, max bias 1.5e-3"), "large": ("iv", "rdsm")}
METHODS: dict[str, dict[str, Any]] = {
    "iv, power law": {"method": "iv", "variance": "power"},
    **{name: {"method": name} for name in ("iv", "jacobian", "flux", "full")},
    **{
        f"{name}, as printed": {"method": name, "as_printed": True}
        for name in ("jacobian", "flux", "full")
    },
    "rdsm": {"method": "rdsm"},
    "basis": {"method": "basis", "max_bias": math.inf},  # with the limit lifted
    "basis, max bias 1.5e-3": {"method": "basis", "max_bias": 1.5e-3},
}


def stamps(
    population: Population, rows: NDArray, centred: bool, rng: np.random.Generator
) -> NDArray:
    """(n, axis, sign of the shear, ny, nx). The second axis has the galaxy a quarter turn on."""

    def pairs(row: int) -> list[NDArray]:
        angle = rng.uniform(0, math.pi)
        offsets = [ON_PIXEL if centred else StampPlacement.random(rng).offset for _ in SHEARS]
        placements = map(StampPlacement, (angle, angle + math.pi / 2), offsets)
        return [
            render(population, row, SURVEY, *each) for each in zip(placements, SHEARS, strict=True)
        ]

    return np.array([pairs(row) for row in rows])


def measure(source: str, images: NDArray, noise: NDArray, seed: int) -> Table:
    """Rows run over galaxy, axis, sign of the noise and sign of the shear."""
    sigma = 0.0 if source.endswith("noise-free") else SURVEY.noise_counts
    settings = {"best": BEST, "large": (fpfs.SHAPELET_SCALE, LARGE_C)}
    estimator = Estimator.of(fpfs.baseline(*settings.get(source.split()[0], ())))
    if "two-sided" in source:
        estimator.correction = NoiseCorrection(0.2, True)
    psf, parts = SURVEY.draw(SURVEY.blur, ON_PIXEL), []
    for sign in (1, -1) if sigma else (1,):
        for sheared in np.moveaxis(images, 2, 0):
            batch = (sheared + sign * sigma * noise).reshape(-1, 64, 64)
            if source.startswith("anacal"):
                parts.append(
                    Table(anacal_fpfs(batch, psf, sigma, np.random.default_rng([seed, 1])))
                )
            else:
                parts.append(
                    estimator.measure(batch, psf, pixel_scale=0.2, noise_sigma=sigma, seed=seed)
                )
    return vstack(parts)[np.arange(len(parts) * len(parts[0])).reshape(len(parts), -1).T.ravel()]


def catalogs(
    population: Population, sources: list[str], folder: Path, seed: int
) -> dict[str, Table]:
    paths = {source: folder / f"{source.replace(', ', '-')}-{seed}.fits" for source in sources}
    if not all(path.exists() for path in paths.values()):
        rng, parts = np.random.default_rng(seed), []
        for rows in np.array_split(np.arange(len(population)), math.ceil(len(population) / 500)):
            images = stamps(population, rows, sources[0].startswith("anacal"), rng)
            noise = rng.standard_normal(images[:, :, 0].shape, np.float32)
            parts.append([measure(source, images, noise, int(rows[0])) for source in sources])
        for path, chunks in zip(paths.values(), zip(*parts, strict=True), strict=True):
            write_catalog(path, chunks)
    return {source: shearscore.read_catalog(path) for source, path in paths.items()}


def sums(catalog: Table, count: int, prefix: str = "") -> torch.Tensor:
    values = torch.tensor(np.stack([catalog[prefix + name] for name in COLUMNS], 1).astype(float))
    values = values.view(count, 2, -1, 2, 6)
    values = values[values.flatten(1).isfinite().all(1)]
    shapes, response = values[..., :2], values[..., 2:].mean((2, 3)).view(-1, 2, 2, 2)
    terms = GalaxyTerms(
        count=torch.ones(len(values)),
        shape=shapes.mean((1, 2, 3)),
        shape_squared=shapes.mean(3).square().mean((1, 2)),
        true_response=-shapes.diff(dim=3).mean((2, 3)) / (2 * SHEAR),
        clean_response=response,
        noisy_response=response.mean(1),
        response_squared=values[..., 2::3].square().mean((1, 2, 3)),
        kept=torch.ones(len(values)),
    ).pack()
    return terms.new_zeros(GROUPS, GalaxyTerms.WIDTH).index_add_(
        0, torch.arange(len(terms)) % GROUPS, terms
    )


def judge(source: str, fit: Table, test: Table, count: int, folder: Path) -> dict[str, Any]:
    prefix = "fpfs1_" if source.startswith("anacal") else ""
    found, forecasts = {"fpfs": sums(test, count, prefix)}, {}
    fit = fit[:: len(test) // (2 * count)]  # one stamp of each galaxy and of its twin
    for name, options in METHODS.items():
        if name not in FEWER.get(source.split()[0], METHODS):
            continue
        on = "fpfs1_m00" if prefix else "flux"
        shearscore.reweight(fit, on=on, save=folder / "weighting.json", **options)
        weighted = shearscore.reweight(test, weighting=folder / "weighting.json")
        found[name], forecasts[name] = sums(weighted, count), weighted.meta["m_forecast"]
        if name == "basis" and "two-sided" in source:
            means = test[[each for each in test.colnames if not each.endswith(SIDES)]]
            found["basis, sides dropped"] = sums(
                shearscore.reweight(means, weighting=folder / "weighting.json"), count
            )
    results = summarise(found)
    return {name: each | {"m_forecast": forecasts.get(name)} for name, each in results.items()}


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study("reweighting", __doc__, arguments)
    (folder := study.folder / "catalogs" / study.key()).mkdir(parents=True, exist_ok=True)
    train, test = study.split.train, study.split.test
    if study.small:
        train, test = (each.take(np.arange(n) % len(each)) for each, n in ((train, 150), (test, 8)))
    groups = (
        [
            "ours, noise-free",
            "ours, Y10 two-sided",
            "best settings, Y10 two-sided",
            "best settings, Y10",
        ],
        ["anacal, noise-free", "anacal, Y10"],
        ["large C, noise-free"],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        for sources in [each[1:2] for each in groups[:2]] if study.small else groups:
            saved = {each: folder / f"{each.replace(', ', '-')}.json" for each in sources}
            for source, path in saved.items():
                if not path.exists():
                    fit = catalogs(train, sources, folder, 0)[source]
                    pairs = catalogs(test, sources, folder, 1)[source]
                    files.write_text(path, json.dumps(judge(source, fit, pairs, len(test), folder)))
                study.add(source, json.loads(path.read_text()))

    figure, axes = new_axes(6.4, 4.6)
    for source, found in study.results.items():
        noise = [result.get("shape_noise", math.nan) for result in found.values()]
        axes.plot(noise, list(found), "o" if "Y10" in source else "x", label=source)
    axes.invert_yaxis()
    axes.set_xlabel("shape noise")
    legend(axes)
    study.save(figure)


if __name__ == "__main__":
    main()
