"""A piece of the image, with the catalogue's rows that lie on it."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shearscore.catalog.chunks import Catalog
from shearscore.catalog.coordinates import find_positions
from shearscore.catalog.layout import Layout
from shearscore.catalog.reader import RowReader
from shearscore.errors import InputError, note
from shearscore.images.planes import Box, Plane, central_box
from shearscore.images.projection import of_header
from shearscore.io.images.layers import Layers
from shearscore.io.images.options import Options
from shearscore.report.catalog.defect_view import DefectView
from shearscore.report.catalog.sums import WeightedShapes

SIDE = 480


class Cutout(NamedTuple):
    pixels: NDArray
    box: Box
    places: NDArray  # (2, n): x and y in the whole image
    response: NDArray  # (n,), NaN for a row that is not usable
    defects: DefectView | None

    @classmethod
    def of(cls, path: str, band: str | None, catalog: Catalog, layout: Layout) -> "Cutout":
        """The middle of the image. Rows are placed by its WCS, or else by x and y."""
        only_pixels = Options(mask=False, variance=False, noise_image=False, band=band)
        image = Layers(path, only_pixels).of_chosen_band().image
        if len(image.shape) != 2:
            raise InputError(f"{path} has shape {image.shape}; give one image, as in 'FILE[NAME]'")
        box, projection = central_box(image.shape, SIDE), None
        with suppress(InputError):
            projection = of_header(image.header)
        found, read = find_positions(catalog, "Leave out --image"), RowReader(layout)
        sky = found.sky if projection and projection.wcs else None
        if not sky and not found.pixels:
            raise InputError(f"{path} has no WCS, and the catalogue no x and y; leave out --image")
        kept = []
        for chunk in catalog.chunks():
            if sky and projection:
                ra, dec = sky.read(chunk, read.seen)
                x, y = projection.pixel(ra, dec, image.shape)
            elif found.pixels:
                x, y = found.pixels.read(chunk, read.seen)
            usable, response = read(chunk), np.full(len(chunk), np.nan)
            response[usable.where] = WeightedShapes.of(usable).mean_response
            rows, columns = box
            inside = (rows.start <= y + 0.5) & (y + 0.5 < rows.stop)
            inside &= (columns.start <= x + 0.5) & (x + 0.5 < columns.stop)
            kept.append(np.stack([x, y, response])[:, inside])
        x, y, response = np.hstack(kept)
        if catalog.length and not len(x):
            note(f"no row lies on the middle of {path}; check that it is the catalogue's image")
        return cls(
            Plane("the image", image).read(box),
            box,
            np.stack([x, y]),
            response,
            DefectView.of(path, band, catalog),
        )
