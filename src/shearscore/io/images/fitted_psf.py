"""The file that ``shearscore psf`` writes: a PSF that was fitted to an image's stars.

Its primary image is the PSF at the image's centre, for other programs. The table MODEL has a row
for each term of the profile, STEPS one for each step, and STARS one for each star.
"""

from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from shearscore.errors import InputError
from shearscore.files import atomic, check_format
from shearscore.io.images.files import ImageFile
from shearscore.io.images.parts import Images
from shearscore.io.opening import reading
from shearscore.psf.fitted import FittedPsf
from shearscore.psf.forms import Psf, as_psf
from shearscore.psf.profile import Profile
from shearscore.psf.surface import Step, SurfaceTerms

FORMAT, FORMAT_KEY = 1, "PSFFMT"
STEP_TYPES = (float, float, int, bool)


def write(path: Path, psf: FittedPsf, pixel_scale: float) -> None:
    (ny, nx), terms = psf.terms.shape, psf.terms
    cards = [
        (FORMAT_KEY, FORMAT, "of shearscore's fitted PSFs"),
        ("IMAGENX", nx, "of the image that it was fitted to"),
        ("IMAGENY", ny, ""),
        ("SIGMA", psf.profile.sigma, "the stars' width, in pixels"),
        ("DEGREE", terms.degree, "of the polynomials in x and y"),
        ("SIZEERR", psf.size_error, "of the mean size, as a share"),
        ("SHAPEERR", psf.shape_error, "of the mean ellipticity, as a shear"),
        ("LSIZERR", psf.local_errors[0], "the same at one place"),
        ("LSHAPERR", psf.local_errors[1], ""),
    ]
    steps = Table(rows=terms.steps or None, names=Step._fields, dtype=STEP_TYPES)
    centre = psf((nx - 1) / 2, (ny - 1) / 2)
    hdus = [
        fits.PrimaryHDU(centre, fits.Header([("PIXSCALE", pixel_scale, "arcsec")])),
        fits.BinTableHDU(Table({"coefficients": psf.coefficients}), fits.Header(cards), "MODEL"),
        fits.BinTableHDU(steps, name="STEPS"),
        fits.BinTableHDU(psf.stars, name="STARS"),
    ]
    with atomic(path) as scratch:
        fits.HDUList(hdus).writeto(scratch, overwrite=True, checksum=True)


def holds_model(file: ImageFile) -> bool:
    return file.wanted is None and any(FORMAT_KEY in header for header in file.tables())


def read(file: ImageFile, image: Images) -> Psf:
    with reading(file.path, "fits"), fits.open(file.source, memmap=False) as hdus:
        check_format(file.path, hdus[1].header.get(FORMAT_KEY), FORMAT)
        if [each.name for each in hdus[1:]] != ["MODEL", "STEPS", "STARS"]:
            raise InputError(f"{file.path} is cut short; write it again with shearscore psf")
        header, coefficients = hdus["MODEL"].header, hdus["MODEL"].data["coefficients"]
        steps = tuple(
            Step(*(kind(each) for kind, each in zip(STEP_TYPES, row, strict=True)))
            for row in hdus["STEPS"].data
        )
        psf = FittedPsf(
            Profile(header["SIGMA"]),
            SurfaceTerms((header["IMAGENY"], header["IMAGENX"]), header["DEGREE"], steps),
            np.array(coefficients, float),
            Table(Table(hdus["STARS"].data).as_array()),
            header["SIZEERR"],
            header["SHAPEERR"],
            (header["LSIZERR"], header["LSHAPERR"]),
        )
    return as_psf(psf, image.shape[-2:])
