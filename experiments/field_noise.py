"""n_eff of our estimators and of anacal's own detection, on the same noisy fields."""

from collections.abc import Mapping, Sequence

import numpy as np
from anacal_fields import anacal_detect
from astropy.table import Table
from shearscore.evaluate.fields import Exposure, Sums, effective_area

from shearscore.detect.matching import Blends
from shearscore.estimators.fpfs import SHAPELET_SCALE
from shearscore.evaluate.jackknife import with_error
from shearscore.infer.shear import REFERENCE_SHAPE_NOISE
from shearscore.measure.estimator import Estimator
from shearscore.measure.fields.detection import BLEND_LINK
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.observe import Effects
from shearscore.simulate.fields.scene import Scene

SHEAR = 0.06
"""Large, since a smaller one leaves anacal's true response too noisy to compare with."""
TILE = 75
"""In pixels. Sums over such tiles give a variance that assumes nothing of blends."""


def information_sums(
    scene: Scene,
    ours: Mapping[str, Estimator],
    bands: Sequence[Band] = (Band(),),
    peer: str | None = None,
) -> Sums:
    """Each method's true response, from +g and -g, and the variance of its other component.

    ``peer`` names the settings with which anacal runs too.
    """
    sums: Sums = {}
    axis = scene.seed % 2
    for sign in (1, -1):
        exposure = Exposure(scene, sign * SHEAR * np.eye(2)[axis], bands, Effects())
        for name, catalog in _catalogs(exposure, ours, peer).items():
            weight = exposure.window(catalog, SHEAR)
            sheared, other = (weight * catalog[f"e{i + 1}"] for i in (axis, 1 - axis))
            places = np.stack([catalog["x"], catalog["y"]], 1)
            blends = Blends(BLEND_LINK * SHAPELET_SCALE / scene.pixel_scale)(places)
            tiles = (places // TILE).astype(int) @ [1, scene.shape[1]]
            terms = {
                "true": sign * sheared.sum() / (2 * SHEAR),
                "stated": weight @ catalog[f"de{axis + 1}_dg{axis + 1}"] / 2,
                "variance": (np.bincount(blends, other) ** 2).sum() / 2,
                "by_tile": (np.bincount(tiles.clip(0), other) ** 2).sum() / 2,
            }
            for key, value in terms.items():
                sums[f"{name}/{key}"] = sums.get(f"{name}/{key}", 0) + float(value)
    return sums | {"area": effective_area(scene.shape, SHEAR, scene.pixel_scale)}


def n_eff(scenes: Sequence[Sums], reference: str) -> dict[str, dict[str, tuple[float, float]]]:
    """For each method, its figures with their jackknife errors."""
    total = {key: np.array([each[key] for each in scenes]) for key in scenes[0]}
    # The first is the sum of all scenes, and each other leaves one out.
    total = {key: values.sum() - np.append(0, values) for key, values in total.items()}

    def density(name: str) -> np.ndarray:
        return (
            REFERENCE_SHAPE_NOISE**2
            * total[f"{name}/true"] ** 2
            / total[f"{name}/variance"]
            / total["area"]
        )

    return {
        name: {
            "n_eff": with_error(density(name)),
            "ratio": with_error(density(name) / density(reference)),
            "m_direct": with_error(total[f"{name}/true"] / total[f"{name}/stated"] - 1),
            "variance_by_tile": with_error(total[f"{name}/by_tile"] / total[f"{name}/variance"]),
        }
        for name in dict.fromkeys(key.split("/")[0] for key in total if "/" in key)
    }


def _catalogs(
    exposure: Exposure, ours: Mapping[str, Estimator], peer: str | None
) -> dict[str, Table]:
    seed, field = 2 * exposure.scene.seed, exposure.fields[0]
    noise, draw = exposure.followed(seed), exposure.followed(seed + 1)
    catalogs = {name: exposure.detect(each, seed, noise, draw) for name, each in ours.items()}
    assert field.noise_sigma is not None and isinstance(field.psf, np.ndarray)
    image, rng = field.image + field.noise_sigma * noise[0], np.random.default_rng(seed)
    if peer:
        catalogs[f"anacal, {peer}"] = anacal_detect(
            image, field.psf, field.noise_sigma, rng, peer, added_noise=draw[0]
        )
    return catalogs
