"""PSFEx models: PSFEx's own files, and legacypipe's tables with a row for each chip."""

from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from shearscore.errors import InputError, listed
from shearscore.io.images.files import ImageFile
from shearscore.io.images.parts import Header
from shearscore.io.opening import reading

Model = Callable[[float, float], NDArray]
"""Its samples at a place in the chip, counted from 0."""
BASIS_NOTE = (
    "does not record its basis. PSFEx's default, PIXEL_AUTO, leaves a well-sampled PSF too sharp, "
    "by an m of down to -0.01; if this one was fitted so, fit it again with BASIS_TYPE PIXEL, or "
    "give --psf stars"
)


def tables(file: ImageFile) -> list[Header]:
    return [
        header
        for header in file.tables()
        if any(str(value).upper() == "PSF_MASK" for key, value in header.items() if "TTYPE" in key)
    ]


def read(file: ImageFile, image: Header) -> tuple[Model | NDArray, float]:
    """The model, or its one picture if it does not vary, and its step in the image's pixels."""
    from galsim import PositionD, des

    numbers = [each["NUMBER"] for each in tables(file)]
    if file.wanted is not None and file.wanted.isdecimal() and int(file.wanted) in numbers:
        numbers = [int(file.wanted)]
    if len(numbers) > 1:
        raise InputError(
            f"{file.path} holds {len(numbers)} PSFEx models, one for each chip; choose the "
            f"image's by its extension, as in '{file.path}[{numbers[0]}]'"
        )
    with reading(file.path, "psfex"), fits.open(file.source, memmap=False) as hdus:
        table = hdus[numbers[0]]
        row = table.data[_row(file, table.data, image)]
        # legacypipe keeps in columns what PSFEx keeps in the header.
        keys = dict(table.header) | {name.upper(): row[name] for name in table.data.names}
        ny, nx = keys["PSFAXIS2"], keys["PSFAXIS1"]
        basis = np.array(keys.pop("PSF_MASK"), np.float32)
        basis = (basis if basis.ndim == 3 else basis.reshape(-1, ny, nx))[
            : keys["PSFAXIS3"], :ny, :nx
        ]
        step = float(keys["PSF_SAMP"])
        if len(basis) == 1:
            return basis[0], step
        names = [str(keys.get(f"POLNAME{i + 1}")) for i in range(keys["POLNAXIS"])]
        if [name[0] + name[-5:] for name in names] != ["XIMAGE", "YIMAGE"] or keys["POLNGRP"] != 1:
            raise InputError(
                f"the PSFEx model in {file.path} varies with {listed(names)} in "
                f"{keys['POLNGRP']} groups; give one that is a single polynomial in X_IMAGE and "
                "Y_IMAGE"
            )
        model = des.DES_PSFEx(_as_psfex_writes(basis, keys))
    return lambda x, y: model.getPSFArray(PositionD(x + 1, y + 1)), step


def _row(file: ImageFile, rows: Any, image: Header) -> int:
    column = next((name for name in rows.names if name.lower() == "ccdname"), None)
    if column is None:
        return 0
    chips = [name.strip().upper() for name in rows[column]]
    stated = (image.get(key) for key in ("CCDNAME", "DETPOS", "EXTNAME"))
    own = [str(each).strip().upper() for each in ([file.wanted] if file.wanted else stated) if each]
    if found := next((name for name in own if name in chips), None):
        return chips.index(found)
    if len(chips) == 1 and "DETPOS" not in image and "CCDNAME" not in image:
        return 0
    raise InputError(
        f"{file.path} has PSFs for the chips {listed(chips)}, and the image is not named as one; "
        f"choose it, as in '{file.path}[{chips[0]}]'"
    )


def _as_psfex_writes(basis: NDArray, keys: dict[str, Any]) -> fits.BinTableHDU:
    table = fits.BinTableHDU(np.array([(basis,)], [("PSF_MASK", np.float32, basis.shape)]))
    table.header.update({key: keys[key] for key in keys if key.startswith(("POL", "PSF"))})
    return table
