"""Piff models, through Piff's own reader.

That reader unpickles the model's WCS and evaluates some of its settings as Python. A Piff file is
therefore trusted as a program is, and is read only if the user names it.
"""

import re
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from numpy.typing import NDArray

from shearscore.errors import InputError, listed, note
from shearscore.io.images import headers
from shearscore.io.images.files import ImageFile
from shearscore.io.images.parts import Header
from shearscore.io.images.settings import HeaderSettings
from shearscore.io.opening import reading

WIDTH = 12.8
"""Of the PSF's picture, in arcsec."""
SAME_PLACE = 5.0
"""In arcsec. Two solutions of one chip's astrometry agree to well within this."""
UNNUMBERED = 0
"""Piff's number for the only chip of a model, if it was given none."""
POSITIONAL = {"x", "y", "u", "v", "chipnum"}


def holds_model(file: ImageFile) -> bool:
    names = {str(header.get("EXTNAME")).lower() for header in file.tables()}
    return {"psf", "psf_wcs"} <= names


def read(
    file: ImageFile, image: Header, settings: HeaderSettings
) -> Callable[[float, float], NDArray]:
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
    chip = _chip(file, list(model.wcs), image)
    stars = [star for star in model.stars or () if star.data.properties.get("chipnum", 0) == chip]
    _check_chip(file, chip, stars, image, settings)
    options = _mean_properties(file, model)
    options |= {"stamp_size": 2 * round(WIDTH / settings.pixel_scale / 2) + 1, "center": True}
    return lambda x, y: model.draw(x + 1, y + 1, chip, **options).array


def _chip(file: ImageFile, chips: list[int], image: Header) -> int:
    wanted = file.wanted or (chips[0] if len(chips) == 1 else image.get("CCDNUM"))
    if (chip := next((each for each in chips if str(each) == str(wanted)), None)) is None:
        raise InputError(
            f"{file.path} has PSFs for the chips {listed(list(map(str, chips)))}; choose the "
            f"image's, as in '{file.path}[{chips[0]}]'"
        )
    return chip


def _check_chip(
    file: ImageFile, chip: int, stars: list[Any], image: Header, settings: HeaderSettings
) -> None:
    """The places of the model's stars are the surest sign, since chips are numbered in many ways.
    A chip that the user names is used in any case."""
    in_name = re.search(r"^D\d+_\w+_c(\d\d)_", file.path.name)  # as DES names its files
    number = chip if chip != UNNUMBERED else int(in_name[1]) if in_name else None
    own = next((round(each.value) for each in headers.numbers(image, "CCDNUM")), None)
    if (offset := _offset_of_stars(stars, image, settings)) is not None:
        if offset <= SAME_PLACE:
            return
        cause = (
            f'its stars lie {offset:.0f}" from where the WCS of {settings.path} puts their pixels, '
            "so it is for another chip or exposure"
        )
    elif number is None or own is None:
        note(f"nothing shows whether {file.path} is for the chip of {settings.path}; check that")
        return
    elif number == own:
        return
    else:
        cause = f"it is for chip {number}, and {settings.path} has CCDNUM = {own}"
    if file.wanted is None:
        raise InputError(
            f"the Piff model {file.path} does not belong to the image: {cause}; give the image's "
            f"own model, or to use this one anyway, give '{file.path}[{chip}]'"
        )
    note(f"the Piff model {file.path} is used as asked, though {cause}")


def _offset_of_stars(stars: list[Any], image: Header, settings: HeaderSettings) -> float | None:
    """The median, in arcsec. None unless both the model and the image are placed on the sky."""
    projection = settings.projection
    placed = [star.data.properties for star in stars if "ra" in star.data.properties]
    if not placed or projection is None or projection.wcs is None:
        return None
    x, y, hours, dec = np.array(
        [[star[key] for key in ("x", "y", "ra", "dec")] for star in placed]
    ).T
    x0, y0 = headers.parent_origin(image)
    on_image = projection.position(x - 1 - x0, y - 1 - y0)
    return float(np.median(on_image.separation(SkyCoord(15 * hours, dec, unit="deg")).arcsec))


def _mean_properties(file: ImageFile, model: Any) -> dict[str, Any]:
    """The stars' mean of each thing that the model varies with but the place, such as a colour."""
    means = {}
    for name in sorted(set(map(str, model.interp_property_names)) - POSITIONAL):
        values = np.array([star.data.properties.get(name, np.nan) for star in model.stars or ()])
        if not np.isfinite(values).any():
            raise InputError(
                f"the Piff model {file.path} varies with {name!r}, and holds no stars that give a "
                "usual value of it; in Python, give psf as a function that draws it at your value"
            )
        means[name] = float(np.nanmean(values))
        note(
            f"the Piff model {file.path} varies with {name!r}, and is drawn at its stars' mean of "
            f"{means[name]:.3g}; galaxies that differ from that get a biased shear, so for a "
            "colour give detect two bands and --psf-colour, or in Python give psf as a function "
            "that draws the model at your value"
        )
    return means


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
