"""An ``Observation`` from a survey's files."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from shearscore.errors import InputError, note
from shearscore.files import printable
from shearscore.io.images import bands as band_cubes
from shearscore.io.images import headers, rubin_archive
from shearscore.io.images.chips import chips
from shearscore.io.images.files import Name, split_name
from shearscore.io.images.layers import Layers, is_name
from shearscore.io.images.options import Options
from shearscore.io.images.parts import Images
from shearscore.io.images.psf_files import PsfSource
from shearscore.io.images.settings import HeaderSettings
from shearscore.io.tables.files import open_catalog
from shearscore.noise import pixel_noise
from shearscore.observations.observation import Observation

NO_DATA_RMS = 1e10
"""Where they have no data, Euclid writes an rms of 1e16, and SWarp one of 1e15."""


def read_observation(
    path: Name,
    psf: Any = None,
    *,
    mask: Any = None,
    variance: Any = None,
    weight: Any = None,
    rms: Any = None,
    noise_image: Any = None,
    noise_power: Any = None,
    band: str | None = None,
    bands: str | Sequence[str] | None = None,
    pixel_scale: float | None = None,
    zero_point: float | None = None,
    noise_sigma: float | None = None,
    mask_planes: Mapping[str, int] | str | None = None,
    bad_bits: Any = None,
    subtract_sky: bool = False,
    psf_sampling: float | None = None,
    psf_pixel: str | None = None,
    frame: str | None = None,
    sky_box: float | None = None,
    find_defects: bool = True,
    saturation: float | None = None,
    bright_stars: Any = None,
    stars: Any = None,
) -> Observation:
    """Read an image, and find its PSF, mask, noise, WCS and zero point. A note says what was taken.

    Each of the PSF, mask, variance, weight, rms and noise image is a file's name or an array. If it
    is None, it is looked for in the image's file and beside it. If it is False, none is used. Other
    arguments outrank the header, and those not listed here are as for ``Observation``.

    Args:
        path: FITS, HDF5, .npy or .npz. ``"FILE[NAME]"`` chooses among its arrays.
        psf: Its file may also hold a PSFEx or a Piff model. Reading a Piff file can run code.
            With "stars", or if none is found, it is fitted to the image's stars.
        rms: The standard deviation of each pixel. From 1e10 on, it means that there are no data.
        saturation: By default, the header's SATURATE.
        bright_stars, stars: Each may be the name of a table's file.
        band: Which plane of a cube of bands to read, by name or by number from 0.
        bands: The names of the planes, as in ``"grizy"``, if the file does not give them.
        psf_sampling: The distance between the PSF's samples, in the image's pixels.
        psf_pixel: The pixel response that those samples hold: "image", "own" or "none".
        frame: With "pixels" and a ``pixel_scale``, a WCS that cannot be read is passed over.

    Raises:
        ValueError: If a file is missing, damaged or ambiguous, or an argument is bad.
    """
    given = {name: value for name, value in locals().items() if name != "path"}
    return observation_of(Layers(path, Options(**given)).of_chosen_band())


def read_bands(path: Name, psf: Any = None, **options: Any) -> list[Observation]:
    """As ``read_observation``, for each plane of a cube unless ``band`` chooses one, or for each
    chip of a camera."""
    if len(names_of_chips := chips(path)) > 1:
        found = [read_observation(each, psf, **options) for each in names_of_chips]
        for chip, name in zip(found, names_of_chips, strict=True):
            file, number = split_name(name)
            # Chips that name no band would otherwise each be taken for a band of their own.
            chip.band, chip.name = chip.band or file.stem, printable(f"{file.name}[{number}]")
        return found
    layers = Layers(path, Options(psf, **options))
    names = layers.bands
    if names is None and len(layers.image.parts) == 1:
        names = band_cubes.band_names(layers.image, None, surely=True)
    if names is None or layers.given.band is not None:
        return [observation_of(layers.of_chosen_band())]
    return [observation_of(layers.of_band(index, names)) for index in range(len(names))]


def observation_of(layers: Layers) -> Observation:
    image, given = layers.image, layers.given
    if len(image.shape) != 2:
        label = image.parts[0].name or image.parts[0].labels[0]
        choice = f"'{image.path}[{label}]'" if len(image.parts) > 1 else "--band 0 (band=0)"
        raise InputError(f"{image.path} has shape {image.shape}; choose one image, as in {choice}")
    settings = settings_of(layers)
    source = PsfSource(layers, settings)
    # A map of the noise says more than a header's one number, unless that number is 0.
    mapped = layers.depth is not None and given.noise_sigma is None and settings.header_sigma != 0
    sigmas = None if mapped else settings.noise_sigmas()
    find_defects = given.find_defects is None or bool(given.find_defects)
    saturation = given.saturation
    if saturation is None and find_defects:
        saturation = settings.saturation()
    note_taken(layers, source, settings)
    depth = {}
    if layers.depth is not None:
        plane = layers.depth.for_boxes()
        depth = (
            {"variance": squared(plane)}
            if layers.depth_kind == "rms"
            else {layers.depth_kind: plane}
        )
    noise = layers.noise
    return Observation(
        image.for_boxes(),
        source.psf,
        pixel_scale=settings.pixel_scale,
        noise_sigma=None if sigmas is None else sigmas.item(),
        zero_point=settings.zero_points.item(),
        mask=None if layers.mask is None else layers.mask.for_boxes(),
        mask_planes=layers.mask_planes,
        bad_bits=layers.bad_bits,
        noise_image=noise.for_boxes()
        if noise and noise.shape == image.shape
        else noise_sample(noise),
        noise_power=noise_sample(layers.noise_power),
        wcs=settings.projection,
        band=layers.band,
        subtract_sky=given.subtract_sky,
        sky_box=given.sky_box,
        find_defects=find_defects,
        saturation=saturation,
        bright_stars=_table(given.bright_stars) if given.bright_stars is not False else None,
        stars=_table(given.stars),
        parent_origin=headers.parent_origin(image.header),
        name=printable(layers.name),
        **depth,
    )


def _table(given: Any) -> Any:
    if not is_name(given):
        return given
    path, table = split_name(given)
    return open_catalog(path, table)


def settings_of(layers: Layers) -> HeaderSettings:
    calibration = rubin_archive.zero_point(layers.file, layers.image.header)
    return HeaderSettings(layers.image, layers.given, calibration)


def note_taken(layers: Layers, source: PsfSource, settings: HeaderSettings) -> None:
    words = "took " + ", ".join([*layers.taken(), f"the PSF {source.label}"])
    note(words + (f"; from the header: {', '.join(settings.taken)}" if settings.taken else ""))


def squared(rms: Images) -> Images:
    """The variance. It is not positive and finite where the rms is negative or huge."""

    def of(part: Any) -> Any:
        def read(index: Any) -> Any:
            values = part.read(index).astype(float)
            return np.where(np.abs(values) < NO_DATA_RMS, values * np.abs(values), np.nan)

        return replace(part, read=read)

    return replace(rms, parts=[of(part) for part in rms.parts])


def noise_sample(images: Images | None) -> Any:
    """As much of a noise image, or of its spectrum, as is ever used."""
    if images is None:
        return None
    if len(images.shape) < 3:
        return images[(slice(math.isqrt(pixel_noise.MAX_PIXELS)),) * len(images.shape)]
    return images[: max(1, pixel_noise.MAX_PIXELS // math.prod(images.shape[1:]))]
