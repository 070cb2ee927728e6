"""The band and the PSF of a file that Rubin's ``lsst.images`` wrote, such as a ``CellCoadd``.

Its extension JSON describes the arrays. Boxes there are in the pixels of the tract.
"""

import json
from typing import Any

import numpy as np
from astropy.io import fits

from shearscore.errors import InputError
from shearscore.io.images import headers
from shearscore.io.images.files import ImageFile
from shearscore.io.images.parts import Images
from shearscore.io.opening import reading
from shearscore.psf.forms import CellPsf

READ_VERSION = 1
"""The file states the oldest version of a reader that can understand each of its pieces."""


def description(file: ImageFile) -> dict[str, Any]:
    """Empty for any other file."""
    if file.kind != "fits" or not file.parts or "DATAMODL" not in file.parts[0].header():
        return {}
    for table in file.tables():
        if table.get("EXTNAME") == "JSON":
            with reading(file.path, "fits"), fits.open(file.source, memmap=False) as hdus:
                return dict(json.loads(bytes(hdus[table["NUMBER"]].data[0][0])))
    return {}


def has_cells(described: dict[str, Any]) -> bool:
    return "/cell_psf" in str((described.get("psf") or {}).get("schema_url"))


def cell_psf(file: ImageFile, described: dict[str, Any], image: Images) -> CellPsf:
    """On the pixels of ``image``, which may start and end in the middle of a cell."""
    psf = described["psf"]
    if (version := psf.get("min_read_version", 1)) > READ_VERSION:
        raise InputError(
            f"the PSF in {file.path} has version {version} of Rubin's layout, and only version "
            f"{READ_VERSION} is known; upgrade shearscore, or give --psf stars"
        )
    with reading(file.path, "fits"):
        name = psf["array"]["source"].removeprefix("fits:")
        pictures = file.images([part for part in file.parts if name in part.labels])[()]
        box, sides = psf["bounds"]["bbox"], psf["bounds"]["grid"]["cell_shape"]
    x0, y0 = headers.parent_origin(image.header)
    starts, cells = [], []
    for axis, origin, length in zip("yx", (y0, x0), image.shape[-2:], strict=True):
        cell_of_pixel = (round(origin) + np.arange(length) - box[axis]["start"]) // sides[axis]
        numbers, first_pixels = np.unique(cell_of_pixel, return_index=True)
        cells.append(numbers)
        starts.append(first_pixels[1:])
    rows, columns = np.meshgrid(*cells, indexing="ij")
    known = (rows >= 0) & (rows < len(pictures)) & (columns >= 0) & (columns < pictures.shape[1])
    if not known.any():
        raise InputError(
            f"the PSF's cells in {file.path} start at ({box['x']['start']}, {box['y']['start']}) "
            f"in the tract and do not reach {image.label}, which starts at ({x0:g}, {y0:g}); give "
            "the PSF of this patch, or restore the image's CRVAL1A and CRVAL2A"
        )
    on_image = np.full((*known.shape, *pictures.shape[2:]), np.nan)
    on_image[known] = pictures[rows[known], columns[known]]
    return CellPsf(on_image, image.shape[-2:], starts)
