"""Piff models, through Piff's own reader.

That reader unpickles the model's WCS and evaluates some of its settings as Python. A Piff file is
therefore trusted as a program is, and is read only if the user names it.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shearscore.errors import InputError, listed, note
from shearscore.io.images.files import ImageFile
from shearscore.io.images.parts import Header
from shearscore.io.opening import reading

WIDTH = 12.8
"""Of the PSF's picture, in arcsec."""


def holds_model(file: ImageFile) -> bool:
    names = {str(header.get("EXTNAME")).lower() for header in file.tables()}
    return {"psf", "psf_wcs"} <= names


def read(file: ImageFile, image: Header, pixel_scale: float) -> Callable[[float, float], NDArray]:
    """The PSF on the chip's pixels, with their response, at a place counted from 0."""
    try:
        import piff
    except ImportError as error:
        raise InputError(
            f"{file.path} is a Piff model, which needs Piff; pip install 'shearscore[piff]'"
        ) from error
    with reading(file.path, "piff"):
        try:
            model = piff.read(str(file.source))
        except ModuleNotFoundError as error:
            model = with_fitted_wcs(file)
            note(
                f"the WCS in {file.path} needs {error.name}, which is not installed, so it is "
                "replaced by a fit to the places of the model's stars"
            )
    chip, side = _chip(file, list(model.wcs), image), 2 * round(WIDTH / pixel_scale / 2) + 1
    return lambda x, y: model.draw(x + 1, y + 1, chip, stamp_size=side, center=True).array


def _chip(file: ImageFile, chips: list[int], image: Header) -> int:
    wanted = file.wanted or (chips[0] if len(chips) == 1 else image.get("CCDNUM"))
    if (chip := next((each for each in chips if str(each) == str(wanted)), None)) is None:
        raise InputError(
            f"{file.path} has PSFs for the chips {listed(list(map(str, chips)))}; choose the "
            f"image's, as in '{file.path}[{chips[0]}]'"
        )
    return chip


def with_fitted_wcs(file: ImageFile) -> Any:
    """DES models hold a WCS of the pixmappy package. Each star's row has its (x, y) and (u, v)."""
    import piff
    from piff.config import LoggerWrapper
    from piff.readers import FitsReader

    class Reader(FitsReader):
        def read_wcs_map(self, name: str, logger: Any) -> tuple[dict[int, Any], None]:
            stars = self.read_table("stars")
            chips = np.unique(stars["chipnum"])
            return {int(chip): _fit(stars[stars["chipnum"] == chip]) for chip in chips}, None

        def nested(self, name: str) -> Any:
            return nullcontext(Reader(self._fits, self.get_full_name(name)))

    with Reader.open(str(file.source)) as reader:
        return piff.PSF._read(reader, "psf", LoggerWrapper(None))


def _fit(stars: NDArray) -> Any:
    """u and v, in arcsec, as quadratics in x and y."""
    import galsim

    def terms(x: Any, y: Any) -> NDArray:
        x, y = np.divide(x, 1000), np.divide(y, 1000)
        return np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], -1)

    design = terms(stars["x"], stars["y"])
    if len(stars) < 2 * design.shape[1]:
        raise ValueError("its WCS needs a package that is not installed")
    u, v = (np.linalg.lstsq(design, stars[name].astype(float), rcond=None)[0] for name in "uv")
    return galsim.UVFunction(lambda x, y: terms(x, y) @ u, lambda x, y: terms(x, y) @ v)
