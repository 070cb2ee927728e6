"""Piff's fit to a list of stars, as a PSF that ``detect`` takes."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import galsim
import numpy as np
import piff
import sep
from astropy.table import Table
from numpy.typing import NDArray
from scipy import ndimage

from shearscore.psf.profile import fading
from shearscore.simulate.fields.observe import Field

SIDE = 49


class Settings(NamedTuple):
    scale: float  # of its PixelGrid, in arcsec
    size: int
    order: int  # of its BasisPolynomial
    max_snr: float  # a brighter star's weights are lowered to this, as Piff's own selection does


TUNED = Settings(scale=0.26, size=19, order=2, max_snr=2000)
"""The best of a dozen that we tried. A wider grid has more noise, and a coarser one rings."""


def piff_psf(
    field: Field, stars: Table, settings: Settings = TUNED
) -> Callable[[float, float], NDArray]:
    assert field.variance is not None
    wcs, weights = galsim.PixelScale(field.pixel_scale), (field.mask == 0) / field.variance
    half, (ny, nx), cutouts = SIDE // 2, field.image.shape, []
    for x, y, snr in stars["x", "y", "snr"]:
        column, row = round(x), round(y)
        if half <= column < nx - half and half <= row < ny - half:
            box = np.s_[row - half : row + half + 1, column - half : column + half + 1]
            pixels = field.image[box].copy()
            weight = weights[box] * _clear(pixels, field.variance[box])
            image, weight = (
                galsim.Image(each, xmin=column - half, ymin=row - half, wcs=wcs)
                for each in (pixels, weight * min(1, (settings.max_snr / snr) ** 2))
            )
            data = piff.StarData(image, galsim.PositionD(x, y), weight=weight)
            cutouts.append(piff.Star(data, None))
    model = piff.PSF.process(
        {
            "model": {"type": "PixelGrid", "scale": settings.scale, "size": settings.size},
            "interp": {"type": "BasisPolynomial", "order": settings.order},
            "outliers": {"type": "Chisq", "nsigma": 4, "max_remove": 0.05},
            "max_iter": 8,
        }
    )
    model.set_context({0: wcs}, None, None)
    model.fit(cutouts, logger=logging.getLogger("piff"))
    # Without this, the edge of its grid would ring.
    window = fading(np.hypot(*np.indices((SIDE, SIDE)) - half) / half, 0.75, 1)
    return lambda x, y: window * model.draw(x, y, stamp_size=SIDE, center=True).array


def _clear(pixels: NDArray, variance: NDArray) -> NDArray:
    """False on the star's neighbours, which Piff does not look for."""
    _, labels = sep.extract(
        pixels, 1.5, var=variance.copy(), segmentation_map=True, deblend_cont=1e-4
    )
    own = labels[SIDE // 2, SIDE // 2]
    return ~ndimage.binary_dilation((labels > 0) & (labels != own), iterations=2)
