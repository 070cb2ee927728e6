"""The PSF and the calibration in the tables of a Rubin or HSC ``ExposureF`` file.

Its primary header gives each object's id, and ARCHIVE_INDEX the table and the row that hold it.
"""

from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from shearscore.errors import InputError, note
from shearscore.io.images.files import ImageFile
from shearscore.io.images.headers import Stated, magnitude_of
from shearscore.io.images.parts import Header
from shearscore.io.opening import reading

NANOJANSKY = 1e-9


def fixed_psf(file: ImageFile, header: Header) -> NDArray | None:
    """None if the file holds no PSF."""
    if not (number := _id(file, header, "PSF")):
        return None
    kind, row = _object(file, number)
    if kind == "KernelPsf":
        kind, row = _object(file, row["kernel"])
    if kind != "FixedKernel":
        raise InputError(
            f"the PSF in {file.path} is a {kind}, which only the Rubin stack can evaluate; export "
            "it there, as exposure.getPsf().computeKernelImage(point).array at the centre of each "
            "of a grid of cells, save those as one array (cells_y, cells_x, ny, nx), and give "
            "that as --psf"
        )
    return np.array(row["image"], float).reshape(row["dimensions_y"], row["dimensions_x"])


def zero_point(file: ImageFile, header: Header) -> Stated | None:
    if not (number := _id(file, header, "PHOTOCALIB")):
        return None
    _, row = _object(file, number)
    if not (nanojansky := float(row["calibrationMean"])) > 0:
        return None
    if not np.ravel(row["flags"])[0]:  # the first flag is isConstant
        note(f"the PhotoCalib of {file.path} varies over the image, and its mean is used")
    return Stated(magnitude_of(nanojansky * NANOJANSKY), "PhotoCalib")


def _id(file: ImageFile, header: Header, name: str) -> int | None:
    """A header that was copied to another file may have outlived its tables."""
    number = header.get(f"ARCHIVE_ID_{name}", header.get(f"{name}_ID"))
    if not number or file.kind != "fits":
        return None
    return number if any(each.get("EXTTYPE") == "ARCHIVE_INDEX" for each in file.tables()) else None


def _object(file: ImageFile, number: int) -> tuple[str, dict[str, Any]]:
    """Its class and its first row."""
    with reading(file.path, "fits"), fits.open(file.source, memmap=False) as hdus:
        index = next(hdu.data for hdu in hdus if hdu.header.get("EXTTYPE") == "ARCHIVE_INDEX")
        entry = index[index["id"] == number][0]
        tables = (hdu.data for hdu in hdus if hdu.header.get("AR_CATN") == entry["cat.archive"])
        table = next(tables, None) if entry["nrows"] else None
        row = {} if table is None else dict(zip(table.names, table[entry["row0"]], strict=True))
        return entry["name"], row
