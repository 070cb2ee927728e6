"""Run the ``anacal`` package, the peer that studies and tests compare with, on a cube of stamps."""

from collections.abc import Callable
from functools import partial

import anacal
import numpy as np
from numpy.typing import NDArray

ON_PIXEL = (0.5, 0.5)
"""anacal does not recentre. It wants galaxy and PSF at this offset, on pixel n // 2."""
CONFIG = anacal.fpfs.FpfsConfig(sigma_shapelets1=0.52, c0=8.7 * 10 ** (1.4 / 2.5))


def anacal_task(
    images: NDArray, psf: NDArray, noise_sigma: float, rng: np.random.Generator
) -> Callable[[], NDArray]:
    """The call that measures (n, 64, 64) stamps with 0.2" pixels, at zero point 30.

    Its inputs are converted and its noise is drawn here, so a time of the call holds neither.
    """
    mosaic = np.ascontiguousarray(images, float).reshape(-1, 64)
    centres = np.zeros(len(images), [("y", "i4"), ("x", "i4")])
    centres["y"], centres["x"] = 64 * np.arange(len(images)) + 32, 32
    psfs = psf.astype(float).reshape(-1, 1, *psf.shape[-2:])
    return partial(
        anacal.fpfs.process_image,
        fpfs_config=CONFIG,
        pixel_scale=0.2,
        noise_variance=(noise_sigma or 1) ** 2,
        mag_zero=30,
        gal_array=mosaic,
        psf_array=psfs[0, 0],
        psf_model=anacal.psf.GridPsfModel(psfs, 64, 64) if len(psfs) > 1 else None,
        noise_array=rng.normal(0, noise_sigma, mosaic.shape) if noise_sigma else None,
        detection=centres,
    )


def anacal_fpfs(
    images: NDArray, psf: NDArray, noise_sigma: float, rng: np.random.Generator
) -> NDArray:
    return anacal_task(images, psf, noise_sigma, rng)()
