"""A small copy of a whole image, with the defects that a search finds in it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.columns import Names, meta_value
from shearscore.clean.defects import SATURATED, Defect
from shearscore.errors import InputError, unremarked
from shearscore.images.overview import TILE, Overview, scaled
from shearscore.images.planes import tiles
from shearscore.io.images.observation import read_observation
from shearscore.observations.inspection import inspect
from shearscore.psf.compact_sources import FWHM_PER_SIGMA
from shearscore.psf.profile import sharp_picture

GROUPS = {
    "sharp": Defect.CR | Defect.NO_DATA,
    "columns": Defect.COLUMN,
    "trails": Defect.STREAK,
    "saturated": SATURATED,
}


class DefectView(NamedTuple):
    shape: tuple[int, ...]  # of the image
    step: int  # its pixels along a side of a bin
    thumbnail: NDArray
    kinds: NDArray  # the ``Defect``s in each bin
    words: str
    groups: dict[str, Defect] = GROUPS

    @classmethod
    def of(cls, path: str, band: str | None, catalog: Catalog) -> "DefectView | None":
        """None unless the catalogue has the pixel scale and seeing that the search needs."""
        head = catalog.head()
        scale, name = meta_value(head.meta, "pixel_scale"), Names(head.colnames).first("psf_fwhm")
        if not (isinstance(scale, float) and name and len(head) and head[name].dtype.kind == "f"):
            return None
        if not len(widths := head[name][head[name] > 0]):
            return None
        psf = sharp_picture(float(widths.min()) / scale / FWHM_PER_SIGMA)
        try:
            with unremarked():
                image = read_observation(
                    path, psf, band=band, pixel_scale=scale, frame="pixels", stars=False
                )
                found = inspect(image, adopt_noise=False)
        except InputError:  # the page needs no more of the image than its pixels
            return None
        overview = Overview.of(image)
        step, kinds = overview.step, np.zeros(overview.thumbnail.shape, np.uint8)
        for tile in tiles(image.shape, TILE):
            values = found.defects.within(tile)
            values = np.pad(values, [(0, -n % step) for n in values.shape])
            squares = values.reshape(len(values) // step, step, -1, step)
            kinds[scaled(tile, step)] = np.bitwise_or.reduce(squares, (1, 3))
        return cls(image.shape, step, overview.thumbnail, kinds, found.defects.describe())
