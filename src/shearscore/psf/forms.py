"""The PSF of an image: one picture, one for each cell, or a function of the position."""

from collections.abc import Callable, Sequence
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shearscore.conventions import SIDE_RANGE
from shearscore.errors import InputError, check_range, note
from shearscore.images.planes import pixels_of
from shearscore.images.projection import is_plain_scale
from shearscore.images.stamps import Stack, numeric
from shearscore.psf.resampling import STEP_RANGE, resampled

FORMS = "one image, an array (cells_y, cells_x, ny, nx), or a function of (x, y)"
FROM_STARS = "stars"
"""In place of a PSF or of its file, this asks for a fit to the stars."""
NOMINAL = 0.02
"""A PSF's pixel scale that is within this share of the image's is taken to be the same."""


class Psf:
    """Draws itself on the image's pixels, with their response. Its flux and centring are free."""

    constant = False
    listed = False  # one for each row of a table, with no place in the image
    cells: tuple[int, int] | None = None  # (cells_y, cells_x), if they tile the image

    @property
    def image_shape(self) -> tuple[int, ...] | None:
        """Of the only image that it can serve."""
        return None

    def at(self, x: float, y: float) -> NDArray:
        """Pixels are counted from 0. The picture is all NaN where the PSF is not known."""
        raise NotImplementedError

    def seams(self, axis: int) -> list[int]:
        """The rows, for axis 0, or the columns at which it may jump from the one before."""
        return []

    def steady_side(self) -> float:
        """In pixels: of a square between seams that one picture can serve. 0 if that is unknown."""
        return np.inf if self.constant or self.cells else 0.0

    def stack(self, x: NDArray, y: NDArray) -> Stack:
        """For stamps at these places in the image: one picture, or one for each."""

        def read(rows: slice) -> NDArray:
            return _one_size([self.at(*place) for place in zip(x[rows], y[rows], strict=True)])

        if self.constant or not len(x):
            picture = self.at(0, 0)[None]
            return Stack(picture.shape, picture.__getitem__)
        return Stack((len(x), *self.at(x[0], y[0]).shape), read)


class UnknownPsf(Psf):
    """Stands for the PSF that a measurement will fit to the image's stars."""

    def at(self, x: float, y: float) -> NDArray:
        raise InputError("the image's PSF is not fitted yet; get it from shearscore.fit_psf")


class FixedPsf(Psf):
    constant = True

    def __init__(self, picture: Any) -> None:
        self._picture = _picture(picture)
        if not (np.isfinite(self._picture).all() and self._picture.sum() > 0):
            raise InputError(
                "the PSF cannot be deconvolved; give finite pixels with a positive sum"
            )

    def at(self, x: float, y: float) -> NDArray:
        return self._picture.copy()


class CellPsf(Psf):
    """Along n pixels, cell i spans floor(i n / cells) to floor((i + 1) n / cells), unless
    ``starts`` gives the first row and the first column of each cell after the first."""

    def __init__(
        self, pictures: Any, shape: tuple[int, ...], starts: Sequence[NDArray] | None = None
    ) -> None:
        self._pictures, self.cells = pictures, (pictures.shape[0], pictures.shape[1])
        if not all(0 < cells <= n for cells, n in zip(self.cells, shape, strict=True)):
            raise InputError(
                f"the PSF has shape {pictures.shape} and the image {shape}; give {FORMS}"
            )
        self._starts = starts or [
            np.arange(1, cells) * n // cells for cells, n in zip(self.cells, shape, strict=True)
        ]
        self.at(0, 0)  # which checks the size

    def seams(self, axis: int) -> list[int]:
        return self._starts[axis].tolist()

    def at(self, x: float, y: float) -> NDArray:
        # Pixel i reaches from i - 0.5 to i + 0.5.
        row, column = (
            int(np.searchsorted(starts, place + 0.5, "right"))
            for starts, place in zip(self._starts, (y, x), strict=True)
        )
        return _or_missing(_picture(self._pictures[row, column]))


class FunctionPsf(Psf):
    """The function is called by one thread at a time. It may give None where it has no PSF."""

    def __init__(self, function: Callable[[float, float], Any]) -> None:
        self._function, self._calling = function, Lock()

    def at(self, x: float, y: float) -> NDArray:
        with self._calling:
            found = self._function(float(x), float(y))
            if found is None:
                return np.full((SIDE_RANGE[0],) * 2, np.nan)
            return _or_missing(_picture(found))


class ListedPsf(Psf):
    """One picture for each row of a table of positions."""

    listed = True

    def __init__(self, pictures: Stack) -> None:
        self._pictures = pictures

    def at(self, x: float, y: float) -> NDArray:
        raise InputError(
            f"the PSF is a list of {len(self._pictures)} images, which says nothing of where each "
            f"holds; give {FORMS}"
        )

    def stack(self, x: NDArray, y: NDArray) -> Stack:
        return self._pictures


def as_psf(value: Any, shape: tuple[int, ...], pixel_scale: float | None = None) -> Psf:
    """``shape`` and ``pixel_scale`` are the image's."""
    if isinstance(value, Psf):
        if value.image_shape not in (None, tuple(shape)):
            raise InputError(
                f"the PSF was fitted to an image of shape {value.image_shape}, and this one has "
                f"{tuple(shape)}; fit it to this one"
            )
        return value
    if value is None or (isinstance(value, str) and value == FROM_STARS):
        return UnknownPsf()
    if isinstance(value, str):
        raise InputError(f"the PSF is {value!r}; give {FORMS}. read_observation reads files")
    if callable(value) and pixels_of(value) is value:
        return FunctionPsf(lambda x, y: _on_pixels(value(x, y), pixel_scale))
    pictures = numeric("the PSF", _on_pixels(value, pixel_scale))
    if pictures.ndim == 4 and pictures.shape[:2] != (1, 1):
        return CellPsf(pictures, shape)
    if pictures.ndim < 2 or any(n != 1 for n in pictures.shape[:-2]):
        raise InputError(f"the PSF has shape {pictures.shape}; give {FORMS}")
    return FixedPsf(pictures.reshape(pictures.shape[-2:]))


def _on_pixels(value: Any, pixel_scale: float | None) -> Any:
    """The array of a GalSim image, resampled if it states another scale. Anything else is kept."""
    if hasattr(value, "drawImage"):
        raise InputError(
            f"the PSF is a GalSim {type(value).__name__}; give its image, as "
            f"drawImage(scale={pixel_scale}) makes it"
        )
    if (picture := pixels_of(value)) is value or not is_plain_scale(value.wcs):
        return picture
    # A scale of 1 is GalSim's way to count in pixels.
    if pixel_scale is None or value.scale == 1:
        return picture
    if abs((step := value.scale / pixel_scale) - 1) <= NOMINAL:
        return picture
    check_range("the PSF's pixel scale, over the image's,", step, *STEP_RANGE)
    note(f'the PSF has pixels of {value.scale:.4g}", and is resampled to {pixel_scale:.4g}"')
    return resampled(_picture(picture), step, "own")


def _picture(value: Any) -> NDArray:
    picture = np.ma.filled(numeric("the PSF", pixels_of(value)).astype(float), np.nan)
    low, high = SIDE_RANGE
    if picture.ndim != 2 or not all(low <= side <= high for side in picture.shape):
        raise InputError(
            f"an image of the PSF has shape {picture.shape}; give {low} to {high} pixels on each "
            "of two sides"
        )
    return np.asarray(picture)


def _or_missing(picture: NDArray) -> NDArray:
    usable = np.isfinite(picture).all() and picture.sum() > 0
    return picture if usable else np.full(picture.shape, np.nan)


def _one_size(pictures: Sequence[NDArray]) -> NDArray:
    size = np.max([each.shape for each in pictures], 0)
    spare = [size - each.shape for each in pictures]
    return np.stack(
        [
            np.pad(each, [(n // 2, n - n // 2) for n in extra])
            for each, extra in zip(pictures, spare, strict=True)
        ]
    )
