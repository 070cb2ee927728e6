"""The figures of a training run's report."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from shearscore.conventions import REQUIREMENT
from shearscore.estimators.model import Model
from shearscore.estimators.score_net import ScoreNet
from shearscore.measure.estimator import Estimator
from shearscore.measure.scales import for_all
from shearscore.measure.stamps.preparer import StampPreparer
from shearscore.report.style import BLUE, GREEN, GREY, ORANGE, new_axes
from shearscore.report.table import Results, defined
from shearscore.simulate.batches import Unsheared
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.observe import observe
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import field_scene
from shearscore.simulate.population import Population
from shearscore.simulate.survey import Survey

NOISE_LABEL, N_EFF_LABEL = "shape noise per component", "n_eff per square arcmin"


def shape_noise(results: Results) -> Figure:
    """Or n_eff, on fields."""
    figure, axes = new_axes()
    columns = [defined(result) for result in results.values()]
    key, label = ("n_eff", N_EFF_LABEL) if "n_eff" in columns[0] else ("shape_noise", NOISE_LABEL)
    baseline = columns[0][key]
    axes.axhline(baseline, color=GREY, linestyle="--", linewidth=1, label="FPFS baseline")
    for x, column in enumerate(columns):
        value = column[key]
        axes.errorbar(x, value, column[f"{key}_err"], fmt="o", color=BLUE, capsize=3)
        if x:
            change = f"{value / baseline - 1:+.1%}"
            axes.annotate(change, (x, value), (8, 0), textcoords="offset points", va="center")
    axes.set_xticks(range(len(results)), list(results))
    axes.set(xlim=(-0.5, len(results) - 0.5), ylabel=label)
    axes.margins(y=0.25)
    axes.legend(frameon=False, loc="upper right")
    return figure


def bias(results: Results) -> Figure:
    figure, axes = new_axes()
    columns = [defined(result) for result in results.values()]
    limit = 1e3 * REQUIREMENT
    axes.axhspan(-limit, limit, color=GREEN, alpha=0.15, linewidth=0, label="requirement")
    axes.axhline(0, color=GREY, linewidth=0.8)
    for key, shift, marker, colour in (("m1", -0.1, "o", BLUE), ("m2", 0.1, "s", ORANGE)):
        axes.errorbar(
            [x + shift for x in range(len(columns))],
            [1e3 * column[key] for column in columns],
            [1e3 * column[f"{key}_err"] for column in columns],
            fmt=marker,
            color=colour,
            capsize=3,
            label=key,
        )
    axes.set_xticks(range(len(results)), list(results))
    axes.set(xlim=(-0.5, len(results) - 0.5), ylabel="multiplicative bias / 1e-3")
    axes.margins(y=0.25)
    axes.legend(frameon=False, loc="upper center", ncols=3)
    return figure


@torch.no_grad()
def radial_score(score_net: ScoreNet, features: Tensor) -> Figure:
    """The score along e1, against the catalogue's |e|. ``features`` is (n, 2 + spin-0 inputs)."""
    figure, axes = new_axes()
    sample = features[:100_000]
    shapes, spin0 = sample[:, :2], sample[:, 2:]
    ellipticity = shapes.norm(dim=1)
    e1 = torch.linspace(0, ellipticity.quantile(0.995).item(), 100)
    counts = axes.twinx()
    counts.hist(ellipticity, 40, range=(0, e1.max().item()), color=GREY, alpha=0.2)
    counts.set_ylim(0, 2.5 * counts.get_ylim()[1])
    counts.axis("off")

    # A ray of galaxies with rising e1, no e2, and the median of each other input.
    ray = features.median(0).values.repeat(len(e1), 1)
    ray[:, 0], ray[:, 1] = e1, 0
    if spin0.numel():
        for quantile, style in ((0.1, ":"), (0.5, "-"), (0.9, "-.")):
            ray[:, 2] = spin0[:, 0].quantile(quantile)  # the first spin-0 input is the brightness
            label = f"brightness input at {quantile:.0%}"
            axes.plot(e1, score_net(ray)[:, 0], color=BLUE, linestyle=style, label=label)
    else:
        axes.plot(e1, score_net(ray)[:, 0], color=BLUE, label="learned score")
    slope = (score_net(sample) * shapes).sum() / shapes.square().sum()
    axes.plot(e1, slope * e1, color=GREY, linestyle="--", label="best straight line")
    axes.set(xlabel="|e| of the first CNN, without noise", ylabel="score along e")
    axes.legend(frameon=False, loc="upper left")
    return figure


@torch.no_grad()
def example_stamps(examples: Unsheared, estimator: Model, survey: Survey) -> Figure:
    noisy = examples.images + examples.noise[:, 0]
    psf = torch.from_numpy(survey.psf_image)[None]
    estimator = for_all(estimator, [psf], survey.pixel_scale)
    preparer = StampPreparer(estimator.preparation, psf, survey.pixel_scale, psf.shape[1:])
    rows = {
        "no noise": examples.images,
        "observed": noisy,
        "network's view": preparer.view(preparer.modes(noisy))[0].pixels,
    }
    figure = Figure(figsize=(10.6, 4.3), layout="constrained")
    grid = figure.subplots(len(rows), len(noisy), subplot_kw={"xticks": [], "yticks": []})
    for line, (label, images) in zip(grid, rows.items(), strict=True):
        line[0].set_ylabel(label)
        for axes, image in zip(line, images, strict=True):
            axes.imshow(torch.asinh(5 * image / image.max()), origin="lower", cmap="magma")
    for axes, magnitude in zip(grid[0], examples.intrinsic[:, 0], strict=True):
        axes.set_title(f"i = {magnitude:.1f}", fontsize=10)
    return figure


def example_field(galaxies: Population, estimator: Model, survey: Survey) -> Figure:
    scene = field_scene(galaxies, (180, 440), 0, pixel_scale=survey.pixel_scale, max_shear=0)
    field = observe(Rendering(scene, band=Band(psf=survey.psf, noise_sigma=survey.noise_counts)), 0)
    catalog = Estimator.of(estimator).detect(field.observation(), seed=0, frame="pixels")
    catalog = catalog[catalog["flags"] == 0]
    figure = Figure(figsize=(10.6, 4.4), layout="constrained")
    axes = figure.add_subplot(xticks=[], yticks=[])
    stretched = np.arcsinh(field.image / (2 * np.median(np.abs(field.image)) + 1e-9))
    axes.imshow(stretched, origin="lower", cmap="gray_r", vmin=-1, vmax=5)
    response = np.clip((catalog["de1_dg1"] + catalog["de2_dg2"]) / 2, 0.02, 3)
    axes.scatter(catalog["x"], catalog["y"], 250 * response, facecolors="none", edgecolors=ORANGE)
    return figure
