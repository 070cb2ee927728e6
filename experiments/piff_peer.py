"""Piff's fit to a list of stars, as a PSF that ``detect`` takes."""

import logging
from collections.abc import Callable
from typing import Any

import galsim
import numpy as np
import piff
from astropy.table import Table
from numpy.typing import NDArray

from shearscore.psf.profile import fading
from shearscore.simulate.fields.observe import Field

SIDE = 49
SETTINGS: dict[str, dict[str, Any]] = {
    f"Piff, {name}": {
        "model": model,
        "interp": {
            "type": "BasisPolynomial" if model["type"] == "PixelGrid" else "Polynomial",
            "order": order,
        },
        "outliers": {"type": "Chisq", "nsigma": 4, "max_remove": 0.05},
    }
    for name, model, order in [
        ("grid25", {"type": "PixelGrid", "scale": 0.2, "size": 25}, 1),
        ("grid25q", {"type": "PixelGrid", "scale": 0.2, "size": 25}, 2),
        ("grid33", {"type": "PixelGrid", "scale": 0.26, "size": 33}, 1),
        ("moffat", {"type": "Moffat", "beta": 3.0}, 2),
    ]
}


def piff_psf(field: Field, stars: Table, settings: str) -> Callable[[float, float], NDArray]:
    image = galsim.Image(field.image, scale=field.pixel_scale)
    weight = galsim.Image((field.mask == 0) / field.variance, scale=field.pixel_scale)
    half, (ny, nx), cutouts = SIDE // 2, field.image.shape, []
    for x, y in stars["x", "y"]:
        column, row = round(x) + 1, round(y) + 1
        if half < column <= nx - half and half < row <= ny - half:
            box = galsim.BoundsI(column - half, column + half, row - half, row + half)
            place = galsim.PositionD(x + 1, y + 1)
            data = piff.StarData(image[box].copy(), place, weight=weight[box].copy())
            cutouts.append(piff.Star(data, None))
    model = piff.PSF.process(SETTINGS[settings])
    model.set_context({0: image.wcs}, None, None) if hasattr(model, "set_context") else None
    model.fit(cutouts, {0: image.wcs}, None, logger=logging.getLogger("piff"))
    # Without this, the edge of its grid would ring.
    window = fading(np.hypot(*np.indices((SIDE, SIDE)) - half) / half, 0.75, 1)
    return lambda x, y: window * model.draw(x + 1, y + 1, stamp_size=SIDE, center=True).array
