"""``shearscore detect``."""

from argparse import Namespace
from collections import Counter
from typing import Any

from shearscore.commands.image_flags import check_masks, input_paths, reading_keywords
from shearscore.conventions import Flag
from shearscore.errors import InputError, note
from shearscore.estimators.storage import SHIPPED
from shearscore.files import check_output
from shearscore.io.images.bands import split_names
from shearscore.io.images.defect_mask import write_mask
from shearscore.io.images.observation import read_bands
from shearscore.io.images.options import FILES
from shearscore.io.tables.files import check_name, write_catalog
from shearscore.io.tables.spool import Spool
from shearscore.measure.fields.colour_choice import ColourRequest
from shearscore.measure.fields.detection import Detection
from shearscore.measure.loading import load
from shearscore.observations.observation import Observation
from shearscore.progress import progress_bar
from shearscore.psf.check import BIASES

FOR_EACH_IMAGE = ("psf", "zero_point", "noise_sigma", "saturation", *FILES)
NEVER_SHARED = ("variance", "weight", "rms", "noise_image")


def run(given: Namespace) -> None:
    each_image = [_flags_of(given, number) for number in range(len(given.images))]
    inputs = [
        path
        for image, flags in zip(given.images, each_image, strict=True)
        for path in input_paths(flags, image, flags.psf)
    ]
    check_output(given.output, *inputs, *SHIPPED.values())
    if check_name(given.output) == "csv":
        note(
            "CSV holds no metadata, so the catalogue will not record its estimator, frame and area"
        )
    estimator, bands = load(given.estimator, given.device), _read(given, each_image)
    check_masks(masks := given.write_mask or [], len(bands), given.output, *inputs)
    colour = ColourRequest(given.psf_colour, given.psf_colour_slope, given.psf_colour_reference)
    options = (given.seed, given.frame, given.extrapolate, given.noise_from_sky, colour)
    detection = Detection(estimator, bands, *options, given.smoothing, given.aperture)
    flags_found = Counter[int]()
    # The metadata come first in a file, and hold the area and the count, which are known last.
    with Spool(given.output.parent) as spool:
        with progress_bar("detect", len(detection.cells), 0, "cells", not given.quiet) as bar:
            for chunk in detection.chunks(bar.update):
                flags_found.update(chunk["flags"].tolist())
                spool.add(chunk)
        meta = detection.meta()
        write_catalog(given.output, spool.chunks(meta))
    detection.check_response()
    print_counts(flags_found, meta["area"])
    if "psf_m" in meta:
        figures = (f"{n} = {meta[f'psf_{n}']:+.2g} +- {meta[f'psf_{n}_err']:.2g}" for n in BIASES)
        print(f"the residuals of {meta['n_stars']} stars imply {', '.join(figures)}")
    print(f"wrote {given.output}")
    for path, found in zip(masks, detection.inspections, strict=False):
        write_mask(path, found)
        print(f"wrote {path}")


def print_counts(flags_found: Counter[int], area: float) -> None:
    total, measured = flags_found.total(), flags_found[0]
    print(
        f"{total} sources in {area:.3g} usable square arcmin: {measured} measured, "
        f"{total - measured} flagged"
    )
    for flag in Flag:
        if count := sum(n for value, n in flags_found.items() if value & flag):
            print(f"  {count} with flag {flag.value}, {flag.name}")


def _flags_of(given: Namespace, number: int) -> Namespace:
    """The flags as ``measure`` would take them for one of the images."""
    count, own = len(given.images), dict[str, Any]()
    for name in FOR_EACH_IMAGE:
        values = getattr(given, name) or [None]
        shared = len(values) == 1 and (name not in NEVER_SHARED or values[0] in (None, "none"))
        if len(values) != count and not shared:
            raise InputError(
                f"--{name.replace('_', '-')} has {len(values)} values for {count} images; give one "
                "for each image, in their order"
                + ("" if name in NEVER_SHARED else ", or one for all")
            )
        own[name] = values[0 if shared else number]
    return Namespace(**vars(given) | own | ({"bands": None} if count > 1 else {}))


def _read(given: Namespace, each_image: list[Namespace]) -> list[Observation]:
    """``--bands`` names the planes of one cube, or else the images."""
    bands = [
        band
        for image, flags in zip(given.images, each_image, strict=True)
        for band in read_bands(image, flags.psf, **reading_keywords(flags))
    ]
    if given.bands and len(given.images) > 1:
        if (names := split_names(given.bands, len(bands), repeats=True)) is None:
            raise InputError(
                f"--bands is {given.bands!r} for {len(bands)} images; name the band of each"
            )
        for band, name in zip(bands, names, strict=True):
            band.band = name
    return bands
