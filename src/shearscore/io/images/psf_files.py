"""The PSF of an image, from any of the files that may hold it, on the image's pixels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from shearscore.errors import InputError, check_range, note
from shearscore.images.stamps import Stack
from shearscore.io.images import (
    fitted_psf,
    headers,
    piff_psf,
    psf_sampling,
    psfex,
    rubin_archive,
    rubin_cells,
)
from shearscore.io.images.files import ImageFile
from shearscore.io.images.layers import Layers, is_name
from shearscore.io.images.parts import Images
from shearscore.io.images.settings import HeaderSettings
from shearscore.io.images.siblings import sibling
from shearscore.psf.forms import FROM_STARS, FunctionPsf, ListedPsf, Psf, UnknownPsf, as_psf
from shearscore.psf.resampling import PIXELS, STEP_RANGE, resampled


class PsfSource:
    """``psf`` is a ``Psf``, and ``label`` says where it came from."""

    def __init__(self, layers: Layers, settings: HeaderSettings) -> None:
        self._layers, self._settings, self._given = layers, settings, layers.given
        if self._given.psf_pixel not in (None, *PIXELS):
            raise InputError(f"psf_pixel is {self._given.psf_pixel!r}; give {', '.join(PIXELS)}")
        self.label, self.psf = self._find()

    def _find(self) -> tuple[str, Psf]:
        layers, given = self._layers, self._given.psf
        if isinstance(given, str) and given == FROM_STARS:
            return "from the image's stars", UnknownPsf()
        if is_name(given):
            return self._of_file(ImageFile(given), trusted=True)
        if isinstance(given, np.ndarray):
            return self._of_images(Images.of_array(given))
        if given is not None:
            shape, scale = layers.image.shape[-2:], self._settings.pixel_scale
            return "that was given", as_psf(given, shape, scale)
        if rubin_cells.has_cells(layers.described):
            return self._of_rubin_cells(layers.file, layers.described)
        # The arrays of Rubin's other models are their parameters, and no pictures.
        if not layers.described and (parts := layers.file.with_role("psf")):
            return self._of_images(layers.beside(layers.file, parts, "psf"))
        if path := sibling(layers.file.path, "psf"):
            return self._of_file(ImageFile(path), trusted=False)
        if (kernel := rubin_archive.fixed_psf(layers.file, layers.image.header)) is not None:
            return f"{layers.file.path.name} (FixedKernel)", as_psf(kernel, ())
        if layers.described.get("psf"):
            return "from the image's stars, since the file's needs the Rubin stack", UnknownPsf()
        return "from the image's stars, since none lies in the file or beside it", UnknownPsf()

    def _of_file(self, file: ImageFile, trusted: bool) -> tuple[str, Psf]:
        header, name = self._layers.image.header, file.path.name
        if fitted_psf.holds_model(file):
            return f"{name} (fitted to stars)", fitted_psf.read(file, self._layers.image)
        if not file.parts and psfex.tables(file):
            return f"{name} (PSFEx)", self._of_psfex(file)
        if rubin_cells.has_cells(described := rubin_cells.description(file)):
            return self._of_rubin_cells(file, described)
        if not file.parts and piff_psf.holds_model(file):
            if not trusted:
                raise InputError(
                    f"{file.path} is a Piff model, and reading one can run code; if you trust it, "
                    "give it as --psf"
                )
            return f"{name} (Piff)", self._of_chip(piff_psf.read(file, header, self._settings))
        if file.parts and file.wanted is None and not file.with_role("psf"):
            own = file.images(file.parts[:1]).header
            if (kernel := rubin_archive.fixed_psf(file, own)) is not None:
                return f"{name} (FixedKernel)", as_psf(kernel, ())
        return self._of_images(self._layers.beside(file, file.chosen("psf"), "psf"))

    def _of_psfex(self, file: ImageFile) -> Psf:
        model, step = psfex.read(file, self._layers.image.header)
        step, pixel = self._overruled(step, "image")
        note(f"the PSFEx model {file.path.name} {psfex.BASIS_NOTE}")
        if not callable(model):
            return as_psf(resampled(model, step, pixel, lanczos=True), ())
        return self._of_chip(lambda *at: resampled(model(*at), step, pixel, lanczos=True))

    def _of_rubin_cells(self, file: ImageFile, described: dict[str, Any]) -> tuple[str, Psf]:
        psf = rubin_cells.cell_psf(file, described, self._layers.image)
        return f"{file.path.name} (Rubin's cells)", psf

    def _of_chip(self, model: Callable[[float, float], Any]) -> Psf:
        """A model's coordinates are those of the whole chip, of which the image may be a part."""
        x0, y0 = headers.parent_origin(self._layers.image.header)
        return FunctionPsf(lambda x, y: model(x + x0, y + y0))

    def _of_images(self, images: Images) -> tuple[str, Psf]:
        if place := self._layers.band_place:
            index, count = place
            of_stamps = len(self._layers.image.shape) > 2 and len(images.shape) == 4
            axis = 1 if of_stamps else 0
            if (of_stamps or len(images.shape) in (3, 5)) and images.shape[axis] == count:
                images = images.without(axis, index)
        step, pixel = self._overruled(*psf_sampling.stated(images, self._settings))
        label = images.label
        if step != 1 or pixel == "none":
            held = {"image": "the image's pixel", "own": "its own pixel", "none": "no pixel"}[pixel]
            label += f" (resampled from steps of {step:.4g} pixels, taken to hold {held} response)"
        if len(images.shape) == 3 and images.shape[0] != 1:
            shape = resampled(np.zeros(images.shape[1:]), step, pixel).shape
            stack = Stack(
                (images.shape[0], *shape), lambda rows: resampled(images[rows], step, pixel)
            )
            return label, ListedPsf(stack)
        if len(images.shape) < 2:
            return label, as_psf(images[()], ())
        return label, as_psf(resampled(images[()], step, pixel), self._layers.image.shape[-2:])

    def _overruled(self, step: float, pixel: str) -> tuple[float, str]:
        step = step if self._given.psf_sampling is None else self._given.psf_sampling
        low, high = STEP_RANGE
        if not low <= check_range("psf_sampling", step) <= high:
            raise InputError(
                f"the PSF's samples are {step:.4g} of the image's pixels apart, and must be "
                f"{low:g} to {high:g}; if its header is wrong, give --psf-sampling, which is 1 for "
                "the same pixels"
            )
        return step, self._given.psf_pixel or pixel
