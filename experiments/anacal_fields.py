"""Run the ``anacal`` package's own detection and measurement on a field."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import anacal
import galsim
import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

NANOJANSKY = 31.4
"""The zero point at which anacal's settings are quoted."""
CELL, OVERLAP, PSF_SIDE = 250, 80, 64


class Settings(NamedTuple):
    omega_f: float
    omega_v: float
    fpfs_c0: float


SETTINGS = {"xlens": Settings(0.218, 0.011, 30.0), "best": Settings(5.0, 0.1, 150.0)}
"""Those of xlens, its authors' pipeline, and the best of a few tried on the reference field."""


def anacal_field_task(
    image: NDArray,
    psf: NDArray,
    noise_sigma: float,
    white: NDArray,
    settings: str,
    pixel_scale: float = 0.2,
    zero_point: float = 30.0,
) -> Callable[[], NDArray]:
    """The call that detects and measures. Its inputs are converted here, so a time of the call
    holds none of that.

    Args:
        psf: One image, centred on its pixel n // 2, or (cells_y, cells_x, ny, nx).
        white: The noise that anacal adds for its correction, with a variance of 1.
    """
    to_nanojansky = 10 ** (0.4 * (NANOJANSKY - zero_point))
    sigma = noise_sigma * to_nanojansky
    psfs = psf if psf.ndim == 4 else psf[None, None]
    psf = _centred(psfs[0, 0])
    task = anacal.task.Task(
        scale=pixel_scale,
        # A Gaussian's sigma is sqrt(T / 2).
        sigma_arcsec=galsim.Image(psf).FindAdaptiveMom().moments_sigma * pixel_scale,
        snr_peak_min=5,
        num_epochs=0,
        force_center=True,
        mag_zero=NANOJANSKY,
        **SETTINGS[settings]._asdict(),
    )
    cells = anacal.geometry.get_cell_list(
        img_nx=image.shape[1],
        img_ny=image.shape[0],
        cell_nx=CELL,
        cell_ny=CELL,
        cell_overlap=OVERLAP,
        scale=pixel_scale,
    )
    if psfs.shape[:2] != (1, 1):
        for cell in cells:
            share = np.clip(np.divide((cell.ycen, cell.xcen), image.shape), 0, 0.999)
            row, column = (share * psfs.shape[:2]).astype(int)
            cell.psf_array = _centred(psfs[row, column])
    return partial(
        task.process_image,
        (image * to_nanojansky).astype(np.float32),
        psf,
        variance=sigma**2,
        cell_list=cells,
        noise_array=(sigma * white).astype(np.float32),
    )


def anacal_detect(
    image: NDArray,
    psf: NDArray,
    noise_sigma: float,
    rng: np.random.Generator,
    settings: str = "best",
    *,
    pixel_scale: float = 0.2,
    zero_point: float = 30.0,
    added_noise: NDArray | None = None,
) -> Table:
    """One row per detection: x and y in pixels from 0, e1, e2, de1_dg1 and de2_dg2.

    The shapes and responses include the weight of detection and selection. The added noise is
    drawn from ``rng``, unless ``added_noise`` gives it with a variance of 1.
    """
    white = rng.standard_normal(image.shape) if added_noise is None else added_noise
    rows = anacal_field_task(image, psf, noise_sigma, white, settings, pixel_scale, zero_point)()
    table = Table({"x": rows["x1_det"] / pixel_scale, "y": rows["x2_det"] / pixel_scale})
    for n in (1, 2):
        shape, response = rows[f"fpfs_e{n}"], rows[f"fpfs_de{n}_dg{n}"]
        table[f"e{n}"] = rows["wsel"] * shape
        table[f"de{n}_dg{n}"] = rows["wsel"] * response + rows[f"dwsel_dg{n}"] * shape
    return table


def _centred(psf: NDArray) -> NDArray:
    """Cut or padded to 64 x 64, with its centre on pixel 32 and a sum of 1."""
    y, x = (side // 2 for side in psf.shape)
    cut = np.pad(psf.astype(float), PSF_SIDE // 2)[y : y + PSF_SIDE, x : x + PSF_SIDE]
    return cut / cut.sum()
