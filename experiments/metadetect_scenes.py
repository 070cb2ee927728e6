"""The scenes of metadetect's own shear test, drawn by GalSim alone, and judged by its criterion.

They hold very bright, round exponentials, on a grid or at random. metadetect passes if
|m| < max(1e-3, 3 errors) and |c| < 3 errors. It was not run here.
"""

import itertools
from collections.abc import Sequence
from functools import partial

import galsim
import numpy as np
from numpy.typing import NDArray
from scene_study import ON_FIELDS, SceneStudy, Sums

import shearscore
from shearscore.errors import unremarked
from shearscore.evaluate.exposure import detect
from shearscore.evaluate.jackknife import totals, with_error
from shearscore.infer.exact import reduced_shear

SIDE, BUFFER, PIXEL = 251, 34, 0.25
GRID, DENSITY = 7, 100
"""Galaxies along a side, or else to a square arcmin."""
SHEAR, SNR, NOISE = 0.02, 1e6, 0.75
"""The noise in a pixel is that of LSST after ten years, and the galaxies' flux follows from it."""
SCENES = {"on a grid": 20, "at random": 100}
PSF = galsim.Gaussian(fwhm=0.9)
GALAXY = galsim.Exponential(half_light_radius=0.5)


def places(layout: str, rng: np.random.Generator) -> NDArray:
    """(n, 2), in arcsec from the centre."""
    half = (SIDE / 2 - BUFFER) * PIXEL
    if layout == "at random":
        return rng.uniform(-half, half, (round(DENSITY * (half / 30) ** 2), 2))
    grid = (np.indices((GRID, GRID)).reshape(2, -1).T - GRID // 2) * 2 * half / (GRID - 1)
    return grid + rng.uniform(-PIXEL, PIXEL, grid.shape) / 2


def sums_of(study: SceneStudy, layout: str, seed: int) -> Sums:
    """The shape and the response, each along the shear and across it, at +g and -g in the same
    noise. metadetect shears along g1 alone. The exact shear needs g2 too, in so few blends."""
    rng, sums = np.random.default_rng(seed), dict.fromkeys(ON_FIELDS, np.zeros(4))
    unit = galsim.Convolve(GALAXY, PSF).drawImage(scale=PIXEL).array
    galaxy = GALAXY * SNR * NOISE / np.linalg.norm(unit)
    scene = galsim.Add([galaxy.shift(*each) for each in places(layout, rng)])
    noise = rng.normal(0, NOISE, (SIDE, SIDE))
    for (i, j), sign in itertools.product(((1, 2), (2, 1)), (1, -1)):
        seen = galsim.Convolve(scene.shear(**{f"g{i}": sign * SHEAR}), PSF)
        with unremarked():
            observation = shearscore.Observation(
                seen.drawImage(nx=SIDE, ny=SIDE, scale=PIXEL, dtype=float).array + noise,
                PSF.drawImage(nx=53, ny=53, scale=PIXEL).array,
                pixel_scale=PIXEL,
                noise_sigma=NOISE,
                find_defects=False,
                stars=False,
            )
        for name in ON_FIELDS:
            rows = detect(study.estimators[name], [observation], seed)
            keys = (f"e{i}", f"e{j}", f"de{i}_dg{i}", f"de{j}_dg{j}")
            found = [np.sum(rows[key], dtype=float) for key in keys]
            sums[name] = sums[name] + np.multiply(found, [sign, 1, 1, 1])
    return sums


def main(arguments: Sequence[str] | None = None) -> None:
    study = SceneStudy("metadetect_scenes", __doc__, arguments)
    for layout, count in SCENES.items():
        scenes = study.scenes(layout, count, partial(sums_of, study, layout))
        for name in ON_FIELDS:
            shape, cross, along, across = totals([each[name] for each in scenes]).T
            study.record(
                layout,
                name,
                m=with_error(shape / along / SHEAR - 1),
                m_exact=with_error(reduced_shear(shape / across)[0] / SHEAR - 1),
                c=with_error(cross / across),
            )
    study.save(None)


if __name__ == "__main__":
    main()
