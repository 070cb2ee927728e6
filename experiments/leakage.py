"""How much of the shear of one slice of redshift shows in the bin of another, through blending.

One slice of the reference field is sheared at a time, with its galaxies kept in their places and
the noise fixed. A detection is binned by the true redshift of the galaxy that is brightest there.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from scene_study import SceneStudy, Sums
from scipy.spatial import KDTree

import shearscore
from shearscore.evaluate.exposure import ExposedScene, SimulatedBand, detect, white_fields
from shearscore.evaluate.jackknife import ratio
from shearscore.measure.estimator import Estimator
from shearscore.report.figures import GREY, new_axes
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.redshifts import redshift_scale
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import Scene

ESTIMATOR, SCENES = "fpfs-field", 12
SHEAR = 0.04
EDGES = (0.6, 1.1)
SLICES = ("z < 0.6", "0.6 < z < 1.1", "z > 1.1")
NEIGHBOURS = 6
HALF_LIGHT = 1.1774
"""A Gaussian's half-light radius, over its sigma."""


def slices_of(scene: Scene) -> NDArray:
    """Redshifts follow z^2 exp(-z / z0), with a z0 that grows from 0.17 at i = 22 to 0.30 at 25."""
    magnitude = scene.sources.magnitudes[:, Band().number]
    z0 = redshift_scale(magnitude)
    return np.searchsorted(EDGES, np.random.default_rng(scene.seed).gamma(3, z0))


def in_place(scene: Scene, chosen: NDArray) -> Scene:
    """These sources alone, each of which shears about itself."""
    alone = scene.take(chosen)
    return replace(alone, pivot=alone.positions, offset=0 * alone.offset)


def brightest(catalog: Table, whole: Rendering) -> NDArray:
    """For each row, the galaxy that adds most to the smoothed image there, as a Gaussian."""
    truth = whole.truth
    tree = KDTree(np.stack([truth["x"], truth["y"]], 1))
    distance, near = tree.query(np.stack([catalog["x"], catalog["y"]], 1), NEIGHBOURS)
    variance = (
        2 * catalog.meta["smoothing"] ** 2 + (truth["half_light_radius"][near] / HALF_LIGHT) ** 2
    )
    squared = (distance * whole.scene.pixel_scale) ** 2
    log_light = np.log(truth["flux"][near] / variance) - squared / (2 * variance)
    return near[np.arange(len(near)), log_light.argmax(1)]


def sums_of(study: SceneStudy, estimator: Estimator, seed: int) -> Sums:
    """Most of a neighbour's effect goes as cos 4 phi, and cancels between g1 and g2."""
    first, second = (along(axis, study, estimator, seed) for axis in (0, 1))
    return {key: first[key] + second[key] for key in first}


def along(axis: int, study: SceneStudy, estimator: Estimator, seed: int) -> Sums:
    """The key "i j" is bin i's true response to slice j, and "i" is its measured response."""
    scene = study.field(seed)
    whole, slices, g = Rendering(scene), slices_of(scene), SHEAR * np.eye(2)[axis]
    drawn = [
        {
            sign: study.drawn(f"{j} {EDGES}", Rendering(in_place(scene, slices == j), *(sign * g)))
            for sign in (1, -1)
        }
        for j in range(len(SLICES))
    ]
    # The mean of the two shears stands for none, and differs from it only at second order.
    still = [(each[1].image + each[-1].image) / 2 for each in drawn]
    noise = white_fields(seed, 1, scene.shape)[0]
    # By bin and slice. Each response is a mean over all the images.
    shapes, responses = np.zeros((len(SLICES),) * 2), np.zeros(len(SLICES))
    for j, pair in enumerate(drawn):
        for sign, rendering in pair.items():
            shot = SimulatedBand().shot(rendering, sum(still) - still[j] + rendering.image)
            catalog = detect(estimator, ExposedScene([shot]).observations(noise), seed)
            bins = slices[brightest(catalog, whole)]
            shape, response = (
                np.bincount(bins, catalog[name.format(axis + 1)], len(SLICES))
                for name in ("e{}", "de{0}_dg{0}")
            )
            shapes[:, j] += sign * shape / (2 * SHEAR)
            responses += response / (2 * len(SLICES))
    sums = {f"{i} {j}": shapes[i, j] for i, j in np.ndindex(shapes.shape)}
    return sums | {f"{i}": response for i, response in enumerate(responses)}


def main(arguments: Sequence[str] | None = None) -> None:
    study, estimator = SceneStudy("leakage", __doc__, arguments), shearscore.load(ESTIMATOR)
    key = f"{estimator.origin['sha256']} {SHEAR} {EDGES} g1 and g2"
    scenes = study.scenes(key, SCENES, partial(sums_of, study, estimator))
    bins, (figure, axes) = range(len(SLICES)), new_axes()
    true = np.array([[[each[f"{i} {j}"] for j in bins] for i in bins] for each in scenes])
    measured = np.array([[each[f"{i}"] for i in bins] for each in scenes])
    for i, name in enumerate(SLICES):
        of_bin = true[:, i].sum(1)
        shares = {f"from {each}": ratio(true[:, i, j], of_bin) for j, each in enumerate(SLICES)}
        others = ratio(of_bin - true[:, i, i], of_bin)
        study.record(name, ESTIMATOR, **shares, others=others, total=ratio(of_bin, measured[:, i]))
        places = np.delete(np.arange(len(SLICES)), i)
        values, errors = 100 * np.array([*shares.values()])[places].T
        axes.errorbar(places + 0.08 * (i - 1), values, abs(errors), fmt="o", label=name)
    study.record("all bins", ESTIMATOR, total=ratio(true.sum((1, 2)), measured.sum(1)))
    axes.set_xticks(range(len(SLICES)), SLICES)
    axes.axhline(0, color=GREY, linewidth=1)
    axes.set(xlabel="the slice that is sheared", ylabel="per cent of another bin's response")
    figure.legend(frameon=False, loc="outside right center", title="bin")
    study.save(figure)


if __name__ == "__main__":
    main()
