"""n_eff of our estimators and of anacal's own detection, on the same noisy fields.

It takes each method's true response, from +g and -g, and so does not rest on any calibration.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from anacal_fields import anacal_detect
from astropy.table import Table
from numpy.typing import NDArray
from scene_study import LARGEST_SHEAR, Sums

from shearscore.detect.matching import Blends
from shearscore.estimators.fpfs import SHAPELET_SCALE
from shearscore.evaluate.exposure import ExposedScene, SimulatedBand, detect, white_fields
from shearscore.evaluate.jackknife import with_error
from shearscore.evaluate.sums import NoiseSums, noise_figures
from shearscore.measure.estimator import Estimator
from shearscore.measure.fields.detection import BLEND_LINK
from shearscore.simulate.fields import warping
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.lensing import image_centre, unsheared
from shearscore.simulate.fields.scene import Scene

SHEAR = LARGEST_SHEAR
"""Large, since a smaller one leaves anacal's true response too noisy to compare with."""
CLEAR, RAMP = 20, 100
"""In pixels: the window is 0 this near the image's edge, and rises to 1 over this many."""
TILE = 75
"""In pixels. Sums over such tiles give a variance that assumes nothing of blends."""


def information_sums(
    scene: Scene,
    ours: Mapping[str, Estimator],
    bands: Sequence[Band] = (Band(),),
    peer: str | None = None,
) -> Sums:
    """Each method's true response along g2, and the variance of its e1.

    ``peer`` names the settings with which anacal runs too.
    """
    sums: Sums = {}
    for g2 in (SHEAR, -SHEAR):
        for name, catalog in _catalogs(scene, g2, bands, ours, peer).items():
            places = np.stack([catalog["x"], catalog["y"]], 1)
            weight = _window(unsheared(places, scene.shape, 0, g2), scene.shape)
            blends = Blends(BLEND_LINK * SHAPELET_SCALE / scene.pixel_scale)(places)
            tiles = (places // TILE).astype(int) @ [1, scene.shape[1]]
            terms = {
                "true": weight @ catalog["e2"] / g2,
                "variance": (np.bincount(blends, weight * catalog["e1"]) ** 2).sum(),
                "by_tile": (np.bincount(tiles.clip(0), weight * catalog["e1"]) ** 2).sum(),
            }
            for key, value in terms.items():
                sums[f"{name}/{key}"] = sums.get(f"{name}/{key}", 0) + float(value) / 2
    window = _window(np.indices(scene.shape).reshape(2, -1)[::-1].T, scene.shape)
    return sums | {"area": window.sum() ** 2 / (window**2).sum() * (scene.pixel_scale / 60) ** 2}


def n_eff(scenes: Sequence[Sums], reference: str) -> dict[str, dict[str, tuple[float, float]]]:
    """For each method, its figures with their jackknife errors."""

    def density(name: str, variance: str = "variance") -> NDArray:
        keys = (f"{name}/true", f"{name}/{variance}", "area")
        return noise_figures([NoiseSums(0, 0, *map(each.__getitem__, keys)) for each in scenes])[
            "n_eff"
        ]

    return {
        name: {
            "n_eff": with_error(density(name)),
            "ratio": with_error(density(name) / density(reference)),
            "variance_by_tile": with_error(density(name) / density(name, "by_tile")),
        }
        for name in dict.fromkeys(key.split("/")[0] for key in scenes[0] if "/" in key)
    }


def _catalogs(
    scene: Scene, g2: float, bands: Sequence[Band], ours: Mapping[str, Estimator], peer: str | None
) -> dict[str, Table]:
    """The noise moves with the shear, and so cancels between its two signs."""
    noise, draw = warping.sheared(white_fields(scene.seed, len(bands), scene.shape), 1j * g2)
    exposure = ExposedScene.of(scene, [SimulatedBand(each) for each in bands], 0, g2)
    observations = exposure.observations(noise, draw)
    catalogs = {name: detect(each, observations, scene.seed) for name, each in ours.items()}
    if peer:
        first, rng = observations[0], np.random.default_rng(scene.seed)
        image = first.read(*(slice(0, side) for side in scene.shape)).pixels
        catalogs[f"anacal, {peer}"] = anacal_detect(
            image, first.psf.at(0, 0), bands[0].noise_sigma, rng, peer, added_noise=draw[0]
        )
    return catalogs


def _window(places: NDArray, shape: tuple[int, int]) -> NDArray:
    """Smooth in the unsheared place, and 0 wherever the shear could move a source off the image."""
    centre = image_centre(shape)
    reach = centre - SHEAR * centre.max() - CLEAR
    t = ((reach - np.abs(places - centre)) / RAMP).clip(0, 1)
    return (t * t * (3 - 2 * t)).prod(1)
